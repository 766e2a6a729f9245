"""The version of a tree that carries a channel's packets while the agents build the next one.

It starts as a copy of what the switches hold, and changes in two ways only.

Failed links are taken out, and their detours are forced on. Otherwise a switch would go back to a link as
soon as that returns, although the switch behind it may have come back empty.

It is extended to members that it does not reach, since they must not wait for the switchover. A switch that
gets no packets in this version takes its forwarding from the agents' tree, step by step as they build it. So
such a member gets its stream as soon as it would without protection.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Protocol

from qoscast.controller.model.channel import Channel, MemberEvent, MemberState
from qoscast.controller.model.mfib import NO_ENTRY, Merge, VersionEntry
from qoscast.controller.model.network import Network, SwitchPort
from qoscast.controller.model.tree import Forwarding
from qoscast.controller.model.walk import Hop, Route, Walk, walk
from qoscast.controller.protocols.common.handover import TIMING_MARGIN, only_from


class LinkState(Protocol):
    """What the controller knows of the network."""

    network: Network
    silent_sources: set[tuple[str, SwitchPort]]

    def is_up(self, switch_port: SwitchPort) -> bool: ...


class FrozenTree:
    """The entries of the version that is in use, and the way that packets take through them."""

    def __init__(
        self, channel: Channel, entries: Mapping[str, VersionEntry], links: LinkState, now: int
    ) -> None:
        self.entries = dict(entries)
        self.walk = Walk()
        self.extended = False
        self.cut_off: set[SwitchPort] = set()
        """The members that a failure has hit. Only they may be given a route that is over the bound."""
        self._channel, self._links, self._frozen_at = channel, links, now
        self._base = dict(entries)
        """The entries without the extension."""
        self.base_walk = Walk()
        self._routes: dict[SwitchPort, Route] = {}
        """The last route of each member that the extension delivers to, or that has just been cut off."""
        self._ended: dict[SwitchPort, Route] = {}
        """The last route of each member whose route has ended."""
        self._newest_seen: dict[SwitchPort, int] = {}
        """For members whose route has ended: no packet that they have had was sent after this time."""
        self._cut_ways: dict[str, list[tuple[int, int]]] = {}
        """For each switch: the delay of each way to it that a failure has cut, and its last arrival."""
        self._rerouted: set[SwitchPort] = set()
        """The members that have had packets by another route than their agents know of."""
        self._may_extend = self._agents_prevent_repeats = True

    def keep_extension(self, now: int) -> None:
        """Freezes the extension too, because the agents' tree that it follows is about to be replaced.

        To follow the new tree would lose the packets that are on their way along the old one.
        """
        if self.extended:
            self._base, self.extended = dict(self.entries), False
            self.remove_failed_links(now)

    def stop_extending(self) -> None:
        """Leaves the members that are not reached to the next version, unless a failure cuts one off."""
        self._may_extend = self._agents_prevent_repeats = False

    def reaches(self, member: SwitchPort) -> bool:
        """Whether the member gets packets without the extension."""
        return member in self.base_walk.members

    def assume_rerouted(self, members: Collection[SwitchPort]) -> None:
        """These members may have had packets until now, by routes that their new agents know nothing of."""
        self._rerouted.update(members)

    def forget(self, switch: str) -> None:
        self._base.pop(switch, None)
        self.entries.pop(switch, None)

    def remove_failed_links(self, now: int) -> None:
        is_up = self._links.is_up
        for switch, hop in self.base_walk.arrivals.items():
            way = self.base_walk.route_after(hop, switch)
            if passed := self._hops_to_last_cut(way):
                last_arrival = now + sum(each.arc.delay for each in way.hops[passed:])
                self._cut_ways.setdefault(switch, []).append((way.delay, last_arrival))
        dead = [
            (switch, port)
            for switch, entry in self._base.items()
            for port in (entry.forwarding.branches if entry.forwarding else ())
            if not is_up((switch, port))
        ]
        while True:
            for switch, port in dead:
                self._base[switch] = self._base[switch].without(port)
            self.base_walk = self._walk(self._base)
            if not (dead := self.base_walk.dead_ends):
                break
        self._shut_bypassed_inputs()
        if not self.extended:
            self.entries, self.walk = dict(self._base), self.base_walk

    def note_loss(self, member: SwitchPort, route: Route, believed: MemberEvent | None, now: int) -> None:
        """A failure has cut the member's route. Packets that had passed the failure still arrive."""
        self._newest_seen[member] = now - _least_delay(route.hops[: self._hops_to_last_cut(route)])
        self._routes[member] = route
        self.cut_off.add(member)
        self._may_extend = True
        if not _is_planned(route, believed):
            self._rerouted.add(member)

    def extend(
        self,
        forwarding: Mapping[str, Forwarding],
        believed: Mapping[SwitchPort, MemberEvent],
        has_room: Callable[[SwitchPort, int], bool],
        now: int,
    ) -> int | None:
        """Follows the agents' forwarding. Gives the time until it must be called again.

        `believed` is their last word on each member. `has_room` says whether a link can take that many copies
        of the stream.
        """
        if not self._may_extend:
            return None
        self.extended = True
        self._drop_unreached_switches()
        self._stop_handovers()
        full: set[SwitchPort] = set()
        while True:
            self.entries = self._extended(forwarding, full, withheld=())
            self.walk = self._walk(self.entries)
            crowded = {
                switch_port
                for switch_port, copies in self.walk.copies().items()
                if not has_room(switch_port, copies)
            }
            if crowded <= full:
                break
            full |= crowded
        members = {(switch, port) for switch, own in forwarding.items() for port in own.members}
        members -= self.base_walk.members.keys()
        for member in self._routes.keys() - members:
            self._end_route(member, now)
        waits = [
            wait for member in sorted(members) if (wait := self._admit(member, believed.get(member), now))
        ]
        if withheld := members - self._routes.keys():
            self.entries = self._extended(forwarding, full, withheld)
            self.walk = self._walk(self.entries)
        return min(waits, default=None)

    def _walk(self, entries: Mapping[str, VersionEntry]) -> Walk:
        links = self._links
        return walk(links.network, self._channel, entries, links.is_up, links.silent_sources)

    def _shut_bypassed_inputs(self) -> None:
        """After two failures, one detour may leave by the port that another arrives by.

        OpenFlow sends a packet back only if asked to, so the entry must show that its parent is bypassed.
        """
        hops = self.base_walk.hops
        by_parent = {hop.arc.peer for hop in hops if not hop.on_detour}
        for switch in {hop.arc.peer for hop in hops} - by_parent:
            entry = self._base.get(switch, NO_ENTRY)
            own = entry.forwarding
            if own and own.stamp is None and any(each.forced for each in entry.backups):
                self._base[switch] = replace(entry, forwarding=replace(own, iifs=frozenset()))

    def _drop_unreached_switches(self) -> None:
        """They go on passing detours through, but no detour may feed them beside the extension."""
        for switch, entry in self._base.items():
            if entry.forwarding is not None and switch not in self.base_walk.merges:
                tunnels = (replace(each, merge=Merge.NONE) for each in entry.tunnels if each.outputs)
                self._base[switch] = VersionEntry(tunnels=tuple(tunnels))

    def _stop_handovers(self) -> None:
        """The extension follows the agents' stamp, which would go on past what the frozen entries expect."""
        for switch, entry in self._base.items():
            if (own := entry.forwarding) and len(own.iifs) > 1:
                stamp = self.base_walk.stamps[switch]
                parent = next((port for port, _ in own.iifs if own.accepts(port, stamp)), None)
                inputs = frozenset() if parent is None else only_from(parent)
                self._base[switch] = replace(entry, forwarding=replace(own, iifs=inputs))

    def _extended(
        self,
        forwarding: Mapping[str, Forwarding],
        full: Collection[SwitchPort],
        withheld: Collection[SwitchPort],
    ) -> dict[str, VersionEntry]:
        entries, reached, arcs = dict(self._base), self.base_walk.merges, self._links.network.arcs
        for switch, own in forwarding.items():
            branches = frozenset(
                port
                for port in own.branches
                if (switch, port) not in full and arcs[switch, port].peer not in reached
            )
            members = frozenset(port for port in own.members if (switch, port) not in withheld)
            holds = frozenset(each for each in own.holds if each[0] in branches)
            added, entry = Forwarding(own.iifs, branches, members, own.stamp, holds), entries.get(switch)
            if entry is not None and switch in reached:
                entries[switch] = _with_branches(entry, reached[switch], added)
            else:
                entries[switch] = VersionEntry(added, tunnels=(entry or NO_ENTRY).tunnels)
        return entries

    def _admit(self, member: SwitchPort, believed: MemberEvent | None, now: int) -> int:
        """Notes the member's route if it may have packets by that now. Gives the time that it must wait."""
        route, before = self.walk.route(member), self._routes.get(member)
        if route is None:
            return 0
        planned = self._agents_prevent_repeats and _is_planned(route, believed)
        # Going from a working route to a quicker one cannot repeat a packet.
        if before is None or member in self._newest_seen or route.delay > before.delay:
            self._end_route(member, now)
            if route.delay > self._channel.delay_bound and member not in self.cut_off:
                return 0
            wait = (
                self._last_repeat(route, self._newest_seen.get(member, self._frozen_at)) + TIMING_MARGIN - now
            )
            resumes = member in self._ended and self._ended[member].switch_ports == route.switch_ports
            # The agents keep repeated packets away themselves, but only on routes that they know.
            may_repeat = wait > 0 and not resumes and (member in self._rerouted or not planned)
            if may_repeat and not self._channel.hitless:  # Its hosts drop what they have had.
                return wait
        self._routes[member] = route
        self._newest_seen.pop(member, None)
        if planned:
            self._rerouted.discard(member)
        else:
            self._rerouted.add(member)
        return 0

    def _last_repeat(self, route: Route, sent: int) -> int:
        """Gives the last time at which this route can bring a packet that was sent no later than `sent`.

        Such a packet may still be on a slower way to a switch of the route, and go on from there.
        """
        time = sent
        for hop in route.hops:
            for delay, last_arrival in self._cut_ways.get(hop.arc.switch, ()):
                time = max(time, min(sent + delay, last_arrival))
            time += hop.arc.delay
        return time

    def _hops_to_last_cut(self, route: Route) -> int:
        is_up = self._links.is_up
        return max((n for n, hop in enumerate(route.hops, 1) if not is_up(hop.arc.switch_port)), default=0)

    def _end_route(self, member: SwitchPort, now: int) -> None:
        if (route := self._routes.pop(member, None)) is not None:
            self._ended[member] = route
            self._newest_seen.setdefault(member, now)


def _is_planned(route: Route, believed: MemberEvent | None) -> bool:
    if believed is None or believed.state is not MemberState.SERVED or route.on_detour:
        return False
    return (believed.path, believed.delay) == (route.switches, route.delay)


def _least_delay(hops: tuple[Hop, ...]) -> int:
    return sum(hop.arc.delay - hop.arc.jitter for hop in hops)


def _with_branches(entry: VersionEntry, merge: Merge, added: Forwarding) -> VersionEntry:
    """The entry of a switch that gets the stream, with more branches and members."""
    own = entry.forwarding
    assert own is not None
    if merge is Merge.MEMBERS and added.branches:
        # A detour goes round this switch, so its old children get their copies without it.
        own = Forwarding(frozenset(), frozenset(), own.members)
        tunnels = (replace(t, merge=Merge.ALL) if t.merge is Merge.MEMBERS else t for t in entry.tunnels)
        entry = VersionEntry(own, tunnels=tuple(tunnels))
    stamp = own.stamp if own.stamp is None or added.stamp is None else added.stamp
    holds = own.holds | {each for each in added.holds if each[0] not in own.branches}
    own = Forwarding(own.iifs, own.branches | added.branches, own.members | added.members, stamp, holds)
    return replace(entry, forwarding=own)
