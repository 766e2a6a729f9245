"""Unicast routing tables, which the papers expect from a "lower-level protocol"."""

from collections.abc import Callable, Iterable
from functools import partial
from heapq import heappop, heappush
from math import inf
from typing import Literal

from qoscast.controller.model.network import Arc, Link, SwitchPort, natural_key
from qoscast.controller.planners.paths import OutArcs, by_switch

Metric = Literal["delay", "cost"]

COMPILED_FROM_ARCS = 10_000
"""From this size on, scipy's Dijkstra repays the time that importing it takes."""
_Entering = list[list[tuple[int, float]]]


class _Table:
    """Runs Dijkstra's search backwards from one destination, only as far as it has been asked about.

    For each switch's number, `row` returns the distance and the next switch's number, which is negative if
    there is none.
    """

    def __init__(self, entering: _Entering, destination: int) -> None:
        self._entering = entering
        self._distances, self._onward = [inf] * len(entering), [-1] * len(entering)
        self._distances[destination] = 0
        self._heap: list[tuple[float, int, int]] = [(0, 0, destination)]
        self._pushes = 0

    def row(self, switch: int) -> tuple[float, int]:
        heap, distances, onward, pushes = self._heap, self._distances, self._onward, self._pushes
        while heap and heap[0][0] < distances[switch]:
            distance, _, node = heappop(heap)
            if distance == distances[node]:
                for tail, length in self._entering[node]:
                    if (through := distance + length) < distances[tail]:
                        distances[tail], onward[tail] = through, node
                        heappush(heap, (through, pushes := pushes + 1, tail))
        self._pushes = pushes
        return distances[switch], onward[switch]


class _CompiledTable:
    """Gives the same answers as `_Table`, from one complete run of scipy's Dijkstra."""

    def __init__(self, matrix: object, destination: int) -> None:
        from scipy.sparse.csgraph import dijkstra

        distances, onward = dijkstra(matrix, indices=destination, return_predecessors=True)
        self._distances, self._onward = memoryview(distances), memoryview(onward)

    def row(self, switch: int) -> tuple[float, int]:
        return self._distances[switch], self._onward[switch]


class _Graph:
    """Holds the tables of one metric. Of parallel links it uses only the shortest."""

    def __init__(self, arcs: list[Arc], metric: Metric) -> None:
        numbers, lengths = dict[str, int](), dict[tuple[int, int], float]()
        self._numbers = numbers
        self._arc_between: dict[tuple[int, int], Arc] = {}
        self._tables: dict[str, _Table | _CompiledTable] = {}
        for arc in arcs:
            pair = numbers.setdefault(arc.switch, len(numbers)), numbers.setdefault(arc.peer, len(numbers))
            if (length := getattr(arc, metric)) < lengths.get(pair, inf):
                lengths[pair], self._arc_between[pair] = length, arc
        self._table_to: Callable[[int], _Table | _CompiledTable]
        if len(lengths) >= COMPILED_FROM_ARCS:
            from scipy.sparse import csr_matrix

            tails, heads = zip(*lengths, strict=True)
            matrix = csr_matrix((list(lengths.values()), (heads, tails)), (len(numbers),) * 2, float)
            self._table_to = partial(_CompiledTable, matrix)
        else:
            entering: _Entering = [[] for _ in numbers]
            for (tail, head), length in lengths.items():
                entering[head].append((tail, length))
            self._table_to = partial(_Table, entering)

    def route(self, switch: str, destination: str) -> tuple[float, Arc | None]:
        """Returns the distance, and the first arc of the path."""
        if (number := self._numbers.get(switch)) is None or destination not in self._numbers:
            return 0 if switch == destination else inf, None
        if (table := self._tables.get(destination)) is None:
            table = self._tables[destination] = self._table_to(self._numbers[destination])
        distance, onward = table.row(number)
        return distance, self._arc_between.get((number, onward))


class RoutingTables:
    """Holds the least-delay and least-cost routes of all switches.

    The routes to a destination are computed when first asked for. When a link changes, they are all dropped
    and `version` goes up.
    """

    def __init__(self, links: Iterable[Link] = ()) -> None:
        self.version = 0
        self._arcs: dict[SwitchPort, Arc] = {}
        self._sorted: list[Arc] | None = None
        self._leaving: OutArcs | None = None
        self._graphs: dict[Metric, _Graph] = {}
        self.change(up=links)

    def change(self, up: Iterable[Link] = (), down: Iterable[Link] = ()) -> None:
        self._arcs.update((arc.switch_port, arc) for link in up for arc in link.arcs)
        for link in down:
            for arc in link.arcs:
                del self._arcs[arc.switch_port]
        self.version += 1
        self._sorted = self._leaving = None
        self._graphs.clear()

    @property
    def arcs(self) -> list[Arc]:
        """The arcs are sorted, so that ties do not depend on the order in which links came up."""
        if self._sorted is None:
            self._sorted = [self._arcs[switch_port] for switch_port in sorted(self._arcs)]
        return self._sorted

    @property
    def leaving(self) -> OutArcs:
        if self._leaving is None:
            self._leaving = by_switch(self.arcs)
        return self._leaving

    def has_arc(self, switch_port: SwitchPort) -> bool:
        return switch_port in self._arcs

    def opposite(self, arc: Arc) -> Arc:
        return self._arcs[arc.peer, arc.peer_port]

    def least_delay(self, switch: str, destination: str) -> int | None:
        delay, _ = (self._graphs.get("delay") or self._build("delay")).route(switch, destination)
        return None if delay == inf else int(delay)

    def least_cost(self, switch: str, destination: str) -> float:
        return (self._graphs.get("cost") or self._build("cost")).route(switch, destination)[0]

    def next_hop(self, switch: str, destination: str, metric: Metric = "delay") -> Arc | None:
        """Returns the shortest path's first arc. Following these never loops, even over lengths of zero."""
        return (self._graphs.get(metric) or self._build(metric)).route(switch, destination)[1]

    def _build(self, metric: Metric) -> _Graph:
        return self._graphs.setdefault(metric, _Graph(self.arcs, metric))


class Rib:
    """This is one switch's routing information base: its own distances and those of its neighbours."""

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

    def least_delay_from(self, origin: str) -> int | None:
        return self._tables.least_delay(origin, self._switch)

    def reverse_path_delay(self, source: str, metric: Metric) -> int | None:
        """Returns the delay of a packet that comes from the source along this switch's route to it."""
        delay, switch = 0, self._switch
        while arc := self._tables.next_hop(switch, source, metric):
            delay, switch = delay + self._tables.opposite(arc).delay, arc.peer
        return delay if switch == source else None

    def switches(self) -> list[str]:
        """Returns this switch and all that have a link that is up."""
        return sorted({self._switch, *self._tables.leaving}, key=natural_key)

    def link_state(self) -> list[Arc]:
        """Returns every link that is up. Only MRDC asks, as its switches route over the whole graph."""
        return self._tables.arcs

    def least_cost(self, destination: str) -> float:
        return self._tables.least_cost(self._switch, destination)

    def cost_of_least_delay_path(self, destination: str) -> float:
        cost, switch = 0.0, self._switch
        while arc := self._tables.next_hop(switch, destination):
            cost, switch = cost + arc.cost, arc.peer
        return cost

    def delay_through(self, arc: Arc, destination: str) -> int | None:
        rest = self._tables.least_delay(arc.peer, destination)
        return None if rest is None else arc.delay + rest

    def cost_through(self, arc: Arc, destination: str) -> float:
        return arc.cost + self._tables.least_cost(arc.peer, destination)
