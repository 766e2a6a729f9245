"""Finds the connected components of a network."""

import networkx as nx

from qoscast.controller.model.network import Network


def parts_of(network: Network) -> list[set[str]]:
    """Returns the switches of each component, in the order of the components' first switches."""
    graph: nx.Graph[str] = nx.Graph()
    graph.add_nodes_from(network.links_of)
    graph.add_edges_from(link.switches for link in network.links)
    return list(nx.connected_components(graph))
