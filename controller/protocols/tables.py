"""Unicast routing tables: the papers' "lower-level protocol".

They are computed per destination when first asked for, and forgotten when a link changes.
"""

from collections.abc import Iterable, Sequence
from heapq import heappop, heappush
from math import inf
from typing import Literal

from controller.model.network import Arc, Endpoint, Link
from controller.planners.paths import Leaving, by_switch

Metric = Literal["delay", "cost"]
_Table = tuple[Sequence[float], Sequence[int]]
"""By switch number: the distance to the destination, and the next switch's number or a negative one."""

COMPILED_FROM_ARCS = 10_000
"""From this size on, scipy's Dijkstra repays the time that importing it takes."""


class _Graph:
    """The shortest of each set of parallel links, by one metric."""

    def __init__(self, arcs: list[Arc], metric: Metric) -> None:
        self.numbers: dict[str, int] = {}
        self.arc_between: dict[tuple[int, int], Arc] = {}
        self.tables: dict[str, _Table] = {}
        numbers, lengths = self.numbers, dict[tuple[int, int], float]()
        for arc in arcs:
            pair = numbers.setdefault(arc.switch, len(numbers)), numbers.setdefault(arc.peer, len(numbers))
            if (length := getattr(arc, metric)) < lengths.get(pair, inf):
                lengths[pair], self.arc_between[pair] = length, arc
        self._entering: list[list[tuple[int, float]]] = [[] for _ in numbers]
        self._matrix: object = None
        if len(lengths) >= COMPILED_FROM_ARCS:
            from scipy.sparse import csr_matrix

            tails, heads = zip(*lengths, strict=True)
            self._matrix = csr_matrix((list(lengths.values()), (heads, tails)), (len(numbers),) * 2, float)
        else:
            for (tail, head), length in lengths.items():
                self._entering[head].append((tail, length))

    def table(self, destination: str) -> _Table:
        if destination not in self.tables:
            self.tables[destination] = self._towards(self.numbers[destination])
        return self.tables[destination]

    def _towards(self, destination: int) -> _Table:
        if self._matrix is not None:
            from scipy.sparse.csgraph import dijkstra

            found, next_ones = dijkstra(self._matrix, indices=destination, return_predecessors=True)
            return memoryview(found), memoryview(next_ones)
        distances, onward = [inf] * len(self.numbers), [-1] * len(self.numbers)
        distances[destination], order = 0, 0
        heap: list[tuple[float, int, int]] = [(0, order, destination)]
        while heap:
            distance, _, node = heappop(heap)
            if distance == distances[node]:
                for tail, length in self._entering[node]:
                    if distance + length < distances[tail]:
                        distances[tail], onward[tail] = distance + length, node
                        heappush(heap, (distance + length, order := order + 1, tail))
        return distances, onward


class RoutingTables:
    def __init__(self, links: Iterable[Link] = ()) -> None:
        self.version = 0
        self._arcs: dict[Endpoint, Arc] = {}
        self._sorted: list[Arc] | None = None
        self._leaving: Leaving | None = None
        self._graphs: dict[Metric, _Graph] = {}
        self.change(up=links)

    def change(self, up: Iterable[Link] = (), down: Iterable[Link] = ()) -> None:
        self._arcs.update((arc.end, arc) for link in up for arc in link.arcs)
        for link in down:
            for arc in link.arcs:
                del self._arcs[arc.end]
        self.version += 1
        self._sorted = self._leaving = None
        self._graphs.clear()

    @property
    def arcs(self) -> list[Arc]:
        """Sorted, so that ties do not depend on the order in which links came up."""
        if self._sorted is None:
            self._sorted = [self._arcs[end] for end in sorted(self._arcs)]
        return self._sorted

    @property
    def leaving(self) -> Leaving:
        if self._leaving is None:
            self._leaving = by_switch(self.arcs)
        return self._leaving

    def least_delay(self, switch: str, destination: str) -> int | None:
        delay = self._distance("delay", switch, destination)
        return None if delay == inf else int(delay)

    def least_cost(self, switch: str, destination: str) -> float:
        return self._distance("cost", switch, destination)

    def next_hop(self, switch: str, destination: str, metric: Metric = "delay") -> Arc | None:
        """The first arc of the shortest path. Following these never loops, even over lengths of zero."""
        graph = self._graphs.get(metric) or self._build(metric)
        if (number := graph.numbers.get(switch)) is None or destination not in graph.numbers:
            return None
        return graph.arc_between.get((number, graph.table(destination)[1][number]))

    def _distance(self, metric: Metric, switch: str, destination: str) -> float:
        graph = self._graphs.get(metric) or self._build(metric)
        if (number := graph.numbers.get(switch)) is None or destination not in graph.numbers:
            return 0 if switch == destination else inf
        return graph.table(destination)[0][number]

    def _build(self, metric: Metric) -> _Graph:
        return self._graphs.setdefault(metric, _Graph(self.arcs, metric))


class Routes:
    """The part of the tables that one switch sees: its own distances and its neighbours'."""

    def __init__(self, tables: RoutingTables, switch: str) -> None:
        self._tables = tables
        self._switch = switch

    @property
    def version(self) -> int:
        return self._tables.version

    def least_delay(self, destination: str) -> int | None:
        return self._tables.least_delay(self._switch, destination)

    def next_hop(self, destination: str, metric: Metric = "delay") -> Arc | None:
        return self._tables.next_hop(self._switch, destination, metric)

    def link_state(self) -> list[Arc]:
        """Every link that is up. Only MRDC asks: its paper has each switch route over the whole graph."""
        return self._tables.arcs

    def least_cost(self, destination: str) -> float:
        return self._tables.least_cost(self._switch, destination)

    def cost_of_quickest(self, destination: str) -> float:
        cost, switch = 0.0, self._switch
        while arc := self._tables.next_hop(switch, destination):
            cost, switch = cost + arc.cost, arc.peer
        return cost

    def delay_through(self, arc: Arc, destination: str) -> int | None:
        rest = self._tables.least_delay(arc.peer, destination)
        return None if rest is None else arc.delay + rest

    def cost_through(self, arc: Arc, destination: str) -> float:
        return arc.cost + self._tables.least_cost(arc.peer, destination)
