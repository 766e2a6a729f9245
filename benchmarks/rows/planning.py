"""Single trees: how long they take, and what they cost."""

import os
import time
from collections import defaultdict
from dataclasses import replace
from itertools import product
from statistics import mean

from benchmarks.cases import Case, draw_case, draw_cases, waxman
from benchmarks.figures import Figure, Options
from benchmarks.subprocess_call import call_in_subprocess
from benchmarks.system import peak_memory
from qoscast.controller.model.errors import MachineError
from qoscast.controller.planners.paths import ShortestPaths
from qoscast.planning import TreeRequest, TreeResult, find_route

PLANNERS = ("search", "acsp", "spt")
Sizes = list[tuple[int, int, int, float | None, float | None]]
"""Nodes, members and runs; then the targets, in ms and MB."""
SIZES: Sizes = [(200, 20, 9, 50, None), (10_000, 100, 3, 3000, 1000)]
SMALL_SIZES: Sizes = [(30, 5, 1, None, None)]


def acsp(options: Options) -> list[Figure]:
    """ACSP builds one tree in the simulator, as for `qoscast route`: for 9 random groups of 20 members among
    200 nodes, and 3 of 100 among 10,000. Each has a new process. The time covers making the agents, their
    routing tables and every message, with any library that they import, but not making the Waxman network.
    Memory is the process's peak resident size, with the network.
    """
    figures = []
    for nodes, members, runs, milliseconds, megabytes in options.size(SIZES, SMALL_SIZES):
        cases = draw_cases(waxman(nodes), options.count(runs), members, rate=0)
        times, memory = zip(*(call_in_subprocess(_one_tree, case) for case in cases), strict=True)
        name = f"{nodes:,} nodes, {members} members"
        figures += [
            Figure(f"{name}: time", "ms", times, at_most=milliseconds),
            Figure(f"{name}: memory", "MB", memory, at_most=megabytes),
        ]
    return figures


def trees(options: Options) -> list[Figure]:
    """Waxman networks of 30, 60 and 100 nodes, with seeds 1 to 4 and 10 random members. The bound is 1.125 or
    1.5 times the least that reaches them all. Each planner's cost, with its default settings, is divided by
    `exact`'s. A case that `exact` does not prove within its time limit is divided by its lower bound instead.
    """
    ratios, unproved = defaultdict(list), 0
    for nodes, seed in product(options.size((30, 60, 100), (15,)), range(1, options.count(4) + 1)):
        request = _request(draw_case(nodes, 10, seed=seed))
        delays = ShortestPaths(request.network.arcs.values(), *request.sources).delays
        for slack in 1.125, 1.5:
            tight = replace(request, delay_bound=int(slack * max(delays[each] for each in request.members)))
            best = _route(tight, "exact")
            if not best.lower_bound:
                raise MachineError("`exact` found no lower bound within its time limit")
            unproved += best.lower_bound < best.tree.cost
            for planner in PLANNERS:
                ratios[planner].append(_route(tight, planner).tree.cost / best.lower_bound)
    caveat = f" In {unproved} cases the optimum is not proved." if unproved else ""
    return [
        Figure(planner, "times the optimum", own, note=f"The mean is {mean(own):.3f}.{caveat}")
        for planner, own in ratios.items()
    ]


def _request(case: Case) -> TreeRequest:
    members = [host.switch for host in case.members]
    return TreeRequest(case.network, [case.channel.source.switch], members, case.channel.delay_bound)


def _route(request: TreeRequest, protocol: str) -> TreeResult:
    result = find_route(request, request.channel(protocol))
    if not all(result.serves(m) and result.tree.delay_to(m) <= request.delay_bound for m in request.members):
        raise MachineError(f"{protocol} did not serve every member within the bound")
    return result


def _one_tree(case: Case) -> tuple[float, float]:
    began = time.perf_counter()
    _route(_request(case), "acsp")
    return (time.perf_counter() - began) * 1000, peak_memory(os.getpid())
