"""Runs a user's own protocol from one file. docs/extending.md describes what the file may use.

The file decides where branches go. Tree state, reservations, leaves, retries and protection stay with the
shared code, so a mistake in the file cannot cause a loop, a duplicate or a late member.
"""

import json
import runpy
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

from qoscast.controller.agent.context import ChannelContext
from qoscast.controller.agent.messages import Message
from qoscast.controller.model.channel import out_of_reach_reason
from qoscast.controller.model.errors import InputError
from qoscast.controller.model.network import Arc
from qoscast.controller.model.units import MS, SECOND, format_delay
from qoscast.controller.protocols.common.receiver_initiated import ReceiverInitiatedProtocol, Refuse
from qoscast.controller.protocols.common.tree_state import Detach, Leave, Offer
from qoscast.controller.protocols.parameters import parameter_values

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
    asker: str = ""
    """The switch whose last attempt led to this message. It is told why a branch was turned down."""

    @property
    def label(self) -> str:
        return self.kind


@dataclass(frozen=True)
class Decline(Detach):
    """The sender turns down the branch that the receiver offered."""

    reason: str


@dataclass(frozen=True)
class BranchFailed(Message):
    """Tells a member's switch why a branch that was meant for it was not built."""

    reason: str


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

    @cached_property
    def parameters(self) -> dict[str, Any]:
        return parameter_values(self._context.channel.parameters, self._protocol.functions.get("PARAMETERS"))

    @property
    def switches(self) -> list[str]:
        return self._context.rib.switches()

    @property
    def has_members(self) -> bool:
        return bool(self._protocol.joined_ports)

    @property
    def parent(self) -> Link | None:
        return self._protocol.link_at(self._tree.parent)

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
            self._context.send(link.port, self._message(kind, data))

    def send_to(self, switch: str, kind: str, /, **data: object) -> None:
        self._context.send_to(switch, self._message(kind, data))

    def extend(self, link: Link, kind: str, /, **data: object) -> bool:
        message = self._message(kind, data)
        if self._tree.position is None:
            reason = f"{self.name} is not on the tree, so it cannot extend it"
        elif not self._is_up(link.port):
            reason = f"link {self.name} > {link.peer} is down"
        elif not self._context.admits(link.port):
            reason = self._context.why_not_admitted(self._context.arc(link.port))
        else:
            self._context.send(link.port, replace(message, offer=self._tree.offer(link.port)))
            return True
        self._protocol.tell_asker(message.asker, reason)
        if "on_decline" in self._protocol.functions:
            self.after(0, lambda: self._protocol.functions["on_decline"](self, link, reason))
        return False

    def refuse(self, member: str, reason: str) -> None:
        self._context.send_to(member, Refuse(str(reason), self._context.rib.version))

    def after(self, ms: float, action: Callable[[], object]) -> None:
        timer, asker = ("own", self._context.serial()), self._protocol.asker
        self._context.start_timer(timer, max(0, round(ms * MS)), lambda: self._protocol.run(action, asker))

    def _message(self, kind: str, data: dict[str, object]) -> UserMessage:
        return UserMessage(str(kind), _encode(data), asker=self._protocol.asker)

    def _is_up(self, port: int) -> bool:
        return self._context.session(port) is not None

    def _link(self, arc: Arc) -> Link:
        return Link(arc.peer, arc.delay / MS, arc.cost, self._context.admits(arc.port), arc.port)


def _encode(data: dict[str, object]) -> str:
    if len(text := json.dumps(data)) > MOST_BYTES:
        raise ValueError(f"a message holds at most {MOST_BYTES:,} bytes")
    return text


