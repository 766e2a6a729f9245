"""The events that go into an agent, and the effects that come out of it."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from qoscast.controller.agent.messages import Segment
from qoscast.controller.model.channel import Channel, MemberEvent
from qoscast.controller.model.network import Arc, SwitchPort
from qoscast.controller.model.tree import Forwarding, Tree, TreePosition


@dataclass(frozen=True)
class Open:
    """Asks the source for a tree to all these switches at once. This is the ACSP paper's `open`."""

    channel: str
    destinations: tuple[str, ...]


@dataclass(frozen=True)
class Close:
    """The channel is being deleted or changed, so the agent forgets all about it."""

    channel: str


@dataclass(frozen=True)
class MemberJoined:
    """A host on this port has joined the channel."""

    channel: str
    port: int
    invited: bool = False
    """The source already knows of this member, from an `Open`."""


@dataclass(frozen=True)
class MemberLeft:
    """The last host on this port has left the channel."""

    channel: str
    port: int


@dataclass(frozen=True)
class LinkUp:
    """A link to a neighbour has come up. Both of its ends are given the same session number."""

    arc: Arc
    round_trip: int
    session: int


@dataclass(frozen=True)
class LinkDown:
    """The link on this port has failed."""

    port: int


@dataclass(frozen=True)
class BackgroundChanged:
    """Traffic that belongs to no channel now takes this much of a link's bandwidth."""

    port: int
    rate: int


@dataclass(frozen=True)
class SourceChanged:
    """The source on this port has started or stopped sending."""

    channel: str
    port: int
    sending: bool


@dataclass(frozen=True)
class AdmissionChanged:
    """This switch or a neighbour has begun to refuse the channel's rules, or takes them again."""

    channel: str


@dataclass(frozen=True)
class Reserve:
    """Reserves or releases a link's bandwidth for packets that the agents' tree does not account for."""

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
    """Each child is given by its port, and the hold that its link adds."""
    members: tuple[SwitchPort, ...]
    """These are the members of the whole tree, not only of this switch."""
    stamp: int


@dataclass(frozen=True)
class ReplaceTree:
    """Gives this switch its part in a better tree, which replaces the old one while the agents are idle."""

    channel: str
    parent: int | None
    position: TreePosition | None
    children: tuple[tuple[int, int | None], ...]
    """Each port with its hold."""
    members: tuple[int, ...] = ()
    """The host ports that get the stream. Some may have been waiting for it."""


def tree_replacement(channel: str, old: Tree, new: Tree) -> Iterator[tuple[str, ReplaceTree]]:
    """Gives the event for each switch of either tree."""
    for switch in dict.fromkeys([*new.roots, *new.arc_into, *old.arc_into]):
        position = new.position_of(switch) if switch in new.roots or switch in new.arc_into else None
        members = tuple(sorted(port for home, port in new.members if home == switch))
        yield (
            switch,
            ReplaceTree(channel, new.parent_port(switch), position, new.children_of(switch), members),
        )


@dataclass(frozen=True)
class RoutesChanged:
    """The unicast routing tables have changed."""


class Received(NamedTuple):
    """A segment has arrived from the neighbour on this port."""

    port: int
    segment: Segment


class TimerFired(NamedTuple):
    """The delay of the `StartTimer` with this token has passed."""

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
    """Asks for a segment to be sent out of this port."""

    port: int
    segment: Segment


class StartTimer(NamedTuple):
    """Asks for a `TimerFired` with this token after the delay."""

    delay: int
    token: int


@dataclass(frozen=True)
class SetForwarding:
    """Says how this switch must now forward the channel. None means that it is off the tree."""

    channel: str
    forwarding: Forwarding | None


class MessageSent(NamedTuple):
    """Counts a message as the papers do: once, however often it is relayed or sent again."""

    channel: str
    name: str


@dataclass(frozen=True)
class UnackedChanged:
    """Says whether any of the channel's messages from this switch are still unacknowledged."""

    channel: str
    unacknowledged: bool


@dataclass(frozen=True)
class BandwidthChanged:
    """The free bandwidth of the link on this port has changed."""

    port: int


@dataclass(frozen=True)
class Fault:
    """Reports an exception in one channel's protocol. The other channels go on."""

    channel: str
    error: Exception


Effect = (
    BandwidthChanged | Fault | Send | UnackedChanged | StartTimer | SetForwarding | MessageSent | MemberEvent
)
