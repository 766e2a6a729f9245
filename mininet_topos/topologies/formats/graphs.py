"""networkx graphs: in memory, and as node-link data."""

from collections.abc import Hashable
from typing import Any

from qoscast.controller.model.errors import InputError, error_context
from qoscast.controller.model.network import Network
from qoscast.mininet_topos.parsing.documents import Document
from qoscast.mininet_topos.topologies.formats.attributes import add_nodes, is_true, read_edge
from qoscast.mininet_topos.topologies.formats.builder import TopologyBuilder, check_size
from qoscast.mininet_topos.topologies.formats.elements import Node


def switch_names(graph: Any) -> dict[Hashable, str]:
    """The name of each node's switch in `from_networkx(graph)`: its text, or 0-1 for the tuple (0, 1)."""
    builder = TopologyBuilder()
    for position, node in enumerate(graph):
        builder.add_node(str(position), Node(_text(node)))
    return dict(zip(graph, builder.names().values(), strict=True))


def from_networkx(graph: Any) -> Network:
    """Converts a graph of any of networkx's four classes. In a directed one, opposite edges make one link."""
    names, builder = switch_names(graph), TopologyBuilder()
    nodes = ((f"node {names[node]}", names[node], values) for node, values in graph.nodes(data=True))
    add_nodes(builder, nodes, labels=False)
    for a, b, values in graph.edges(data=True):
        with error_context(f"edge {names[a]} - {names[b]}"):
            builder.add_edge(read_edge(builder, names[a], names[b], values, graph.is_directed(), graph.graph))
    with error_context("the graph"):
        return builder.network()


def read_document(document: Document) -> TopologyBuilder:
    data, builder = document.data, TopologyBuilder()
    edges_key = "edges" if "edges" in data else "links"
    for key in "nodes", edges_key:
        if not isinstance(data.get(key), list):
            raise document.error((key,), "node-link data needs a list of nodes, and one of links or edges")
    one_way = is_true(data.get("directed"))
    with document.at():
        check_size(len(data["nodes"]), len(data[edges_key]) // (2 if one_way else 1))
    nodes = [node if isinstance(node, dict) else {"id": node} for node in data["nodes"]]
    keys = [_text(node.get("id", node.get("name", position))) for position, node in enumerate(nodes)]
    add_nodes(builder, ((f"{document.name}: nodes[{n}]", keys[n], node) for n, node in enumerate(nodes)))
    # networkx 1 and D3 refer to nodes by their positions in the list.
    positions = {} if any(map(str.isdigit, keys)) else {str(n): key for n, key in enumerate(keys)}
    graph = data["graph"] if isinstance(data.get("graph"), dict) else {}
    for index, values in enumerate(data[edges_key]):
        with document.at(edges_key, index):
            if not isinstance(values, dict) or None in (values.get("source"), values.get("target")):
                raise InputError("needs a source and a target; the native format has switches, not nodes")
            a, b = (positions.get(end, end) for end in map(_text, (values["source"], values["target"])))
            builder.add_edge(read_edge(builder, a, b, values, one_way, graph))
    if not is_true(data.get("multigraph")):
        builder.pair_undirected_edges()
    return builder


def _text(node: object) -> str:
    return "-".join(map(_text, node)) if isinstance(node, tuple | list) else str(node).strip()