class Custom(ReceiverInitiatedProtocol):
    """Calls the user's functions. `load_protocol` makes a subclass for each file."""

    file: ClassVar[Path]
    functions: ClassVar[dict[str, Any]]

    def __init__(self, context: ChannelContext) -> None:
        super().__init__(context)
        self._switch = Switch(self)
        self._calls = 0
        self._failure = ""
        self.asker = ""
        """While a user's function runs: the switch whose last attempt led to the call, if there is one."""

    @classmethod
    def check_parameters(cls, text: str) -> None:
        parameter_values(text, cls.functions.get("PARAMETERS"))

    def ask(self) -> None:
        if self.attempts < ATTEMPTS:
            super().ask()
            return
        channel = self.context.channel
        least = self.context.rib.least_delay_from(channel.source.switch)
        hopeless = least is None or least > channel.delay_bound
        cause = self._failure or (out_of_reach_reason(channel, least) if hopeless else "none was offered")
        reason = f"{self.file.name} built no branch in {ATTEMPTS} attempts: {cause}"
        self.refused(Refuse(reason, self.context.rib.version))

    def ask_to_join(self) -> None:
        # Reasons are sent only in the last attempt, so that they add few messages to the file's own.
        self._failure, asker = "", self.context.name if self.attempts == ATTEMPTS - 1 else ""
        self.run(lambda: self.functions["on_join"](self._switch), asker)

    def member_left(self, port: int) -> None:
        was_last = self.joined_ports == {port}
        self.joined_ports.discard(port)
        self.tree.members.discard(port)
        if was_last:
            self._call_if_defined("on_leave", None)
        super().member_left(port)

    def receive(self, port: int | None, message: Message) -> None:
        match message:
            case UserMessage():
                self._receive_user_message(port, message)
            case BranchFailed(reason):
                self._failure = self._failure or reason
            case Decline(offer, reason) if port is not None:
                self.tree.drop_child(port, offer)
                self._call_if_defined("on_decline", self.link_at(port), reason)
                self.tree.prune()
            case Leave(offer) if port is not None and self.tree.children.get(port) == offer:
                self.tree.drop_child(port, offer)
                self._call_if_defined("on_leave", self.link_at(port))
                self.tree.prune()
            case _:
                super().receive(port, message)

    def link_at(self, port: int | None) -> Link | None:
        return next((each for each in self._switch.links if each.port == port), None)

    def tell_asker(self, asker: str, reason: str) -> None:
        if asker:
            self.context.send_to(asker, BranchFailed(reason))

    def _receive_user_message(self, port: int | None, message: UserMessage) -> None:
        if (offer := message.offer) is not None and port is not None:
            if not self.tree.consider(port, offer, self.context.channel.delay_bound, None):
                reason = self._why_declined(offer)
                self.context.send(port, Decline(self.tree.decline(port, offer), reason))
                self.tell_asker(message.asker, reason)
                return
            self.served_by = self.file.stem
        received = Received(message.kind, json.loads(message.data), self.link_at(port))
        self.run(lambda: self.functions["on_message"](self._switch, received), message.asker)
        if offer is not None and self.tree.position is None:
            self.tell_asker(message.asker, f"the branch ended at {self.context.name}, which has no member")

    def _why_declined(self, offer: Offer) -> str:
        name, bound, position = self.context.name, self.context.channel.delay_bound, offer.position
        if position.delay > bound:
            path = " > ".join([*position.ancestors, name])
            return f"the branch {path} takes {format_delay(position.delay)}, bound is {format_delay(bound)}"
        if name in position.ancestors:
            return f"the branch would make a loop at {name}"
        return self.context.rule_refusal or f"the branch to {name} belongs to an older tree"

    def _call_if_defined(self, function: str, *arguments: object) -> None:
        if function in self.functions:
            self.run(lambda: self.functions[function](self._switch, *arguments))

    def run(self, action: Callable[[], object], asker: str = "") -> None:
        self.asker = asker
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
    if not isinstance(functions.get("PARAMETERS", {}), dict):
        raise InputError(f"{file}: PARAMETERS must be a dict of names and default values")
    return type(file.stem, (Custom,), {"file": file, "functions": functions})
