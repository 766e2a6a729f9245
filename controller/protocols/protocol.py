"""What every protocol has in common: local members, asking until they are served, and grafting along a path.

The member's switch is the one that never gives up. It asks again when no answer comes, and after a refusal
when the routes change or a full link has room. So the source need not remember members that it cannot serve.
"""

import zlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

from controller.model.channel import Notice, Standing, out_of_reach_reason, time_limit_reason
from controller.model.network import Arc
from controller.protocols.intake import stamp_period
from controller.protocols.messages import Message
from controller.protocols.station import Station
from controller.protocols.tree_state import Detach, Leave, Offer, Place, TreeState


@dataclass(frozen=True)
class Refuse(Message):
    reason: str
    routes_version: int
    for_bandwidth: bool = False


@dataclass(frozen=True)
class Retry(Message):
    """A link that turned you away has room, or your branch lost a race."""


@dataclass(frozen=True)
class Graft(Message):
    """Be my child, and extend the branch along `path` to a member."""

    member: str
    path: tuple[Arc, ...]
    last_stamp: int | None
    """Without it, no switch on the way may change its parent."""
    offer: Offer | None = None


class Protocol(ABC):
    farewell: ClassVar[type[Detach]] = Leave

    def __init__(self, station: Station) -> None:
        self.station = station
        self.tree = TreeState(station, self.farewell)
        self.attempts = 0
        self.refusal: Refuse | None = None
        self.deadline: int | None = None
        self.served_by = ""
        self._standing = Standing.LEFT
        self._told: dict[int, tuple[Standing, Place | None, str]] = {}

    @abstractmethod
    def open(self, destinations: tuple[str, ...]) -> None:
        """At the source: build a tree to these switches."""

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
        """`port` is None for a message that was relayed here."""
        match message:
            case Refuse():
                self.refused(message)
            case Retry():
                self.retry_soon()
            case Graft() if port is not None:
                self.on_graft(port, message)
            case _ if port is not None:
                self.tree.receive(port, message)

    def link_down(self, port: int) -> None:
        self.tree.link_down(port)

    # Grafting along a path

    def extend(self, graft: Graft) -> None:
        """From this switch, which is on the tree."""
        if not graft.path:
            self.served_by = self.method(graft)
        elif self.station.admits(port := graft.path[0].port):
            self.station.send(port, replace(graft, path=graft.path[1:], offer=self.tree.offer(port)))
        else:
            self.station.send_to(graft.member, Retry())
        self.tree.prune()

    def on_graft(self, port: int, graft: Graft) -> None:
        assert graft.offer is not None
        latest = self.station.channel.delay_bound - sum(arc.delay for arc in graft.path)
        too_late = self.timed_out and not graft.path
        in_time = not too_late and graft.offer.place.delay <= latest
        if in_time and self.tree.consider(port, graft.offer, latest, graft.last_stamp):
            self.extend(graft)
            return
        self.station.send(port, self.farewell(self.tree.decline(port, graft.offer)))
        if not too_late:
            self.station.send_to(graft.member, Retry())

    def method(self, graft: Graft) -> str:
        """What to call the way that this branch was found."""
        return "search"

    # Members

    @property
    def unserved(self) -> bool:
        return bool(self.tree.members) and self.tree.place is None

    @property
    def timed_out(self) -> bool:
        return self.unserved and self.deadline is not None and self.station.now > self.deadline

    def member_joined(self, port: int, invited: bool) -> None:
        self.tree.members.add(port)
        if invited and self._standing is Standing.LEFT:
            self._standing = Standing.WAITING
            self._await_answer()

    def member_left(self, port: int) -> None:
        self.tree.members.discard(port)
        self.tree.prune()

    def review(self) -> None:
        """Called after every event: act on what has changed for the members here."""
        station = self.station
        self.tree.tell_depth()
        if not self.unserved:
            self._standing = Standing.SERVED if self.tree.members else Standing.LEFT
            self.refusal = self.deadline = None
            station.cancel_timer("retry")
            self.stop_asking()
        elif self.tree.adrift:
            self._standing, self.refusal = Standing.CUT_OFF, None
            self.stop_asking()
        elif self.refusal is not None:
            if self.refusal.routes_version != station.routes.version:
                self.refusal = replace(self.refusal, routes_version=station.routes.version)
                self.retry_soon() if self.refusal.for_bandwidth else self._ask()
        elif not station.timer_is_running("answer"):
            if self._standing is Standing.SERVED:
                self._standing = Standing.CUT_OFF
            elif self._standing is Standing.LEFT:
                self._standing = Standing.WAITING
            self._ask()
        self._tell_members()
        self.served_by = ""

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
            station.start_timer("retry", stamp_period(station) * (100 + draw % 100) // 100, self._ask)

    def _ask(self) -> None:
        station, channel = self.station, self.station.channel
        station.cancel_timer("retry")
        if self.tree.adrift:
            return
        if station.routes.least_delay(channel.source.switch) is None:
            self.refused(Refuse(out_of_reach_reason(channel, None), station.routes.version))
            return
        first, repair = self.attempts == 0, self._standing is Standing.CUT_OFF
        if first and not repair and channel.setup_limit is not None:
            self.deadline = station.now + channel.setup_limit
            too_late = Refuse(time_limit_reason(channel.setup_limit), station.routes.version)
            station.start_timer("limit", channel.setup_limit + 1, lambda: self.refused(too_late))
        self.ask_for_repair() if first and repair else self.ask_to_join()
        self._await_answer()

    def _await_answer(self) -> None:
        patience = 3 * stamp_period(self.station) * 2 ** min(self.attempts, 6)
        self.attempts += 1
        self.station.start_timer("answer", patience + self.station.channel.candidate_wait, self._ask)

    def _tell_members(self) -> None:
        station, place = self.station, self.tree.place
        about = station.now, station.channel.name, station.name
        for port in sorted(self._told.keys() - self.tree.members):
            del self._told[port]
            station.outbox.emit(Notice(*about, port, Standing.LEFT))
        reason = self.refusal.reason if self.refusal else ""
        for port in sorted(self.tree.members):
            if self._told.get(port) != (self._standing, place, reason):
                self._told[port] = self._standing, place, reason
                delay, path = (place.delay, (*place.ancestors, station.name)) if place else (None, ())
                station.outbox.emit(Notice(*about, port, self._standing, delay, path, reason, self.served_by))
