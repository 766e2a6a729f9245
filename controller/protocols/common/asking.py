"""Protocols in which a member's switch asks until it is served.

It asks again when no answer comes, and after a refusal when the routes change or a full link has room. So the
source need not remember members that it cannot serve.
"""

import zlib
from abc import abstractmethod
from dataclasses import dataclass, replace

from controller.model.channel import Standing, out_of_reach_reason, time_limit_reason
from controller.protocols.common.intake import stamp_period
from controller.protocols.common.protocol import Graft, Protocol, Retry
from controller.station.messages import Message
from controller.station.station import Station


@dataclass(frozen=True)
class Refuse(Message):
    reason: str
    routes_version: int
    contended: bool = False
    """Other members or channels stand in the way, and their repairs come first."""


class Asking(Protocol):
    def __init__(self, station: Station) -> None:
        super().__init__(station)
        self.attempts = 0
        self.refusal: Refuse | None = None
        self.deadline: int | None = None
        self._standing = Standing.LEFT

    @abstractmethod
    def ask_to_join(self) -> None:
        """This switch has members and no place on the tree."""

    def ask_for_repair(self) -> None:
        """This switch has members and has just been removed from the tree."""
        self.ask_to_join()

    def stop_asking(self) -> None:
        """The members here are served, refused or gone."""
        self.attempts = 0
        for timer in "answer", "limit":
            self.station.cancel_timer(timer)

    def receive(self, port: int | None, message: Message) -> None:
        match message:
            case Refuse():
                self.refused(message)
            case Retry():
                self.retry_soon()
            case _:
                super().receive(port, message)

    def on_graft(self, port: int, graft: Graft) -> None:
        if self.timed_out and not graft.path and graft.offer is not None:
            self.turn_down(port, graft.offer)
        else:
            super().on_graft(port, graft)

    def admits_at_once(self) -> bool:
        """Whether a host gets the stream as soon as its switch is on the tree."""
        return True

    @property
    def unserved(self) -> bool:
        return bool(self.wanting) and not (self.tree.members and self.tree.place)

    @property
    def timed_out(self) -> bool:
        return self.unserved and self.deadline is not None and self.station.now > self.deadline

    def member_joined(self, port: int, invited: bool) -> None:
        super().member_joined(port, invited)
        if self.admits_at_once():
            self.tree.members.add(port)
        if invited and self._standing is Standing.LEFT:
            self._standing = Standing.WAITING
            self._await_answer()

    def review(self) -> None:
        station = self.station
        self.tree.tell_depth()
        if not self.unserved:
            self._standing = Standing.SERVED if self.wanting else Standing.LEFT
            self.refusal = self.deadline = None
            station.cancel_timer("retry")
            self.stop_asking()
        elif self.tree.adrift:
            self._standing, self.refusal = Standing.CUT_OFF, None
            self.stop_asking()
        elif self.refusal is not None:
            if self.refusal.routes_version != station.routes.version:
                self.refusal = replace(self.refusal, routes_version=station.routes.version)
                self.retry_soon() if self.refusal.contended else self.ask()
        elif not station.timer_is_running("answer"):
            if self._standing is Standing.SERVED:
                self._standing = Standing.CUT_OFF
            elif self._standing is Standing.LEFT:
                self._standing = Standing.WAITING
            self.ask()
        self.tell_members(
            dict.fromkeys(self.wanting, self._standing), self.refusal.reason if self.refusal else ""
        )

    def refused(self, refusal: Refuse) -> None:
        if self.unserved and not self.tree.adrift:
            self._standing, self.refusal = Standing.REFUSED, refusal
            self.stop_asking()

    def retry_soon(self) -> None:
        """Not at once: bandwidth freed by a failure goes first to the members being repaired.

        The wait differs from member to member, so that two who blocked each other do not do so again.
        """
        station = self.station
        if self.unserved and not station.timer_is_running("retry"):
            draw = zlib.crc32(f"{station.channel.name} {station.name} {station.outbox.serial()}".encode())
            station.start_timer("retry", stamp_period(station) * (100 + draw % 100) // 100, self.ask)

    def ask(self) -> None:
        station, channel = self.station, self.station.channel
        station.cancel_timer("retry")
        if self.tree.adrift:
            return
        if not station.sources_in_reach():
            self.refused(Refuse(out_of_reach_reason(channel, None), station.routes.version))
            return
        first = self.attempts == 0
        if first:
            self.deadline = None
        if first and self._standing is Standing.WAITING and channel.setup_limit is not None:
            self.deadline = station.now + channel.setup_limit
            station.start_timer("limit", channel.setup_limit + 1, self._time_out)
        self.ask_for_repair() if first and self._standing is Standing.CUT_OFF else self.ask_to_join()
        self._await_answer()

    def _time_out(self) -> None:
        station, obstacle = self.station, self.obstacle()
        reason = "; ".join(filter(None, [time_limit_reason(station.channel.setup_limit or 0), obstacle]))
        self.refused(Refuse(reason, station.routes.version, contended=bool(obstacle)))

    def obstacle(self) -> str:
        """A full link that the request is known to have met."""
        return ""

    def _await_answer(self) -> None:
        patience = 3 * stamp_period(self.station) * 2 ** min(self.attempts, 6)
        self.attempts += 1
        self.station.start_timer("answer", patience + self.station.channel.candidate_wait, self.ask)
