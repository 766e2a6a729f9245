"""A question that goes down the tree, and whose answers are merged on the way back up."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from qoscast.controller.agent.context import ChannelContext
from qoscast.controller.agent.messages import Message
from qoscast.controller.protocols.common.handover import stamp_period
from qoscast.controller.protocols.common.tree_state import TreeState

Key = tuple[str, int]


@dataclass(frozen=True)
class Query(Message):
    key: Key


@dataclass(frozen=True)
class Reply(Message):
    """As it stands, it says that the sender is no longer on the tree."""

    key: Key


A = TypeVar("A", bound=Reply)


@dataclass
class _Open(Generic[A]):
    awaited: set[int]
    done: Callable[[dict[int, A]], None]
    answers: dict[int, A] = field(default_factory=dict)


class Convergecast(Generic[A]):
    def __init__(self, context: ChannelContext, tree: TreeState, kind: type[A]) -> None:
        self._context, self._tree, self._kind = context, tree, kind
        self._open: dict[Key, _Open[A]] = {}

    def new_key(self) -> Key:
        return self._context.name, self._context.serial()

    def ask(self, question: Query, ports: Iterable[int], done: Callable[[dict[int, A]], None]) -> None:
        """`done` gets the answers of those that are still children."""
        convergecast = self._open[question.key] = _Open(set(ports), done)
        for port in sorted(convergecast.awaited):
            self._context.send(port, question)
        self._close_when_due(question.key)

    def pass_on(
        self, port: int, question: Query, ports: Iterable[int], merge: Callable[[dict[int, A]], A]
    ) -> None:
        """Answer the parent, once these children have answered."""
        session = self._context.session(port)

        def reply(answers: dict[int, A] | None) -> None:
            if self._context.session(port) == session:
                on_tree = port == self._tree.parent and self._tree.position is not None
                self._context.send(
                    port, merge(answers) if on_tree and answers is not None else Reply(question.key)
                )

        if port == self._tree.parent and question.key not in self._open:
            self.ask(question, ports, reply)
        else:
            reply(None)

    def receive(self, port: int, answer: Reply) -> None:
        if convergecast := self._open.get(answer.key):
            convergecast.awaited.discard(port)
            if isinstance(answer, self._kind):
                convergecast.answers[port] = answer
            self._close_when_due(answer.key)

    def link_down(self, port: int) -> None:
        for key in list(self._open):
            self.receive(port, Reply(key))

    def _close_when_due(self, key: Key) -> None:
        timer = "survey", key
        if self._open[key].awaited:
            # A running timer keeps this switch's state alive, should it leave the tree meanwhile.
            self._context.start_timer(timer, stamp_period(self._context), lambda: self._close_when_due(key))
            return
        self._context.cancel_timer(timer)
        convergecast = self._open.pop(key)
        convergecast.done(
            {port: answer for port, answer in convergecast.answers.items() if port in self._tree.children}
        )
