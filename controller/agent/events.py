"""All that goes into an agent (events) and all that comes out (effects)."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from qoscast.controller.agent.messages import Segment
from qoscast.controller.model.channel import Channel, MemberEvent
from qoscast.controller.model.network import Arc, SwitchPort
from qoscast.controller.model.tree import Forwarding, TreePosition


@dataclass(frozen=True)
class Open:
    """The paper's `open`: the source is asked for a tree to all these switches at once."""

    channel: str
    destinations: tuple[str, ...]


@dataclass(frozen=True)
class Close:
    """The channel is being deleted."""

    channel: str


@dataclass(frozen=True)
class MemberJoined:
    channel: str
    port: int
    invited: bool = False
    """The source already knows of this member, from an `Open`."""


@dataclass(frozen=True)
class MemberLeft:
    channel: str
    port: int


@dataclass(frozen=True)
class LinkUp:
    arc: Arc
    round_trip: int
    session: int


@dataclass(frozen=True)
class LinkDown:
    port: int


@dataclass(frozen=True)
class BackgroundChanged:
    port: int
    rate: int


@dataclass(frozen=True)
class SourceChanged:
    channel: str
    port: int
    sending: bool


@dataclass(frozen=True)
class AdmissionChanged:
    """This switch or a neighbour has begun to refuse the channel's rules, or takes them again."""

    channel: str


@dataclass(frozen=True)
class Reserve:
    """Hold or release a link's bandwidth for packets that the agents' tree does not account for."""

    port: int
    channel: Channel
    owner: Hashable
    reserved: bool


@dataclass(frozen=True)
class Adopt:
    """This switch is already on the tree, from before the controller started."""

    channel: str
    parent: int | None
    position: TreePosition
    children: tuple[tuple[int, int | None], ...]
    """Each port with its hold."""
    members: tuple[SwitchPort, ...]
    """Of the whole tree."""
    stamp: int


@dataclass(frozen=True)
class ReplaceTree:
    """This switch's part in a cheaper tree, which replaces the old one while nothing else is going on."""

    channel: str
    parent: int | None
    position: TreePosition | None
    children: tuple[int, ...]


@dataclass(frozen=True)
class RoutesChanged:
    pass


class Received(NamedTuple):
    port: int
    segment: Segment


class TimerFired(NamedTuple):
    token: int


Event = (
    Open
    | Close
    | MemberJoined
    | MemberLeft
    | LinkUp
    | LinkDown
    | SourceChanged
    | BackgroundChanged
    | AdmissionChanged
    | Reserve
    | Adopt
    | ReplaceTree
    | RoutesChanged
    | Received
    | TimerFired
)


class Send(NamedTuple):
    port: int
    segment: Segment


class StartTimer(NamedTuple):
    delay: int
    token: int


@dataclass(frozen=True)
class SetForwarding:
    channel: str
    forwarding: Forwarding | None


class MessageSent(NamedTuple):
    """One message, counted as the papers do: once, however often it is relayed or sent again."""

    channel: str
    name: str


@dataclass(frozen=True)
class UnackedChanged:
    """Whether any of the channel's letters from this switch are still unacknowledged."""

    channel: str
    unacknowledged: bool


@dataclass(frozen=True)
class BandwidthChanged:
    port: int


@dataclass(frozen=True)
class Fault:
    """A bug in one channel's handling. The other channels go on."""

    channel: str
    error: Exception


Effect = (
    BandwidthChanged | Fault | Send | UnackedChanged | StartTimer | SetForwarding | MessageSent | MemberEvent
)
