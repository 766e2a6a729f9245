"""How long the lab takes to start, and how much memory it needs."""

import os
import time

from benchmarks.cases import Case, draw_case
from benchmarks.figures import Figure, Options
from benchmarks.lab.command import LabCommand, scenario_file
from benchmarks.lab.floor import FloorHarness
from benchmarks.lab.netns import Netns
from benchmarks.subprocess_call import in_namespaces
from benchmarks.system import process_tree_memory
from qoscast.controller.model.errors import MachineError
from qoscast.controller.model.tree import Tree
from qoscast.controller.model.units import MBIT, SECOND
from qoscast.controller.planners.spt import least_delay_tree
from qoscast.mininet_topos.scenarios.scenario import Stream

Sizes = list[tuple[int, int, float | None, float | None]]
"""Switches and runs; then the targets, in seconds and MB."""
SIZES: Sizes = [(20, 3, 5, None), (200, 1, 30, 4000)]
SMALL_SIZES: Sizes = [(6, 1, None, None)]


def start(options: Options) -> list[Figure]:
    """`qoscast lab` runs one channel of 1 Mbit/s with 5 members: 3 times on 20 switches, and once on 200. The
    time is from starting the command to its "Ready" line, plus the report's time from zero to the first
    packet at any member. Memory is the proportional set size of all its processes a second later, without the
    kernel's own.

    Floor: a new process builds the same switches, links and hosts, and the minimal controller installs a
    least-delay tree that was computed beforehand. There is no discovery and no signalling.
    """
    figures = []
    for switches, runs, seconds, megabytes in options.size(SIZES, SMALL_SIZES):
        case = draw_case(switches, 5, MBIT)
        tree, _ = least_delay_tree(case.network, case.channel, [host.switch_port for host in case.members])
        pairs = [(*_real(case), *_floor(case, tree)) for _ in range(options.count(runs))]
        times, memory, floor_times, floor_memory = zip(*pairs, strict=True)
        figures += [
            Figure(f"{switches} switches: to the first packet", "s", times, floor_times, at_most=seconds),
            Figure(f"{switches} switches: memory", "MB", memory, floor_memory, at_most=megabytes),
        ]
    return figures


def _real(case: Case) -> tuple[float, float]:
    seconds = 3 + len(case.network.switches) // 40  # Time to read the memory.
    with scenario_file(case, seconds) as file:
        lab = LabCommand(file)
        time.sleep(1)
        memory = process_tree_memory(lab.pid)
        if lab.age() > lab.ready_after + seconds:
            raise MachineError("the lab ended before its memory had been read")
        report = lab.report()
    joined = {event["host"]: event["at_s"] for event in report["events"] if event["kind"] == "join"}
    firsts = [
        joined[each["host"]] + each["join_ms"] / 1000 for each in report["receivers"] if each["received"]
    ]
    if not firsts:
        raise MachineError("no member got a packet")
    return lab.ready_after + min(firsts), memory


def _floor(case: Case, tree: Tree) -> tuple[float, float]:
    began = time.monotonic_ns()
    first, memory = in_namespaces(_static, case, tree)
    return (first - began) / SECOND, memory


def _static(netns: Netns, case: Case, tree: Tree) -> tuple[int, float]:
    harness, stream = FloorHarness(netns, case), Stream(case.channel)
    harness.install(tree)
    memberships = [harness.join(host) for host in case.members]
    harness.send(stream.interval, stream.packet_size)
    harness.join_members()
    time.sleep(1)
    return min(membership.arrivals[0] for membership in memberships), process_tree_memory(os.getpid())
