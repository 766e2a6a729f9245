"""`qoscast topo`: a summary of a topology, or the whole of it in the native format or for Mininet."""

import json
import sys
from collections.abc import Callable, Iterable
from typing import TypeVar

from qoscast.controller.model.network import Network
from qoscast.controller.model.units import format_delay, format_rate, plain
from qoscast.exit_codes import printable
from qoscast.mininet_topos.topologies import load_topology
from qoscast.mininet_topos.topologies.native import to_native

T = TypeVar("T", int, float)
NAMES_LISTED = 50


def run_topo(topology: str, as_json: bool, mininet: bool = False) -> None:
    network = load_topology(topology)
    notes = list(network.notes)
    if mininet:
        from qoscast.mininet_topos.topologies.mn_script import mn_script

        output, departures = mn_script(network)
        notes += departures
    else:
        output = json.dumps(to_native(network), indent=1) if as_json else printable(summary(network))
    for note in notes:
        print(f"Note: {printable(note)}", file=sys.stderr)
    print(output.rstrip())


def summary(network: Network) -> str:
    import networkx as nx

    graph: nx.Graph[str] = nx.empty_graph(network.switches)
    graph.add_edges_from(link.switches for link in network.links)
    parts = nx.number_connected_components(graph)
    cuts = len(set(nx.articulation_points(graph)))
    if parts > 1:
        shape = f"{parts} separate parts"
    elif nx.is_biconnected(graph) and len(graph) > 2:
        shape = "two-connected: no single failure splits it"
    else:
        shape = f"connected; number of switches whose failure splits it: {cuts}"
    arcs = network.arcs.values()
    degree = 2 * len(network.links) / len(network.switches)
    hosts = [f"{host.name} on {host.switch}" for host in network.hosts]
    rows = {
        "switches": str(len(network.switches)),
        "links": f"{len(network.links)}, mean degree {degree:.2f} (links per switch)",
        "shape": shape,
        "delay": _span((arc.delay for arc in arcs), format_delay),
        "bandwidth": _span((arc.bandwidth for arc in arcs), format_rate),
        "cost": _span((arc.cost for arc in arcs), plain),
        "hosts": _listed(hosts),
    }
    for mark, title in ("terminal", "terminals"), ("root", "roots"):
        if marked := [
            name for name in network.switches if network.attributes.get(name, {}).get(mark) is True
        ]:
            rows[title] = _listed(marked)
    return "\n".join(f"{name:<10} {value}" for name, value in rows.items())


def _listed(names: list[str]) -> str:
    return f"{len(names)}: {', '.join(names[:NAMES_LISTED])}" + (", ..." if names[NAMES_LISTED:] else "")


def _span(values: Iterable[T], show: Callable[[T], str]) -> str:
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(map(show, ordered[:1] + ordered[-1:]))) or "-"
