"""What must hold once the agents are at rest.

The checker shares no code with the protocols. It reads only what is installed, whether in the simulator or
read back from real switches, and works out delays and reachability from the network for itself.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, permutations

from qoscast.controller.model.channel import Channel, Reservation, second_tree_name
from qoscast.controller.model.network import Arc, Link, Network, SwitchPort
from qoscast.controller.model.tree import Forwarding, Tree
from qoscast.controller.model.units import format_delay, format_rate


@dataclass(frozen=True)
class Snapshot:
    """What is installed and reserved at one moment, with the members and the failures of that moment."""

    installed: Mapping[str, Mapping[str, Forwarding]]
    """Channel -> switch -> what its rules do."""
    members: Mapping[str, Collection[SwitchPort]]
    reservations: Collection[Reservation] = ()
    background: Mapping[SwitchPort, int] = field(default_factory=dict)
    down: Collection[Link] = ()
    failed_switches: Collection[str] = ()
    silent: Collection[tuple[str, SwitchPort]] = ()
    leftovers: Collection[tuple[str, str]] = ()
    refusing: Collection[tuple[str, str]] = ()
    """Switches and the channels whose rules they refuse."""
    second_trees: Mapping[str, Mapping[str, Forwarding]] = field(default_factory=dict)
    """Like `installed`, for the channels that have a second tree."""


def violations(network: Network, channels: Collection[Channel], snapshot: Snapshot) -> list[str]:
    carried: defaultdict[SwitchPort, dict[str, int]] = defaultdict(dict)
    for channel in channels:
        trees = {
            channel.name: snapshot.installed[channel.name],
            second_tree_name(channel.name): snapshot.second_trees.get(channel.name, {}),
        }
        for name, installed in trees.items():
            for switch, forwarding in installed.items():
                for port in forwarding.branches if channel.rate else ():
                    carried[switch, port][name] = channel.rate
    found = list(_reservation_faults(network, carried, snapshot.reservations))
    found += [
        f"{name}: {switch} has rules left over from an older tree" for name, switch in snapshot.leftovers
    ]
    for channel in channels:
        usable = [
            arc
            for link in network.links
            if link not in snapshot.down
            for arc in link.arcs
            if (arc.peer, channel.name) not in snapshot.refusing
            and _has_room(
                channel, arc, carried.get(arc.switch_port, {}), snapshot.background.get(arc.switch_port, 0)
            )
        ]
        found += [
            f"{channel.name}: {fault}"
            for fault in chain(
                _switch_faults(network, channel, snapshot.installed[channel.name], snapshot.down),
                _member_faults(network, channel, snapshot, usable),
                _second_tree_faults(network, channel, snapshot),
            )
        ]
    return found


def _follow_packet(
    network: Network, channel: Channel, installed: Mapping[str, Forwarding], down: Collection[Link]
) -> Tree:
    """Finds the tree by itself, so that a fault in the controller's own `walk` cannot hide another."""
    stamps = {
        source.switch: installed[source.switch].stamp
        for source in channel.sources
        if source.switch in installed and installed[source.switch].accepts(source.port, None)
    }
    roots, reached = tuple(stamps), list(stamps)
    arc_into: dict[str, Arc] = {}
    for switch in reached:
        holds = dict(installed[switch].holds)
        for port in sorted(installed[switch].branches):
            arc = network.arcs.get((switch, port))
            if arc is None or arc.peer in stamps or network.link_at[arc.switch_port] in down:
                continue
            if arc.peer in installed and installed[arc.peer].accepts(arc.peer_port, stamps[switch]):
                arc_into[arc.peer] = arc.at_hold(holds[port]) if port in holds else arc
                stamps[arc.peer] = stamps[switch]
                reached.append(arc.peer)
    members = frozenset((switch, port) for switch in reached for port in installed[switch].members)
    return Tree(roots, arc_into, members)


def _has_room(channel: Channel, arc: Arc, rates: dict[str, int], background: int) -> bool:
    return channel.name in rates or channel.rate <= max(0, arc.reservable - sum(rates.values()) - background)


def _reservation_faults(
    network: Network, carried: Mapping[SwitchPort, dict[str, int]], reservations: Collection[Reservation]
) -> Iterator[str]:
    booked: defaultdict[SwitchPort, dict[str, int]] = defaultdict(dict)
    for each in reservations:
        booked[each.switch, each.port][each.channel] = each.rate
    for switch_port in sorted({*carried, *booked} & network.arcs.keys()):
        arc, rates = network.arcs[switch_port], carried.get(switch_port, {})
        link = f"link {arc.switch} > {arc.peer}"
        if booked[switch_port] != rates:
            yield f"{link} carries {sorted(rates)}, but is reserved for {sorted(booked[switch_port])}"
        if sum(rates.values()) > arc.reservable:
            yield f"{link} is overbooked, with {format_rate(sum(rates.values()))}"


