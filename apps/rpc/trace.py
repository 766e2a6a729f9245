"""Records what the agents do, for the dashboard's live view and replays.

While the agents work, only references to their events and effects are kept, in a bounded queue. They are
turned into `TraceEvent`s when the web process asks, so tracing costs the agents little time.
"""

import re
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass
from typing import Literal

from qoscast.controller.agent import events
from qoscast.controller.agent.messages import Envelope, Message, Segment
from qoscast.controller.control_plane import ControlPlane
from qoscast.controller.message_text import describe_message
from qoscast.controller.model.channel import Channel, MemberEvent
from qoscast.controller.model.network import Arc
from qoscast.controller.model.units import format_delay

MAX_STEPS = 50_000
STEPS_BETWEEN_PAUSES = 25
ITEMS_SHOWN, LONGEST_CONTENT = 8, 1000
DESCRIPTIONS_KEPT = 2000

Step = tuple[int, str, events.Event, list[events.Effect]]
Kind = Literal["join", "leave", "sent", "received", "branches", "link", "switch", "channel", "settings"]


@dataclass(frozen=True)
class TraceEvent:
    """One thing that an agent saw or did. Its `kind` decides which of the other fields are set."""

    time: int
    kind: Kind
    switch: str = ""
    port: int = 0
    channel: str = ""
    up: bool = True
    segment: tuple[int, int] = (0, 0)
    """A session and a number, which pair a message's sending with its arrival."""
    name: str = ""
    meaning: str = ""
    content: str = ""
    sentence: str = ""
    """What the sender says. It is empty if this switch only relays the message."""
    addressee: str | None = None
    ports: tuple[int, ...] = ()


@dataclass(frozen=True)
class EventBatch:
    """The answer to one poll by the web process: everything that happened since the poll before."""

    boot_id: str
    """This changes when the controller restarts."""
    network_revision: int
    recovering: bool
    trace_events: tuple[TraceEvent, ...]
    member_events: tuple[MemberEvent, ...]
    overflowed: bool


class TraceBuffer:
    """Collects the control plane's steps until the web process takes them."""

    def __init__(
        self,
        control_plane: ControlPlane,
        now: Callable[[], int],
        pause: Callable[[], None],
        old_events: int = 0,
    ) -> None:
        self._control_plane, self._now, self._pause = control_plane, now, pause
        self._steps: deque[Step | TraceEvent] = deque(maxlen=MAX_STEPS)
        self._switches: set[str] = set()
        self._channels: set[str] = set()
        self._member_events_taken = old_events
        self._open = False
        self._described: dict[int, tuple[Message, str]] = {}

    def take(self) -> tuple[tuple[TraceEvent, ...], tuple[MemberEvent, ...], bool]:
        """Returns the new trace events and member events, and whether the queue overflowed.

        Nothing is recorded until the first call.
        """
        if not self._open:
            self._begin()
        self._note_switches(self._now())
        steps, member_events = (
            list(self._steps),
            self._control_plane.member_events[self._member_events_taken :],
        )
        self._steps.clear()
        self._member_events_taken = len(self._control_plane.member_events)
        found: list[TraceEvent] = []
        for index, step in enumerate(_with_dropped_branches(steps), 1):
            found += (
                [step]
                if isinstance(step, TraceEvent)
                else _trace_events(*step, self._describe, self._sentence)
            )
            if index % STEPS_BETWEEN_PAUSES == 0:
                self._pause()
        return tuple(found), tuple(member_events), len(steps) == MAX_STEPS

    def _describe(self, message: Message) -> str:
        """The text is cached, because retransmissions come when the controller is already short of time."""
        if id(message) not in self._described:
            if len(self._described) >= DESCRIPTIONS_KEPT:
                self._described.clear()
            text = _in_words("", message)
            cut = "..." if len(text) > LONGEST_CONTENT else ""
            self._described[id(message)] = message, text[:LONGEST_CONTENT] + cut
        return self._described[id(message)][1]

    def _sentence(self, switch: str, port: int, envelope: Envelope) -> str:
        arc = self._control_plane.network.arcs.get((switch, port))
        if arc is None or envelope.hops > 1:
            return ""
        return describe_message(envelope.message, switch, envelope.to or arc.peer)

    def _begin(self) -> None:
        control_plane, now, self._open = self._control_plane, self._now(), True
        self._switches, self._channels = set(control_plane.agents), set(control_plane.channels)
        for name, versioned_tree in control_plane.protection.versioned_trees.items():
            for switch, forwarding in versioned_tree.forwarding.items():
                self._steps.append(
                    TraceEvent(now, "branches", switch, 0, name, ports=(*forwarding.branches,))
                )
        control_plane.step_watchers.append(self._on_step)
        # First in the list, so that a channel is added before the joins that other watchers make.
        control_plane.channel_watchers.insert(0, self._on_channel)

    def _on_step(self, now: int, switch: str, event: events.Event, effects: list[events.Effect]) -> None:
        if len(self._switches) != len(self._control_plane.agents):  # `take` catches other changes.
            self._note_switches(now)
        self._steps.append((now, switch, event, effects))

    def _on_channel(self, channel: Channel, added: bool) -> None:
        kind: Kind = "settings" if added and channel.name in self._channels else "channel"
        self._channels = set(self._control_plane.channels)
        self._steps.append(TraceEvent(self._now(), kind, channel=channel.name, up=added))

    def _note_switches(self, now: int) -> None:
        before, self._switches = self._switches, set(self._control_plane.agents)
        for switch in sorted(before ^ self._switches):
            self._steps.append(TraceEvent(now, "switch", switch, up=switch in self._switches))


