"""The least-delay tree: the baseline that ignores cost."""

from collections.abc import Iterable

import networkx as nx

from controller.model.channel import Channel, no_room_reason, out_of_reach_reason
from controller.model.network import Arc, Endpoint, Network
from controller.model.tree import Tree


class QuickestPaths:
    def __init__(self, arcs: Iterable[Arc], root: str) -> None:
        self._root = root
        self._graph: nx.DiGraph[str] = nx.DiGraph()
        self._graph.add_node(root)
        # Of parallel links, the one added last stays.
        for arc in sorted(arcs, key=lambda arc: (arc.delay, arc.cost), reverse=True):
            self._graph.add_edge(arc.switch, arc.peer, weight=arc.delay, arc=arc)
        self._parents, self._delays = nx.dijkstra_predecessor_and_distance(self._graph, root)

    def delay(self, switch: str) -> int | None:
        return int(self._delays[switch]) if switch in self._delays else None

    def path(self, switch: str) -> list[Arc]:
        path = []
        while switch != self._root:
            path.append(self._graph[self._parents[switch][0]][switch]["arc"])
            switch = path[-1].switch
        return path[::-1]


def least_delay_tree(
    network: Network, channel: Channel, members: Iterable[Endpoint]
) -> tuple[Tree, dict[Endpoint, str]]:
    """The tree, and the reason for each member that is not on it."""
    root, arcs = channel.source.switch, network.arcs.values()
    wide = [arc for arc in arcs if arc.reservable >= channel.rate]
    with_room = QuickestPaths(wide, root)
    regardless = with_room if len(wide) == len(arcs) else QuickestPaths(arcs, root)
    arc_into: dict[str, Arc] = {}
    served, refused = set(), {}
    for member in members:
        delay, least = with_room.delay(member[0]), regardless.delay(member[0])
        if delay is not None and delay <= channel.delay_bound:
            served.add(member)
            arc_into.update((arc.peer, arc) for arc in with_room.path(member[0]))
        elif least is not None and least <= channel.delay_bound:
            narrow = next(arc for arc in regardless.path(member[0]) if arc.reservable < channel.rate)
            refused[member] = no_room_reason(channel, narrow, narrow.reservable)
        else:
            refused[member] = out_of_reach_reason(channel, least)
    return Tree((root,), arc_into, frozenset(served)), refused
