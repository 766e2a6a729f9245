"""How quickly the command line answers."""

import subprocess
import sys
import time

from benchmarks.cases import draw_case, waxman_name
from benchmarks.figures import Figure, Options
from qoscast.controller.model.errors import MachineError
from qoscast.controller.model.units import MS


def commands(options: Options) -> list[Figure]:
    """Each command runs 9 times as `python -m qoscast`, after one run that fills the caches, and is timed
    from start to exit. `route` makes a Waxman network of 100 nodes, and serves 10 random members by its
    default protocol.

    Floor: the interpreter with nothing to do.
    """
    count, case = options.count(9), draw_case(nodes := options.size(100, 12), 10)
    route = ["route", waxman_name(nodes), "--source", case.channel.source.switch]
    route += ["--members", ",".join(host.switch for host in case.members)]
    route += ["--delay-bound", f"{case.channel.delay_bound / MS}ms"]
    floor = _times(count, "-c", "")
    return [
        Figure("qoscast --help", "s", _times(count, "-m", "qoscast", "--help"), floor, at_most=0.3),
        Figure(
            f"qoscast route, {nodes} nodes", "s", _times(count, "-m", "qoscast", *route), floor, at_most=0.7
        ),
    ]


def _times(count: int, *arguments: str) -> list[float]:
    times = []
    for _ in range(count + 1):
        began = time.perf_counter()
        process = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
        times.append(time.perf_counter() - began)
        if process.returncode:
            raise MachineError(f"`python {' '.join(arguments)}` failed: {process.stderr.strip()}")
    return times[1:]
