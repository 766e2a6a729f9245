"""What the agents have done since the web process last asked.

While they work it only keeps references, in a bounded queue. They are put into words when asked for.
"""

import re
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass
from typing import Literal

from controller.agents.fleet import Fleet
from controller.model.channel import Channel, Notice
from controller.model.network import Arc
from controller.model.units import format_delay
from controller.station import events
from controller.station.messages import Frame, Message

MAX_STEPS = 50_000
STEPS_BETWEEN_PAUSES = 25
ITEMS_SHOWN, LONGEST_CONTENT = 8, 1000
DESCRIPTIONS_KEPT = 2000

Step = tuple[int, str, events.Event, list[events.Effect]]
Kind = Literal["join", "leave", "sent", "received", "branches", "link", "switch", "channel"]


@dataclass(frozen=True)
class Happening:
    time: int
    kind: Kind
    switch: str = ""
    port: int = 0
    channel: str = ""
    up: bool = True
    frame: tuple[int, int] = (0, 0)
    """A session and a number, which pair a message's sending with its arrival."""
    name: str = ""
    meaning: str = ""
    content: str = ""
    addressee: str | None = None
    ports: tuple[int, ...] = ()


@dataclass(frozen=True)
class Feed:
    life: str
    """Differs after a restart."""
    network_revision: int
    recovering: bool
    happenings: tuple[Happening, ...]
    notices: tuple[Notice, ...]
    overflowed: bool


class Journal:
    def __init__(self, fleet: Fleet, now: Callable[[], int], pause: Callable[[], None]) -> None:
        self._fleet, self._now, self._pause = fleet, now, pause
        self._steps: deque[Step | Happening] = deque(maxlen=MAX_STEPS)
        self._switches: set[str] = set()
        self._notices_taken = 0
        self._open = False
        self._described: dict[int, tuple[Message, str]] = {}

    def take(self) -> tuple[tuple[Happening, ...], tuple[Notice, ...], bool]:
        """The news, and whether some has been lost. Nothing is recorded until the first call."""
        if not self._open:
            self._begin()
        self._note_switches(self._now())
        steps, notices = list(self._steps), self._fleet.notices[self._notices_taken :]
        self._steps.clear()
        self._notices_taken = len(self._fleet.notices)
        found: list[Happening] = []
        for index, step in enumerate(steps, 1):
            found += [step] if isinstance(step, Happening) else _happenings(*step, self._describe)
            if index % STEPS_BETWEEN_PAUSES == 0:
                self._pause()
        return tuple(found), tuple(notices), len(steps) == MAX_STEPS

    def _describe(self, message: Message) -> str:
        """Once for all its repeats, which come when the controller is short of time already."""
        if id(message) not in self._described:
            if len(self._described) >= DESCRIPTIONS_KEPT:
                self._described.clear()
            text = _in_words("", message)
            cut = "..." if len(text) > LONGEST_CONTENT else ""
            self._described[id(message)] = message, text[:LONGEST_CONTENT] + cut
        return self._described[id(message)][1]

    def _begin(self) -> None:
        fleet, now, self._open = self._fleet, self._now(), True
        self._switches = set(fleet.agents)
        for name, guard in fleet.shield.guards.items():
            for switch, forwarding in guard.forwarding.items():
                self._steps.append(Happening(now, "branches", switch, 0, name, ports=(*forwarding.branches,)))
        fleet.step_watchers.append(self._on_step)
        fleet.channel_watchers.insert(0, self._on_channel)  # Before the joins that others then make.

    def _on_step(self, now: int, switch: str, event: events.Event, effects: list[events.Effect]) -> None:
        if len(self._switches) != len(self._fleet.agents):  # `take` notices what this misses.
            self._note_switches(now)
        self._steps.append((now, switch, event, effects))

    def _on_channel(self, channel: Channel, added: bool) -> None:
        self._steps.append(Happening(self._now(), "channel", channel=channel.name, up=added))

    def _note_switches(self, now: int) -> None:
        before, self._switches = self._switches, set(self._fleet.agents)
        for switch in sorted(before ^ self._switches):
            self._steps.append(Happening(now, "switch", switch, up=switch in self._switches))


def _happenings(
    now: int,
    switch: str,
    event: events.Event,
    effects: list[events.Effect],
    describe: Callable[[Message], str],
) -> Iterator[Happening]:
    match event:
        case events.MemberJoined():
            yield Happening(now, "join", switch, event.port, event.channel)
        case events.MemberLeft():
            yield Happening(now, "leave", switch, event.port, event.channel)
        case events.LinkUp():
            yield Happening(now, "link", switch, event.arc.port)
        case events.LinkDown():
            yield Happening(now, "link", switch, event.port, up=False)
        case events.Received(port, frame) if frame.letter:
            yield Happening(now, "received", switch, port, frame=(frame.session, frame.number))
    for effect in effects:
        match effect:
            case events.Send(port, Frame(letter=letter) as frame) if letter and letter.channel:
                yield Happening(
                    now,
                    "sent",
                    switch,
                    port,
                    letter.channel,
                    frame=(frame.session, frame.number),
                    name=letter.message.label,
                    meaning=_meaning(letter.message),
                    content=describe(letter.message),
                    addressee=letter.to,
                )
            case events.SetForwarding(channel, forwarding):
                ports = tuple(sorted(forwarding.branches)) if forwarding else ()
                yield Happening(now, "branches", switch, 0, channel, ports=ports)


def _meaning(message: Message) -> str:
    """From its class's docstring. A dataclass without one gets its signature instead."""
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
