"""Finds the least-delay path that has room. It is the last step before a refusal for bandwidth.

Unicast tables know nothing of bandwidth, so the source floods `explore` over the links that can carry the
channel, as far as the bound allows. A switch passes it on whenever it brings a better delay (Bellman-Ford).
Every `explore` gets an `echo`, so the source knows when the search is over (Dijkstra-Scholten). Nothing is
reserved until then.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from qoscast.controller.agent.context import ChannelContext
from qoscast.controller.agent.messages import Message
from qoscast.controller.model.network import Arc
from qoscast.controller.protocols.common.handover import stamp_period


@dataclass(frozen=True)
class PathResult:
    """Holds a path to the member or, if there is none, the reason why the quickest one is blocked."""

    delay: int
    path: tuple[Arc, ...] | None = None
    obstacle: str = ""

    @property
    def rank(self) -> tuple[bool, int]:
        return self.path is None, self.delay


@dataclass(frozen=True)
class Explore(Message):
    """Looks for a path with enough free bandwidth to the member. It lists the links crossed so far."""

    member: str
    number: int
    path: tuple[Arc, ...]


@dataclass(frozen=True)
class Echo(Message):
    """Answers an `explore`, with the best result that was found beyond the sender."""

    member: str
    number: int
    path_result: PathResult | None = None


@dataclass
class _Visit:
    """Holds one search's state at one switch: the least delay so far, and the `echo`s still to come."""

    delay: int
    answer: Callable[[PathResult | None], None] | None = None
    awaited: Counter[int] = field(default_factory=Counter)
    best: PathResult | None = None

    def note(self, path_result: PathResult | None) -> None:
        if path_result is not None and (self.best is None or path_result.rank < self.best.rank):
            self.best = path_result


class FloodSearch:
    """Runs one switch's part in the searches of one channel."""

    def __init__(self, context: ChannelContext) -> None:
        self._context = context
        self._visits: dict[tuple[str, int], _Visit] = {}

    def start(self, member: str, answer: Callable[[PathResult | None], None]) -> None:
        self._visit(Explore(member, self._context.serial(), ()), answer)

    def receive(self, port: int, message: Explore | Echo) -> None:
        key = message.member, message.number
        if isinstance(message, Explore):
            session = self._context.session(port)

            def answer(path_result: PathResult | None) -> None:
                if self._context.session(port) == session:
                    self._context.send(port, Echo(*key, path_result))

            self._visit(message, answer)
        elif key in self._visits:
            self._visits[key].awaited -= Counter([port])
            self._visits[key].note(message.path_result)
            self._finish_when_due(key)

    def link_down(self, port: int) -> None:
        for key, visit in list(self._visits.items()):
            if visit.awaited.pop(port, 0):
                self._finish_when_due(key)

    def _visit(self, explore: Explore, answer: Callable[[PathResult | None], None]) -> None:
        context, member, key = self._context, explore.member, (explore.member, explore.number)
        delay = sum(arc.delay for arc in explore.path)
        if context.name == member:
            answer(PathResult(delay, explore.path))
            return
        if key in self._visits and self._visits[key].delay <= delay:
            answer(None)
            return
        visit = self._visits.setdefault(key, _Visit(delay))
        visit.delay = delay
        if visit.answer is None:
            visit.answer = answer
        else:
            answer(None)
        behind = {arc.switch for arc in explore.path}
        for arc in context.arcs:
            rest = context.rib.delay_through(arc, member)
            if rest is None or delay + rest > context.channel.delay_bound or arc.peer in behind:
                continue
            if context.admits(arc.port):
                visit.awaited[arc.port] += 1
                context.send(arc.port, Explore(*key, (*explore.path, arc)))
            else:
                obstacle = f"no path within the bound has room: {context.refuse_and_wait(arc, member)}"
                visit.note(PathResult(delay + rest, obstacle=obstacle))
        self._finish_when_due(key)

    def _finish_when_due(self, key: tuple[str, int]) -> None:
        visit = self._visits[key]
        if visit.answer is not None and not visit.awaited:
            answer, visit.answer = visit.answer, None
            answer(visit.best)
        self._keep(key)

    def _keep(self, key: tuple[str, int]) -> None:
        """Remembers the delay for a while, to stop slower copies of the same search."""

        def expire() -> None:
            if self._visits[key].answer is None:
                del self._visits[key]
            else:
                self._keep(key)

        idle = self._visits[key].answer is None
        self._context.start_timer(("search", key), 2 * stamp_period(self._context), expire, housekeeping=idle)