def _switch_faults(
    network: Network, channel: Channel, installed: Mapping[str, Forwarding], down: Collection[Link]
) -> Iterator[str]:
    tree = _follow_packet(network, channel, installed, down)
    used = {arc.switch_port for arc in tree.arc_into.values()}
    load = tree.members_below()
    for switch, forwarding in installed.items():
        if len(forwarding.iifs) != 1:
            ports = sorted({port for port, _ in forwarding.iifs})
            yield f"{switch} must have one parent, but accepts the stream on ports {ports}"
        if switch not in tree.roots and switch not in tree.arc_into:
            yield f"{switch} has rules but no path from the source: a loop or a leftover"
            continue
        if not load[switch]:
            yield f"the branch to {switch} has no member"
        for port in sorted(forwarding.branches):
            if (switch, port) not in used:
                yield f"{switch} sends a copy out of port {port}, where nobody takes it"


def _second_tree_faults(network: Network, channel: Channel, snapshot: Snapshot) -> Iterator[str]:
    if not (installed := snapshot.second_trees.get(channel.name)):
        return
    if not channel.hitless:
        yield "it has a second tree, but is not hitless"
    for fault in _switch_faults(network, channel, installed, snapshot.down):
        yield f"on the second tree, {fault}"
    first = _follow_packet(network, channel, snapshot.installed[channel.name], snapshot.down)
    second = _follow_packet(network, channel, installed, snapshot.down)
    for switch in sorted({switch for switch, _ in second.members}):
        if (delay := second.delay_to(switch)) > channel.delay_bound:
            yield f"the second path to {switch} takes {format_delay(delay)}, over the bound"
        if first.root_of(switch) != second.root_of(switch):
            yield f"the two paths to {switch} start at different sources"
        one, other = first.path_to(switch), second.path_to(switch)
        for link in {network.link_at[arc.switch_port] for arc in one}:
            if not set(link.arcs).isdisjoint(other):
                yield f"both paths to {switch} use link {link}"
        for transit in sorted({arc.peer for arc in one[:-1]} & {arc.peer for arc in other}):
            yield f"both paths to {switch} cross {transit}"


def _member_faults(
    network: Network, channel: Channel, snapshot: Snapshot, usable: list[Arc]
) -> Iterator[str]:
    def name(member: SwitchPort) -> str:
        return network.host_at[member].name if member in network.host_at else f"{member[0]} port {member[1]}"

    members = snapshot.members[channel.name]
    tree = _follow_packet(network, channel, snapshot.installed[channel.name], snapshot.down)
    for member in sorted(tree.members):
        if member not in members:
            yield f"{name(member)} gets the stream but is not a member"
        if (delay := tree.delay_to(member[0])) > channel.delay_bound:
            yield f"{name(member)} is {format_delay(delay)} from the source, over the bound"
    if channel.variation_bound is not None:
        yield from _variation_faults(tree, channel.variation_bound)
    if channel.quorum is not None and len(tree.members) > channel.quorum:
        yield f"{len(tree.members)} members get the stream, but the quorum is {channel.quorum}"
    sending = {
        source.switch
        for source in channel.sources
        if source.switch not in snapshot.failed_switches
        and (channel.name, source.switch_port) not in snapshot.silent
        and (source.switch, channel.name) not in snapshot.refusing
    }
    for root in sorted(set(tree.roots) - sending):
        yield f"a tree starts at {root}, where no source is sending"
    if not sending or _may_refuse(channel) or len(tree.members) == channel.quorum:
        return
    import networkx as nx  # Slow to import, and `route` needs none of it.

    graph: nx.MultiDiGraph[str] = nx.MultiDiGraph()
    graph.add_nodes_from(sending)
    graph.add_weighted_edges_from((arc.switch, arc.peer, arc.delay) for arc in usable)
    in_reach = nx.multi_source_dijkstra_path_length(graph, sending, cutoff=channel.delay_bound)
    for member in sorted(members):
        if member not in tree.members and member[0] in in_reach:
            least = format_delay(int(in_reach[member[0]]))
            yield f"{name(member)} is not served, though a path of {least} exists"


def _may_refuse(channel: Channel) -> bool:
    """DCMR and MRDC as published, PIM, a set-up limit and a user's file may refuse a member with a path."""
    return (
        channel.protocol.lower().endswith(("dcmr", ".py"))
        or channel.protocol.startswith("pim-ssm")
        or channel.variation_bound is not None
        or channel.setup_limit is not None
    )


def _variation_faults(tree: Tree, bound: int) -> Iterator[str]:
    """Constraints (2) and (3) of the MRDC paper: one member at its latest, another at its earliest."""
    for arc in tree.arc_into.values():
        if arc.hold is None or arc.hold < 0 or (arc.hold and not arc.hold_step):
            yield f"link {arc.switch} > {arc.peer} is not at a level that it offers"
    paths = {switch: set(tree.path_to(switch)) for switch, _ in tree.members}
    for late, early in permutations(sorted(paths), 2):
        latest = sum(arc.delay for arc in paths[late] - paths[early])
        earliest = sum(arc.delay - arc.uncertainty for arc in paths[early] - paths[late])
        if latest - earliest > bound:
            yield f"{late} may be {format_delay(latest - earliest)} behind {early}, over the variation bound"
