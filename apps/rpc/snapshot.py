"""The controller's state at one moment, for the web process. None of it is measured from packets."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

from qoscast.controller.control_plane import ControlPlane
from qoscast.controller.model.channel import Channel, MemberEvent, MemberState, Reservation
from qoscast.controller.model.mfib import Protection
from qoscast.controller.model.network import SwitchPort
from qoscast.controller.model.walk import walk
from qoscast.controller.protocols.registry import resolve


@dataclass(frozen=True)
class HopView:
    """One link that a channel's packets cross."""

    switch_port: SwitchPort
    delay: int
    cost: float
    detour: bool
    after: int | None
    """The index of the hop before this one, or None at a source."""
    second_tree: bool


@dataclass(frozen=True)
class MemberView:
    """One member of a channel, with its state and the last hop on its path."""

    switch_port: SwitchPort
    state: MemberState
    reason: str
    served_by: str
    reached: bool
    """The channel's rules lead to this member."""
    after: int | None
    protection: Protection | None
    second_after: int | None = None
    """The last hop on its second path, if the second tree leads to it."""


@dataclass(frozen=True)
class ChannelView:
    """One channel with its trees, its detours and its members."""

    channel: Channel
    protocol: str
    hops: tuple[HopView, ...]
    detours: tuple[tuple[SwitchPort, tuple[SwitchPort, ...]], ...]
    """For each detour that is not in use, the branch that it protects and the links that it takes."""
    members: tuple[MemberView, ...]


@dataclass(frozen=True)
class StateSnapshot:
    """All channels, reservations, switches and ports at one moment."""

    channels: tuple[ChannelView, ...] = ()
    reservations: tuple[Reservation, ...] = ()
    background: tuple[tuple[SwitchPort, int], ...] = ()
    switches_up: frozenset[str] = frozenset()
    ports_up: frozenset[SwitchPort] = frozenset()
    messages: tuple[tuple[str, int], ...] = ()


def take_snapshot(control_plane: ControlPlane, pause: Callable[[], None]) -> StateSnapshot:
    """`pause` lets the controller do its real work between one channel and the next."""
    joined_ports: defaultdict[str, set[SwitchPort]] = defaultdict(set)
    for switch, agent in control_plane.agents.items():
        for name, protocol in agent.protocols.items():
            joined_ports[name].update((switch, port) for port in protocol.joined_ports)
    ports_up = frozenset(arc.switch_port for link in control_plane.links_up for arc in link.arcs)
    views = []
    for name in list(control_plane.channels):
        pause()
        if name in control_plane.channels:
            views.append(_view(control_plane, name, joined_ports[name], ports_up))
    return StateSnapshot(
        tuple(views),
        tuple(control_plane.reservations()),
        tuple(control_plane.background.items()),
        frozenset(control_plane.agents),
        ports_up,
        tuple(control_plane.messages.items()),
    )


def _view(
    control_plane: ControlPlane, name: str, joined_ports: set[SwitchPort], ports_up: Collection[SwitchPort]
) -> ChannelView:
    channel, versioned_tree = control_plane.channels[name], control_plane.protection.versioned_trees[name]
    member_events = control_plane.member_events.latest.get(name, {})
    entries = (
        versioned_tree.retained.get(versioned_tree.active, {})
        if versioned_tree.frozen
        else versioned_tree.entries()
    )
    walked = walk(control_plane.network, channel, entries, ports_up.__contains__)
    reached = walked.members
    hops = (
        HopView(h.arc.switch_port, h.arc.delay, h.arc.cost, h.on_detour, h.after, h.on_second_tree)
        for h in walked.hops
    )
    second_hop_into = {hop.arc.peer: index for index, hop in enumerate(walked.hops) if hop.on_second_tree}
    protection = {each.member: each for each in control_plane.protection.levels(name)}

    def members() -> Iterator[MemberView]:
        # A dead switch has no agent to remember its members.
        for switch_port in sorted(
            joined_ports
            | {switch_port for switch_port in member_events if switch_port[0] not in control_plane.agents}
        ):
            member_event = member_events.get(switch_port) or MemberEvent(
                0, name, *switch_port, MemberState.WAITING
            )
            status = member_event.state, member_event.reason, member_event.served_by
            yield MemberView(
                switch_port,
                *status,
                switch_port in reached,
                reached.get(switch_port),
                protection.get(switch_port),
                second_hop_into.get(switch_port[0]) if switch_port in walked.second_members else None,
            )

    detours = tuple(
        (switch_port, tuple(arc.switch_port for arc in each.arcs))
        for switch_port, each in versioned_tree.detours.items()
    )
    return ChannelView(channel, resolve(channel), tuple(hops), detours, tuple(members()))
