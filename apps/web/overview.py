"""What the controller holds at one moment, for the web process. All of it is belief, not measurement."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

from controller.agents.fleet import Fleet
from controller.model.channel import Channel, Notice, Reservation, Standing
from controller.model.network import Endpoint
from controller.model.plan import Protection
from controller.model.walk import walk
from controller.protocols.registry import resolve


@dataclass(frozen=True)
class Crossing:
    """A channel's packets on one link."""

    end: Endpoint
    delay: int
    cost: float
    detour: bool
    after: int | None
    """The index of the crossing that brought them here."""


@dataclass(frozen=True)
class MemberView:
    end: Endpoint
    standing: Standing
    reason: str
    served_by: str
    reached: bool
    """The rules lead to it."""
    after: int | None
    protection: Protection | None


@dataclass(frozen=True)
class ChannelView:
    channel: Channel
    protocol: str
    crossings: tuple[Crossing, ...]
    detours: tuple[tuple[Endpoint, tuple[Endpoint, ...]], ...]
    """That stand by: the branch that each protects, and its links."""
    members: tuple[MemberView, ...]


@dataclass(frozen=True)
class Overview:
    channels: tuple[ChannelView, ...] = ()
    reservations: tuple[Reservation, ...] = ()
    background: tuple[tuple[Endpoint, int], ...] = ()
    switches_up: frozenset[str] = frozenset()
    ends_up: frozenset[Endpoint] = frozenset()
    messages: tuple[tuple[str, int], ...] = ()


def take_overview(fleet: Fleet, pause: Callable[[], None]) -> Overview:
    """`pause` lets the controller do its real work between one channel and the next."""
    wanting: defaultdict[str, set[Endpoint]] = defaultdict(set)
    for switch, agent in fleet.agents.items():
        for name, protocol in agent.protocols.items():
            wanting[name].update((switch, port) for port in protocol.wanting)
    ends_up = frozenset(arc.end for link in fleet.links_up for arc in link.arcs)
    views = []
    for name in list(fleet.channels):
        pause()
        if name in fleet.channels:
            views.append(_view(fleet, name, wanting[name], ends_up))
    return Overview(
        tuple(views),
        tuple(fleet.reservations()),
        tuple(fleet.background.items()),
        frozenset(fleet.agents),
        ends_up,
        tuple(fleet.messages.items()),
    )


def _view(fleet: Fleet, name: str, wanting: set[Endpoint], ends_up: Collection[Endpoint]) -> ChannelView:
    channel, guard = fleet.channels[name], fleet.shield.guards[name]
    notices = fleet.notices.latest.get(name, {})
    entries = guard.kept.get(guard.active, {}) if guard.frozen else guard.entries()
    walked = walk(fleet.network, channel, entries, ends_up.__contains__)
    reached = walked.members
    crossings = (Crossing(h.arc.end, h.arc.delay, h.arc.cost, h.on_detour, h.after) for h in walked.hops)
    protection = {each.member: each for each in fleet.shield.protection(name)}

    def members() -> Iterator[MemberView]:
        # A dead switch has no agent to remember its members.
        for end in sorted(wanting | {end for end in notices if end[0] not in fleet.agents}):
            notice = notices.get(end) or Notice(0, name, *end, Standing.WAITING)
            news = notice.standing, notice.reason, notice.served_by
            yield MemberView(end, *news, end in reached, reached.get(end), protection.get(end))

    detours = tuple((end, tuple(arc.end for arc in each.arcs)) for end, each in guard.detours.items())
    return ChannelView(channel, resolve(channel), tuple(crossings), detours, tuple(members()))
