"""Runs a user's own protocol from one file. docs/extending.md describes what the file may use.

The file decides where branches go. Tree state, reservations, leaves, retries and protection stay with the
shared code, so a mistake in the file cannot cause a loop, a duplicate or a late member.
"""

import json
import runpy
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from qoscast.controller.agent.context import ChannelContext
from qoscast.controller.agent.messages import Message
from qoscast.controller.model.errors import InputError
from qoscast.controller.model.network import Arc
from qoscast.controller.model.units import MS, SECOND
from qoscast.controller.protocols.common.receiver_initiated import ReceiverInitiatedProtocol, Refuse
from qoscast.controller.protocols.common.tree_state import Offer

ATTEMPTS = 3
MEMORY_TIME = 10 * SECOND
MOST_MESSAGES = 5000
"""If one switch gets more than this within MEMORY_TIME, the messages are taken to be looping."""
MOST_BYTES = 100_000


@dataclass(frozen=True)
class UserMessage(Message):
    """This message belongs to a protocol that was loaded from a user's file."""

    kind: str
    data: str
    offer: Offer | None = None

    @property
    def label(self) -> str:
        return self.kind


@dataclass(frozen=True)
class Link:
    """Describes a link to a neighbour, as the user's functions see it."""

    peer: str
    delay_ms: float
    cost: float
    has_room: bool
    port: int = field(repr=False)


@dataclass(frozen=True)
class Received:
    """This is the message that the user's `on_message` gets. `link` is None if it was relayed here."""

    kind: str
    data: dict[str, Any]
    link: Link | None


class Switch:
    """The user's functions get this object, through which they see the network and send messages."""

    def __init__(self, protocol: "Custom") -> None:
        self._protocol, self._context, self._tree = protocol, protocol.context, protocol.tree
        self.name = self._context.name
        self.source = self._context.channel.source.switch
        self.delay_bound_ms = self._context.channel.delay_bound / MS
        self.memory: dict[Any, Any] = {}

    @property
    def delay_ms(self) -> float | None:
        return None if self._tree.position is None else self._tree.position.delay / MS

    @property
    def links(self) -> list[Link]:
        return [self._link(arc) for arc in self._context.arcs]

    @property
    def children(self) -> list[Link]:
        return [link for link in self.links if link.port in self._tree.children]

    def least_delay_ms(self, to: str) -> float:
        delay = self._context.rib.least_delay(to)
        return float("inf") if delay is None else delay / MS

    def next_hop(self, to: str, by: str = "delay") -> Link | None:
        if by not in ("delay", "cost"):
            raise ValueError(f"by is 'delay' or 'cost', not {by!r}")
        arc = self._context.rib.next_hop(to, "cost" if by == "cost" else "delay")
        return self._link(arc) if arc and self._is_up(arc.port) else None

    def send(self, link: Link, kind: str, /, **data: object) -> None:
        if self._is_up(link.port):
            self._context.send(link.port, UserMessage(str(kind), _encode(data)))

    def send_to(self, switch: str, kind: str, /, **data: object) -> None:
        self._context.send_to(switch, UserMessage(str(kind), _encode(data)))

    def extend(self, link: Link, kind: str, /, **data: object) -> bool:
        text, possible = _encode(data), self._tree.position is not None and self._context.admits(link.port)
        if possible:
            self._context.send(link.port, UserMessage(str(kind), text, self._tree.offer(link.port)))
        return possible

    def refuse(self, member: str, reason: str) -> None:
        self._context.send_to(member, Refuse(str(reason), self._context.rib.version))

    def after(self, ms: float, action: Callable[[], object]) -> None:
        timer = "own", self._context.serial()
        self._context.start_timer(timer, max(0, round(ms * MS)), lambda: self._protocol.run(action))

    def _is_up(self, port: int) -> bool:
        return self._context.session(port) is not None

    def _link(self, arc: Arc) -> Link:
        return Link(arc.peer, arc.delay / MS, arc.cost, self._context.admits(arc.port), arc.port)


def _encode(data: dict[str, object]) -> str:
    if len(text := json.dumps(data)) > MOST_BYTES:
        raise ValueError(f"a message holds at most {MOST_BYTES:,} bytes")
    return text


class Custom(ReceiverInitiatedProtocol):
    """Calls the user's `on_join` and `on_message`. `load_protocol` makes a subclass for each file."""

    file: ClassVar[Path]
    functions: ClassVar[dict[str, Any]]

    def __init__(self, context: ChannelContext) -> None:
        super().__init__(context)
        self._switch = Switch(self)
        self._calls = 0

    def ask(self) -> None:
        if self.attempts < ATTEMPTS:
            super().ask()
        else:
            reason = f"{self.file.name} built no branch in {ATTEMPTS} attempts"
            self.refused(Refuse(reason, self.context.rib.version))

    def ask_to_join(self) -> None:
        self.run(lambda: self.functions["on_join"](self._switch))

    def receive(self, port: int | None, message: Message) -> None:
        if not isinstance(message, UserMessage):
            super().receive(port, message)
            return
        if message.offer is not None and port is not None:
            if not self.tree.consider(port, message.offer, self.context.channel.delay_bound, None):
                self.decline_offer(port, message.offer)
                return
            self.served_by = self.file.stem
        link = next((each for each in self._switch.links if each.port == port), None)
        received = Received(message.kind, json.loads(message.data), link)
        self.run(lambda: self.functions["on_message"](self._switch, received))

    def run(self, action: Callable[[], object]) -> None:
        if not self.context.timer_is_running("memory"):
            self.context.start_timer("memory", MEMORY_TIME, lambda: None, housekeeping=True)
            self._calls = 0
        self._calls += 1
        try:
            if self._calls > MOST_MESSAGES:
                raise InputError(
                    f"{self.file}: {self.context.name} got over {MOST_MESSAGES:,} messages; they loop"
                )
            with _located_errors(self.file):
                action()
        finally:
            self.tree.prune()


@contextmanager
def _located_errors(file: Path) -> Iterator[None]:
    """Turns any error in the user's code into an InputError that names the file and the line."""
    try:
        yield
    except SyntaxError as error:
        raise InputError(f"{error.filename or file}:{error.lineno or 1}: {error.msg}") from None
    except (Exception, SystemExit) as error:
        lines = [
            each.lineno for each in traceback.extract_tb(error.__traceback__) if each.filename == str(file)
        ]
        location = f"{file}:{lines[-1]}" if lines else str(file)
        raise InputError(f"{location}: {type(error).__name__}: {error}") from None


def load_protocol(path: str) -> type[Custom]:
    file = Path(path)
    if not file.is_file():
        raise InputError(f"{file}: no such file")
    with _located_errors(file):
        functions = runpy.run_path(path)
    for name, arguments in ("on_join", "switch"), ("on_message", "switch, message"):
        if not callable(functions.get(name)):
            raise InputError(f"{file}: a protocol needs a function {name}({arguments})")
    return type(file.stem, (Custom,), {"file": file, "functions": functions})
