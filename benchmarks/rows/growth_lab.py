"""Whether the lab and its controller grow while they run."""

import time
from statistics import median

from benchmarks.cases import Case, draw_case
from benchmarks.figures import Figure, Options
from benchmarks.lab.command import LabCommand, scenario_file
from benchmarks.system import CONTROLLER, peak_memory, process_tree, process_tree_memory, running
from qoscast.controller.model.units import MBIT

NAMES = ("The lab's own process, peak", "The controller, peak", "All processes")
READING_SECONDS = 2


def growth_lab(options: Options) -> list[Figure]:
    """`qoscast lab` runs a channel of 1 Mbit/s to 5 members among 20 switches, for one round of 12 s and for
    ten. In a round a member leaves and joins again, and the busiest link fails and returns. Memory is read
    after the last round, before the report is made: peak resident sizes, and the proportional set size of all
    processes.
    """
    case, length = draw_case(options.size(20, 6), 5, MBIT), options.size(12, 2)
    short, long = ([_run(case, rounds, length) for _ in range(options.count(1))] for rounds in (1, 10))
    figures = []
    for index, name in enumerate(NAMES):
        before, after = ([run[index] for run in runs] for runs in (short, long))
        note = f"{median(after) / median(before):.2f} times as much"
        figures += [
            Figure(f"{name}, after {length} s", "MB", before),
            Figure(f"{name}, after {10 * length} s", "MB", after, note=note),
        ]
    return figures


def _run(case: Case, rounds: int, length: int) -> tuple[float, float, float]:
    events: list[dict[str, object]] = []
    for number in range(rounds):
        member = {"host": case.members[number % len(case.members)].name}
        steps = {"leave": member, "join": member, "fail_link": "busiest", "restore_link": "last"}
        events += [{"at": (number + n / 5) * length, key: steps[key]} for n, key in enumerate(steps, 1)]
    with scenario_file(case, rounds * length + READING_SECONDS, events) as file:
        lab = LabCommand(file)
        time.sleep(rounds * length)
        processes = process_tree(lab.pid)
        # The command only waits, outside the namespaces, for its one child.
        memory = (
            peak_memory(processes[1]),
            peak_memory(running(CONTROLLER, processes)),
            process_tree_memory(lab.pid),
        )
        lab.report()
    return memory
