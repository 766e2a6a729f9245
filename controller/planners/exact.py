"""`exact`: the cheapest tree, by an integer program on HiGHS.

A binary variable chooses each arc, and at most one enters a switch. Each member's switch draws one unit of
flow from the sources over chosen arcs, and that flow's delay keeps the bound. In a quorum, another binary
says whether the switch is served.
"""

from collections.abc import Iterable
from dataclasses import replace
from math import ceil, gcd, inf, isfinite

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.errors import InputError
from qoscast.controller.model.network import Network, SwitchPort
from qoscast.controller.model.tree import Tree
from qoscast.controller.model.units import SECOND
from qoscast.controller.planners.paths import ShortestPaths, by_switch
from qoscast.controller.planners.problem import Problem, Solution, build_problem, refusals
from qoscast.controller.planners.search import TreeSearch

TIME_LIMIT = 60 * SECOND
MAX_FLOWS = 2_000_000
"""The program has one flow variable for each member's switch and each arc."""
TOLERANCE = 1e-6


class _Program:
    """Collects the variables and constraints of a mixed integer program. Variables lie between 0 and 1."""

    def __init__(self, costs: list[float]) -> None:
        self.costs, self.integral = list(costs), [True] * len(costs)
        self._entries: list[tuple[int, int, float]] = []
        self._limits: list[tuple[float, float]] = []

    def variable(self, integral: bool = False) -> int:
        self.costs.append(0)
        self.integral.append(integral)
        return len(self.costs) - 1

    def require(self, low: float, terms: Iterable[tuple[int, float]], high: float) -> None:
        self._entries += [(len(self._limits), variable, factor) for variable, factor in terms]
        self._limits.append((low, high))

    def solve(self, time_limit: int) -> tuple[list[float] | None, float]:
        """Returns the best values found, and a lower bound on the cost."""
        from scipy.optimize import Bounds, LinearConstraint, milp
        from scipy.sparse import csr_matrix

        rows, columns, factors = zip(*self._entries, strict=True)
        matrix = csr_matrix((factors, (rows, columns)), shape=(len(self._limits), len(self.costs)))
        result = milp(
            self.costs,
            integrality=self.integral,
            bounds=Bounds(0, 1),
            constraints=LinearConstraint(matrix, *zip(*self._limits, strict=True)),
            options={"time_limit": time_limit / SECOND, "mip_rel_gap": 0},
        )
        bound = result.get("mip_dual_bound")
        return None if result.x is None else list(result.x), bound if bound and isfinite(bound) else 0.0


def exact_tree(
    network: Network, channel: Channel, members: Iterable[SwitchPort], time_limit: int = TIME_LIMIT
) -> Solution:
    """Returns the cheaper of the solver's tree and `search`'s, with the solver's lower bound."""
    members = list(members)
    problem = build_problem(network, channel, members)
    if (size := len(problem.weight) * len(problem.arcs)) > MAX_FLOWS:
        raise InputError(f"exact would need {size:,} flows, over its limit of {MAX_FLOWS:,}; use search")
    tree = TreeSearch(problem, 1).finish()
    # No arc that costs more than a whole tree can be in the best one, so the solver gets none.
    cheap = [arc for arc in problem.arcs if arc.cost <= tree.cost]
    sources = [source.switch for source in channel.sources]
    solved, bound = _solve(Problem(cheap, sources, members, problem.bound, problem.needed), time_limit)
    tree = solved if solved and solved.cost < tree.cost else tree
    bound = max(bound, _dearest_path(problem))
    proved = tree.cost - bound <= TOLERANCE * tree.cost
    return Solution(tree, refusals(network, channel, members, tree), tree.cost if proved else bound)


def _dearest_path(problem: Problem) -> float:
    """Gives a lower bound when the solver has none yet: a tree costs at least its path to any member."""
    import networkx as nx

    graph: nx.MultiDiGraph[int] = nx.MultiDiGraph()
    graph.add_nodes_from(problem.roots)
    graph.add_weighted_edges_from(zip(problem.tails, problem.heads, problem.costs, strict=True))
    costs = nx.multi_source_dijkstra_path_length(graph, set(problem.roots))
    return max(sorted(costs[node] for node in problem.weight.elements())[: problem.needed], default=0)


def _solve(problem: Problem, time_limit: int) -> tuple[Tree | None, float]:
    if sum(problem.weight[root] for root in problem.roots) >= problem.needed:
        return problem.tree(()), 0.0
    # The solver's tolerances are absolute, so costs and delays are scaled to suit them.
    whole = all(cost == int(cost) for cost in problem.costs)
    unit = gcd(*map(int, problem.costs)) if whole else max(problem.costs) / 10**4
    values, bound = _formulate(problem, unit or 1).solve(time_limit)
    bound = unit * (ceil(bound - TOLERANCE / 10 * max(10, bound)) if whole else bound)
    if values is None:
        return None, bound
    tree = problem.tree(arc for arc in range(len(problem.arcs)) if values[arc] > 0.5)
    in_time = all(tree.delay_to(switch) <= problem.bound for switch, _ in tree.members)
    return tree if in_time and len(tree.members) == problem.needed else None, bound


def _formulate(problem: Problem, unit: float) -> _Program:
    program = _Program([cost / unit for cost in problem.costs])
    entering: dict[int, list[int]] = {}
    for arc, head in enumerate(problem.heads):
        entering.setdefault(head, []).append(arc)
    for arcs in entering.values():
        program.require(0, ((arc, 1) for arc in arcs), 1)
    backwards = by_switch(replace(arc, switch=arc.peer, peer=arc.switch) for arc in problem.arcs)
    served = []
    for node, count in problem.weight.items():
        served.append((program.variable(integral=True), count))
        if node not in problem.roots:
            _draw_flow(program, problem, node, served[-1][0], ShortestPaths(backwards, problem.names[node]))
    program.require(problem.needed, served, inf)
    return program


def _draw_flow(program: _Program, problem: Problem, member: int, served: int, rest: ShortestPaths) -> None:
    balance: dict[int, list[tuple[int, float]]] = {member: [(served, -1)]}
    scale = 10**4 / max(1, problem.bound)
    delay = [(served, -problem.bound * scale)]
    for index, (arc, tail, head) in enumerate(zip(problem.arcs, problem.tails, problem.heads, strict=True)):
        if (
            tail != member
            and problem.earliest[tail] + arc.delay + rest.delays.get(arc.peer, inf) <= problem.bound
        ):
            flow = program.variable()
            program.require(-inf, [(flow, 1), (index, -1)], 0)
            balance.setdefault(head, []).append((flow, 1))
            balance.setdefault(tail, []).append((flow, -1))
            delay.append((flow, arc.delay * scale))
    for node, terms in balance.items():
        if node not in problem.roots:
            program.require(0, terms, 0)
    program.require(-inf, delay, 0)
