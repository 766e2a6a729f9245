"""What the baselines share: unicast tables, and a tree that grows by one path at a time."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from qoscast.controller.model.network import Arc, Network, SwitchPort
from qoscast.controller.model.tree import Tree

Metric = Literal["delay", "cost"]


@dataclass(frozen=True)
class BaselineTree:
    """Holds a tree, and the signalling that its distributed algorithm would have needed."""

    tree: Tree
    messages: int
    rounds: int


class UnicastPath(NamedTuple):
    """Describes one switch's shortest path to a destination."""

    first: Arc | None
    delay: int
    cost: float


class Paths:
    """Computes least-delay and least-cost paths over the links wide enough for `rate`, on first use."""

    def __init__(self, network: Network, rate: int = 0) -> None:
        self._switches = network.switches
        self._index = {switch: number for number, switch in enumerate(network.switches)}
        self.leaving: dict[str, list[Arc]] = {switch: [] for switch in network.switches}
        for arc in network.arcs.values():
            if arc.reservable >= rate:
                self.leaving[arc.switch].append(arc)
        self._graphs: dict[Metric, tuple[Any, dict[tuple[int, int], Arc]]] = {}
        self._tables: dict[tuple[Metric, str], dict[str, UnicastPath]] = {}

    def towards(self, destination: str, metric: Metric = "delay") -> dict[str, UnicastPath]:
        """Returns the path of each switch that can reach the destination."""
        if (metric, destination) not in self._tables:
            self._tables[metric, destination] = self._compute(destination, metric)
        return self._tables[metric, destination]

    def path(self, switch: str, destination: str, metric: Metric = "delay") -> list[Arc]:
        table, path = self.towards(destination, metric), []
        while arc := table[switch].first:
            path.append(arc)
            switch = arc.peer
        return path

    def _compute(self, destination: str, metric: Metric) -> dict[str, UnicastPath]:
        from scipy.sparse.csgraph import dijkstra

        matrix, arcs = self._reversed(metric)
        _, next_hops = dijkstra(matrix, indices=self._index[destination], return_predecessors=True)
        behind = defaultdict(list)
        for switch, next_hop in enumerate(next_hops.tolist()):
            behind[next_hop].append(switch)
        table, reached = {destination: UnicastPath(None, 0, 0)}, [self._index[destination]]
        for peer in reached:
            rest = table[self._switches[peer]]
            for switch in behind[peer]:
                arc = arcs[peer, switch]
                table[arc.switch] = UnicastPath(arc, arc.delay + rest.delay, arc.cost + rest.cost)
                reached.append(switch)
        return table

    def _reversed(self, metric: Metric) -> tuple[Any, dict[tuple[int, int], Arc]]:
        from scipy.sparse import csr_matrix

        if metric not in self._graphs:
            every = (arc for arcs in self.leaving.values() for arc in arcs)
            # Of parallel links, the best comes last and stays.
            ranked = sorted(every, key=lambda arc: (getattr(arc, metric), arc.delay, arc.cost), reverse=True)
            arcs = {(self._index[arc.peer], self._index[arc.switch]): arc for arc in ranked}
            weights = [float(getattr(arc, metric)) for arc in arcs.values()]
            indices = [row for row, _ in arcs], [column for _, column in arcs]
            self._graphs[metric] = csr_matrix((weights, indices), shape=(len(self._index),) * 2), arcs
        return self._graphs[metric]


class TreeBuilder:
    """Grows a tree by one path at a time, and keeps each switch's delay and hop count from the root."""

    def __init__(self, root: str) -> None:
        self.root = root
        self.arc_into: dict[str, Arc] = {}
        """Parents come first."""
        self.delay = {root: 0}
        self.depth = {root: 0}

    def attach(self, path: Sequence[Arc]) -> None:
        """Extends the tree from the path's first switch. A tree switch on it keeps the quicker parent."""
        for arc in path:
            moves = arc.peer in self.delay
            if not moves or self.delay[arc.switch] + arc.delay < self.delay[arc.peer]:
                self._add_arc(arc)
                if moves:
                    self._rebuild(self.arc_into.values())

    def keep(self, switches: Iterable[str]) -> None:
        """Prunes every branch that leads to none of these switches."""
        needed = set(switches)
        for switch, arc in reversed(self.arc_into.items()):
            if switch in needed:
                needed.add(arc.switch)
        self._rebuild(arc for arc in self.arc_into.values() if arc.peer in needed)

    def finish(self, members: Iterable[SwitchPort]) -> Tree:
        """Returns the tree, pruned to those of the members that it reaches."""
        served = frozenset(member for member in members if member[0] in self.delay)
        self.keep(switch for switch, _ in served)
        return Tree((self.root,), self.arc_into, served)

    def _add_arc(self, arc: Arc) -> None:
        self.arc_into[arc.peer] = arc
        self.delay[arc.peer] = self.delay[arc.switch] + arc.delay
        self.depth[arc.peer] = self.depth[arc.switch] + 1

    def _rebuild(self, arcs: Iterable[Arc]) -> None:
        below = defaultdict(list)
        for arc in arcs:
            below[arc.switch].append(arc)
        self.arc_into, self.delay, self.depth = {}, {self.root: 0}, {self.root: 0}
        waiting = below[self.root]
        for arc in waiting:
            self._add_arc(arc)
            waiting.extend(below[arc.peer])
