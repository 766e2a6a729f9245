"""Follows one packet through one version of a channel's entries, detours included."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.mfib import NO_ENTRY, ON_TREE, SECOND_TREE, Merge, VersionEntry
from qoscast.controller.model.network import Arc, Link, Network, SwitchPort
from qoscast.controller.model.tree import Forwarding, Tree


class Hop(NamedTuple):
    """One copy of the packet on one link."""

    arc: Arc
    label: int
    after: int | None
    """The index of the hop that brought the copy here, or None at a source."""

    @property
    def on_detour(self) -> bool:
        return self.label not in (ON_TREE, SECOND_TREE)

    @property
    def on_second_tree(self) -> bool:
        return self.label == SECOND_TREE


@dataclass(frozen=True)
class Route:
    """The hops from a source to one member."""

    hops: tuple[Hop, ...]
    switches: tuple[str, ...]

    @property
    def delay(self) -> int:
        return sum(hop.arc.delay for hop in self.hops)

    @property
    def on_detour(self) -> bool:
        """Whether it leaves the tree, for a detour or for the second tree."""
        return any(hop.label != ON_TREE for hop in self.hops)

    @property
    def on_second_tree(self) -> bool:
        return any(hop.on_second_tree for hop in self.hops)

    @property
    def switch_ports(self) -> list[SwitchPort]:
        return [hop.arc.switch_port for hop in self.hops]


@dataclass(frozen=True)
class Walk:
    """Every link that one packet crossed, and every switch and member that it reached."""

    hops: list[Hop] = field(default_factory=list)
    members: dict[SwitchPort, int | None] = field(default_factory=dict)
    """The index of the last hop to each member that got the packet. Of two copies, the better one counts."""
    second_members: set[SwitchPort] = field(default_factory=set)
    """The members that got a copy from the second tree."""
    merges: dict[str, Merge] = field(default_factory=dict)
    """The switches that took the packet as part of the tree, and did not just pass it along a detour."""
    stamps: dict[str, int | None] = field(default_factory=dict)
    """The stamp that the packet had at each of those."""
    arrivals: dict[str, int | None] = field(default_factory=dict)
    """The index of the last hop to each of those."""
    dead_ends: list[SwitchPort] = field(default_factory=list)
    """The ports where a copy was lost, because their links are down."""

    def route(self, member: SwitchPort) -> Route | None:
        return self.route_after(self.members[member], member[0]) if member in self.members else None

    def route_after(self, index: int | None, switch: str) -> Route:
        """Gives the route that ends with this hop, at this switch."""
        hops: list[Hop] = []
        while index is not None:
            hops.insert(0, self.hops[index])
            index = hops[0].after
        return Route(tuple(hops), (*(hop.arc.switch for hop in hops), switch))

    def uses_protection(self) -> bool:
        """Whether any member depends on a detour or on its second path."""
        return any(self.route_after(last, switch).on_detour for (switch, _), last in self.members.items())

    def second_tree(self) -> Tree:
        arc_into = {hop.arc.peer: hop.arc for hop in self.hops if hop.on_second_tree}
        roots = tuple(switch for switch, hop in self.arrivals.items() if hop is None)
        return Tree(roots, arc_into, frozenset(self.second_members))

    def copies(self) -> Counter[SwitchPort]:
        return Counter(hop.arc.switch_port for hop in self.hops)


def walk(
    network: Network,
    channel: Channel,
    entries: Mapping[str, VersionEntry],
    is_up: Callable[[SwitchPort], bool],
    silent: Collection[tuple[str, SwitchPort]] = (),
) -> Walk:
    """The packet starts at each source that is not in `silent`."""
    found, seen = Walk(), set()
    arrivals: list[tuple[SwitchPort, int, int | None, int | None]] = []
    for source in channel.sources:
        root = entries.get(source.switch, NO_ENTRY).forwarding
        if root is not None and (channel.name, source.switch_port) not in silent:
            arrivals.append((source.switch_port, ON_TREE, root.stamp, None))

    def rank(last_hop: int | None) -> tuple[bool, bool, int]:
        route = found.route_after(last_hop, "")
        return route.delay > channel.delay_bound, route.on_detour, route.delay

    for arrival, label, stamp, after in arrivals:
        switch = arrival[0]
        entry = entries.get(switch, NO_ENTRY)
        merge, outputs = entry.forward(arrival, label, stamp, is_up)
        if entry.forwarding and merge is not Merge.NONE:
            if found.merges.get(switch) is not Merge.ALL:
                found.merges[switch], found.stamps[switch], found.arrivals[switch] = merge, stamp, after
            for port in entry.forwarding.members:
                if (switch, port) not in found.members or rank(after) < rank(found.members[switch, port]):
                    found.members[switch, port] = after
                if label == SECOND_TREE:
                    found.second_members.add((switch, port))
        for port, next_label, hold in outputs:
            switch_port = switch, port
            if switch_port not in network.arcs or not is_up(switch_port):
                found.dead_ends.append(switch_port)
            elif (switch_port, next_label, stamp) not in seen:
                seen.add((switch_port, next_label, stamp))
                arc = network.arcs[switch_port]
                if hold is not None:
                    arc = arc.at_hold(hold)
                arrivals.append((arc.peer_switch_port, next_label, stamp, len(found.hops)))
                found.hops.append(Hop(arc, next_label, after))
    return found


def trace(
    network: Network, channel: Channel, installed: Mapping[str, Forwarding], down: Collection[Link] = ()
) -> Tree:
    """Gives the tree that packets follow through this forwarding, without detours."""
    entries = {switch: VersionEntry(forwarding) for switch, forwarding in installed.items()}
    found = walk(network, channel, entries, lambda port: not down or network.link_at[port] not in down)
    roots = tuple(switch for switch, hop in found.arrivals.items() if hop is None)
    arc_into = {switch: found.hops[hop].arc for switch, hop in found.arrivals.items() if hop is not None}
    return Tree(roots, arc_into, frozenset(found.members))
