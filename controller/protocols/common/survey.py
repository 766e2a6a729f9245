"""A question that goes down the tree, and whose answers are merged on the way back up."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from controller.protocols.common.intake import stamp_period
from controller.protocols.common.tree_state import TreeState
from controller.station.messages import Message
from controller.station.station import Station

Key = tuple[str, int]


@dataclass(frozen=True)
class Question(Message):
    key: Key


@dataclass(frozen=True)
class Answer(Message):
    """As it stands, it says that the sender is no longer on the tree."""

    key: Key


A = TypeVar("A", bound=Answer)


@dataclass
class _Open(Generic[A]):
    awaited: set[int]
    done: Callable[[dict[int, A]], None]
    answers: dict[int, A] = field(default_factory=dict)


class Survey(Generic[A]):
    def __init__(self, station: Station, tree: TreeState, kind: type[A]) -> None:
        self._station, self._tree, self._kind = station, tree, kind
        self._open: dict[Key, _Open[A]] = {}

    def new_key(self) -> Key:
        return self._station.name, self._station.outbox.serial()

    def ask(self, question: Question, ports: Iterable[int], done: Callable[[dict[int, A]], None]) -> None:
        """`done` gets the answers of those that are still children."""
        survey = self._open[question.key] = _Open(set(ports), done)
        for port in sorted(survey.awaited):
            self._station.send(port, question)
        self._close_when_due(question.key)

    def pass_on(
        self, port: int, question: Question, ports: Iterable[int], merge: Callable[[dict[int, A]], A]
    ) -> None:
        """Answer the parent, once these children have answered."""
        session = self._station.session(port)

        def reply(answers: dict[int, A] | None) -> None:
            if self._station.session(port) == session:
                on_tree = port == self._tree.parent and self._tree.place is not None
                self._station.send(
                    port, merge(answers) if on_tree and answers is not None else Answer(question.key)
                )

        if port == self._tree.parent and question.key not in self._open:
            self.ask(question, ports, reply)
        else:
            reply(None)

    def receive(self, port: int, answer: Answer) -> None:
        if survey := self._open.get(answer.key):
            survey.awaited.discard(port)
            if isinstance(answer, self._kind):
                survey.answers[port] = answer
            self._close_when_due(answer.key)

    def link_down(self, port: int) -> None:
        for key in list(self._open):
            self.receive(port, Answer(key))

    def _close_when_due(self, key: Key) -> None:
        timer = "survey", key
        if self._open[key].awaited:
            # A running timer keeps this switch's state alive, should it leave the tree meanwhile.
            self._station.start_timer(timer, stamp_period(self._station), lambda: self._close_when_due(key))
            return
        self._station.cancel_timer(timer)
        survey = self._open.pop(key)
        survey.done({port: answer for port, answer in survey.answers.items() if port in self._tree.children})
