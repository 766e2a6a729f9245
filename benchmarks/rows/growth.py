"""How the decisions' time and memory grow."""

import os
import random
import time
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from statistics import median

from benchmarks.cases import SEED, Case, draw_case, draw_cases, waxman
from benchmarks.figures import Figure, Options
from benchmarks.subprocess_call import call_in_subprocess
from benchmarks.system import peak_memory, restart_peak
from qoscast.controller.config.controller import Signalling
from qoscast.controller.model.errors import MachineError
from qoscast.controller.model.units import MBIT, SECOND
from qoscast.mininet_topos.runner.result import conclude
from qoscast.mininet_topos.runner.scenario_runner import ScenarioRunner
from qoscast.mininet_topos.runner.sim_backend import SimBackend
from qoscast.mininet_topos.scenarios.scenario import (
    Action,
    Scenario,
    SelectedTarget,
    Selector,
    SetLinks,
    SetMember,
    Stream,
)

ROUND = 12 * SECOND
RATE = MBIT // 2
Cost = tuple[float, float]
"""Processor seconds and MB."""


@dataclass(frozen=True)
class Size:
    """The four dimensions of a scenario, each of which is made ten times as large in turn."""

    switches: int
    members: int
    channels: int
    rounds: int


def growth(options: Options) -> list[Figure]:
    """The usual size is 60 switches and 2 channels of 5 members, for one round of 12 s. In a round a member
    of each channel leaves and joins again, and the busiest link fails and returns. Then each of the four is
    made ten times as large, alone. Every run has a new process, and there are 3 of each.

    "Decisions" is the agents, the detours and `optimize`, as the controller runs them, with no packets.
    "Simulator" is the scenario as `qoscast sim` plays and judges it, with 60 packets a second on each
    channel. Time is processor time. Memory is how far the peak resident size rises over that of the process
    with its libraries and its network loaded, so small values are coarse.
    """
    usual, figures = options.size(Size(60, 5, 2, 1), Size(22, 2, 1, 1)), []
    for kind, traffic in ("Decisions", False), ("Simulator", True):
        base = _costs(usual, traffic, options.count(3))
        figures += [Figure(f"{kind}, usual size: {name}", unit, own) for name, unit, own in base]
        for each in fields(Size):
            large = replace(usual, **{each.name: 10 * getattr(usual, each.name)})
            costs = _costs(large, traffic, options.count(3))
            for (name, unit, own), (_, _, before) in zip(costs, base, strict=True):
                note = f"{median(own) / median(before):.1f} times the usual" if median(before) else ""
                figures.append(Figure(f"{kind}, 10 x {each.name}: {name}", unit, own, note=note))
    return figures


def _costs(size: Size, traffic: bool, count: int) -> list[tuple[str, str, list[float]]]:
    cases = draw_cases(waxman(size.switches), size.channels, size.members, RATE)
    times, memory = zip(
        *(call_in_subprocess(_warm_and_play, cases, size.rounds, traffic) for _ in range(count)), strict=True
    )
    return [("time", "s", list(times)), ("memory", "MB", list(memory))]


def _events(cases: list[Case], rounds: int) -> Iterator[tuple[int, Action]]:
    draw = random.Random(SEED)
    for start in range(0, rounds * ROUND, ROUND):
        chosen = [(case.channel, draw.choice(case.members)) for case in cases]
        yield from ((start + 2 * SECOND, SetMember(*each, False)) for each in chosen)
        yield from ((start + 4 * SECOND, SetMember(*each, True)) for each in chosen)
        yield start + 6 * SECOND, SetLinks(SelectedTarget(Selector.BUSIEST), up=False)
        yield start + 9 * SECOND, SetLinks(SelectedTarget(Selector.LAST), up=True)


def _warm_and_play(cases: list[Case], rounds: int, traffic: bool) -> Cost:
    _play([draw_case(6, 1, RATE)], 1, traffic)  # Libraries are imported where they are first used.
    return _play(cases, rounds, traffic)


def _play(cases: list[Case], rounds: int, traffic: bool) -> Cost:
    streams = tuple(Stream(case.channel, case.members, traffic) for case in cases)
    scenario = Scenario(
        "growth", "", cases[0].network, rounds * ROUND, streams, tuple(_events(cases, rounds))
    )
    restart_peak()
    memory, began = peak_memory(os.getpid()), time.process_time()
    runner = ScenarioRunner(scenario, SimBackend(scenario, Signalling.WIRE), lambda _: None)
    runner.play_events()
    runner.wait_until(scenario.duration)
    result = conclude(runner) if traffic else None
    cost = time.process_time() - began, peak_memory(os.getpid()) - memory
    if problems := (result or conclude(runner)).problems:
        raise MachineError(f"the simulated run failed: {problems[0]}")
    return cost
