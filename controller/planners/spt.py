"""The least-delay tree: the baseline that ignores cost."""

from collections.abc import Iterable

import networkx as nx

from controller.model.channel import Channel, out_of_reach_reason
from controller.model.network import Arc, Endpoint, Network
from controller.model.tree import Tree


def least_delay_tree(
    network: Network, channel: Channel, members: Iterable[Endpoint]
) -> tuple[Tree, dict[Endpoint, str]]:
    """The tree, and the reason for each member that is not on it."""
    root = channel.source.switch
    graph: nx.DiGraph[str] = nx.DiGraph()
    graph.add_node(root)
    # Of parallel links, the one added last stays.
    for arc in sorted(network.arcs.values(), key=lambda arc: (arc.delay, arc.cost), reverse=True):
        graph.add_edge(arc.switch, arc.peer, weight=arc.delay, arc=arc)
    parents, delays = nx.dijkstra_predecessor_and_distance(graph, root)
    arc_into: dict[str, Arc] = {}
    served, refused = set(), {}
    for member in members:
        switch = member[0]
        least = int(delays[switch]) if switch in delays else None
        if least is None or least > channel.delay_bound:
            refused[member] = out_of_reach_reason(channel, least)
            continue
        served.add(member)
        branch = []
        while switch != root and switch not in arc_into:
            branch.append(graph[parents[switch][0]][switch]["arc"])
            switch = branch[-1].switch
        arc_into.update((arc.peer, arc) for arc in reversed(branch))
    return Tree(root, arc_into, frozenset(served)), refused