def _with_dropped_branches(steps: list[Step | TraceEvent]) -> list[Step | TraceEvent]:
    """Adds an event for each switch that a change of its channel has left off the tree.

    A change closes the channel at every agent, which then drops its branches without saying so. Only the
    agents on the new tree say what they have.
    """
    changed = {step.channel for step in steps if isinstance(step, TraceEvent) and step.kind == "settings"}
    if not changed:
        return steps
    found, adopted = list[Step | TraceEvent](), set()
    for step in reversed(steps):
        match step:
            case (_, switch, events.Adopt(channel), _):
                adopted.add((channel, switch))
            case (now, switch, events.Close(channel), _) if channel in changed:
                if (channel, switch) not in adopted:
                    found.append(TraceEvent(now, "branches", switch, 0, channel))
                adopted.discard((channel, switch))
        found.append(step)
    return found[::-1]


def _trace_events(
    now: int,
    switch: str,
    event: events.Event,
    effects: list[events.Effect],
    describe: Callable[[Message], str],
    sentence: Callable[[str, int, Envelope], str],
) -> Iterator[TraceEvent]:
    match event:
        case events.MemberJoined():
            yield TraceEvent(now, "join", switch, event.port, event.channel)
        case events.MemberLeft():
            yield TraceEvent(now, "leave", switch, event.port, event.channel)
        case events.LinkUp():
            yield TraceEvent(now, "link", switch, event.arc.port)
        case events.LinkDown():
            yield TraceEvent(now, "link", switch, event.port, up=False)
        case events.Received(port, segment) if segment.envelope:
            yield TraceEvent(now, "received", switch, port, segment=(segment.session, segment.number))
    for effect in effects:
        match effect:
            case events.Send(port, Segment(envelope=envelope) as segment) if envelope and envelope.channel:
                yield TraceEvent(
                    now,
                    "sent",
                    switch,
                    port,
                    envelope.channel,
                    segment=(segment.session, segment.number),
                    name=envelope.message.label,
                    meaning=_meaning(envelope.message),
                    content=describe(envelope.message),
                    sentence=sentence(switch, port, envelope),
                    addressee=envelope.to,
                )
            case events.SetForwarding(channel, forwarding):
                ports = tuple(sorted(forwarding.branches)) if forwarding else ()
                yield TraceEvent(now, "branches", switch, 0, channel, ports=ports)


def _meaning(message: Message) -> str:
    """Returns the first paragraph of the class's docstring, unless `dataclass` generated that."""
    text = type(message).__doc__ or ""
    return "" if text.startswith(f"{type(message).__name__}(") else " ".join(text.split("\n\n")[0].split())


def _is_empty(value: object) -> bool:
    return value is None or value is False or value in ((), "")


def _in_words(name: str, value: object) -> str:
    if isinstance(value, Arc):
        return f"{value.switch}>{value.peer}"
    if is_dataclass(value):
        given = ((each.name, getattr(value, each.name)) for each in fields(value))
        text = ", ".join(f"{key} {_in_words(key, own)}" for key, own in given if not _is_empty(own))
        return f"({text})" if name else text
    if isinstance(value, tuple | frozenset):
        shown = [_in_words(name, each) for each in list(value)[:ITEMS_SHOWN]]
        return f"[{', '.join(shown + ['...'] * (len(value) > ITEMS_SHOWN))}]"
    if type(value) is int and re.search("delay|slowest|jitter", name):
        return format_delay(value)
    return f"{value:g}" if isinstance(value, float) else str(value)
