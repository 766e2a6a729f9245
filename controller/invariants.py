"""What must hold once the agents are at rest.

The checker shares no code with the protocols. It reads only what is installed, whether in the simulator or
read back from real switches, and works out delays and reachability from the network for itself.
"""

from collections.abc import Collection, Iterator, Mapping

import networkx as nx

from controller.model.channel import Channel
from controller.model.network import Endpoint, Link, Network
from controller.model.tree import Forwarding, trace
from controller.model.units import format_delay


def violations(
    network: Network,
    channel: Channel,
    installed: Mapping[str, Forwarding],
    members: Collection[Endpoint],
    down: Collection[Link] = (),
    failed_switches: Collection[str] = (),
) -> list[str]:
    found = [
        *_switch_faults(network, channel, installed, down),
        *_member_faults(network, channel, installed, members, down, failed_switches),
    ]
    return [f"{channel.name}: {fault}" for fault in found]


def _switch_faults(
    network: Network, channel: Channel, installed: Mapping[str, Forwarding], down: Collection[Link]
) -> Iterator[str]:
    tree = trace(network, channel, installed, down)
    used = {arc.end for arc in tree.arc_into.values()}
    load = tree.members_below()
    for switch, forwarding in installed.items():
        if len(forwarding.inputs) != 1:
            ports = sorted({port for port, _ in forwarding.inputs})
            yield f"{switch} must have one parent, but accepts the stream on ports {ports}"
        if switch != tree.root and switch not in tree.arc_into:
            yield f"{switch} has rules but no path from the source: a loop or a leftover"
            continue
        if not load[switch]:
            yield f"the branch to {switch} has no member"
        for port in sorted(forwarding.branches):
            if (switch, port) not in used:
                yield f"{switch} sends a copy out of port {port}, where nobody takes it"


def _member_faults(
    network: Network,
    channel: Channel,
    installed: Mapping[str, Forwarding],
    members: Collection[Endpoint],
    down: Collection[Link],
    failed_switches: Collection[str],
) -> Iterator[str]:
    def name(member: Endpoint) -> str:
        return network.host_at[member].name if member in network.host_at else f"{member[0]} port {member[1]}"

    tree = trace(network, channel, installed, down)
    for member in sorted(tree.members):
        if member not in members:
            yield f"{name(member)} gets the stream but is not a member"
        if (delay := tree.delay_to(member[0])) > channel.delay_bound:
            yield f"{name(member)} is {format_delay(delay)} from the source, over the bound"
    if tree.root in failed_switches:
        return
    graph: nx.MultiDiGraph[str] = nx.MultiDiGraph()
    graph.add_node(tree.root)
    graph.add_weighted_edges_from(
        (arc.switch, arc.peer, arc.delay) for link in network.links if link not in down for arc in link.arcs
    )
    in_reach = nx.single_source_dijkstra_path_length(graph, tree.root, cutoff=channel.delay_bound)
    for member in sorted(members):
        if member not in tree.members and member[0] in in_reach:
            least = format_delay(int(in_reach[member[0]]))
            yield f"{name(member)} is not served, though a path of {least} exists"
