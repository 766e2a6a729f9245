"""Unicast routing tables: the papers' "lower-level protocol".

They are computed per destination when first asked for, and forgotten when a link changes.
"""

from collections.abc import Iterable
from typing import Literal

import networkx as nx

from controller.model.network import Arc, Endpoint, Link

Metric = Literal["delay", "cost"]


class RoutingTables:
    def __init__(self, links: Iterable[Link] = ()) -> None:
        self.version = 0
        self._arcs: dict[Endpoint, Arc] = {}
        self._reversed: dict[Metric, nx.DiGraph[str]] = {}
        self._towards: dict[tuple[Metric, str], tuple[dict[str, list[str]], dict[str, float]]] = {}
        self.change(up=links)

    def change(self, up: Iterable[Link] = (), down: Iterable[Link] = ()) -> None:
        self._arcs.update((arc.end, arc) for link in up for arc in link.arcs)
        for link in down:
            for arc in link.arcs:
                del self._arcs[arc.end]
        self.version += 1
        self._reversed.clear()
        self._towards.clear()

    def least_delay(self, switch: str, destination: str) -> int | None:
        delay = self._table("delay", destination)[1].get(switch)
        return None if delay is None else int(delay)

    def least_cost(self, switch: str, destination: str) -> float:
        return self._table("cost", destination)[1][switch]

    @property
    def arcs(self) -> list[Arc]:
        return [arc for _, arc in sorted(self._arcs.items())]

    def next_hop(self, switch: str, destination: str, metric: Metric = "delay") -> Arc | None:
        """The first arc of the shortest path. Following these never loops, even over lengths of zero."""
        peers = self._table(metric, destination)[0].get(switch)
        if switch == destination or not peers:
            return None
        arc: Arc = self._graph(metric)[peers[0]][switch]["arc"]
        return arc

    def _table(self, metric: Metric, destination: str) -> tuple[dict[str, list[str]], dict[str, float]]:
        if (metric, destination) not in self._towards:
            graph = self._graph(metric)
            graph.add_node(destination)
            self._towards[metric, destination] = nx.dijkstra_predecessor_and_distance(graph, destination)
        return self._towards[metric, destination]

    def _graph(self, metric: Metric) -> "nx.DiGraph[str]":
        if metric not in self._reversed:
            graph: nx.DiGraph[str] = nx.DiGraph()
            # Sorted, so ties do not depend on the order in which links came up.
            for arc in self.arcs:
                weight = getattr(arc, metric)
                rival = graph.get_edge_data(arc.peer, arc.switch)
                if rival is None or weight < rival["weight"]:
                    graph.add_edge(arc.peer, arc.switch, weight=weight, arc=arc)
            self._reversed[metric] = graph
        return self._reversed[metric]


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
