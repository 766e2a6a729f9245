"""What every protocol has in common: local members, their standing, and asking until they are served.

The member's switch is the one that never gives up. It asks again when no answer comes, and after a refusal
whenever the routes change, so no other switch has to remember a member that it cannot serve.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from controller.model.channel import Notice, Standing, out_of_reach_reason
from controller.protocols.intake import stamp_period
from controller.protocols.messages import Message
from controller.protocols.station import Station
from controller.protocols.tree_state import Place, TreeState


@dataclass(frozen=True)
class Refuse(Message):
    reason: str
    routes_version: int


class Protocol(ABC):
    def __init__(self, station: Station) -> None:
        self.station = station
        self.tree = TreeState(station)
        self.attempts = 0
        self._standing = Standing.LEFT
        self._reason = ""
        self._refused_at_version = 0
        self._told: dict[int, tuple[Standing, Place | None, str]] = {}

    @abstractmethod
    def open(self, destinations: tuple[str, ...]) -> None:
        """At the source: build a tree to these switches."""

    @abstractmethod
    def ask_to_join(self) -> None:
        """This switch has members and no place on the tree."""

    @abstractmethod
    def ask_for_repair(self) -> None:
        """This switch has members and has just been removed from the tree."""

    def receive(self, port: int | None, message: Message) -> None:
        """`port` is None for a message that was relayed here."""
        if isinstance(message, Refuse):
            self._refused(message)
        elif port is not None:
            self.tree.receive(port, message)

    def link_down(self, port: int) -> None:
        self.tree.link_down(port)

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
        self.tree.tell_depth()
        if not self.tree.members or self.tree.place is not None:
            self._standing = Standing.SERVED if self.tree.members else Standing.LEFT
            self.attempts = 0
            self.station.cancel_timer("answer")
        elif self.tree.adrift:
            self._standing = Standing.CUT_OFF
            self.station.cancel_timer("answer")
        elif self._standing is Standing.REFUSED:
            if self._refused_at_version != self.station.routes.version:
                self._ask()
        elif not self.station.timer_is_running("answer"):
            if self._standing is Standing.SERVED:
                self._standing = Standing.CUT_OFF
            elif self._standing is Standing.LEFT:
                self._standing = Standing.WAITING
            self._ask()
        self._tell_members()

    def _ask(self) -> None:
        routes, channel = self.station.routes, self.station.channel
        if routes.least_delay(channel.source.switch) is None:
            self._refused(Refuse(out_of_reach_reason(channel, None), routes.version))
            return
        self._refused_at_version = routes.version
        if self._standing is Standing.CUT_OFF and self.attempts == 0:
            self.ask_for_repair()
        else:
            self.ask_to_join()
        self._await_answer()

    def _await_answer(self) -> None:
        patience = 3 * stamp_period(self.station) * 2 ** min(self.attempts, 6)
        self.attempts += 1
        self.station.start_timer("answer", patience, self._ask)

    def _refused(self, refusal: Refuse) -> None:
        if self.tree.members and self.tree.place is None:
            self._standing, self._reason = Standing.REFUSED, refusal.reason
            self._refused_at_version = refusal.routes_version
            self.attempts = 0
            self.station.cancel_timer("answer")

    def _tell_members(self) -> None:
        station, place = self.station, self.tree.place
        about = station.now, station.channel.name, station.name
        for port in sorted(self._told.keys() - self.tree.members):
            del self._told[port]
            station.outbox.emit(Notice(*about, port, Standing.LEFT))
        reason = self._reason if self._standing is Standing.REFUSED else ""
        for port in sorted(self.tree.members):
            if self._told.get(port) != (self._standing, place, reason):
                self._told[port] = self._standing, place, reason
                delay, path = (place.delay, (*place.ancestors, station.name)) if place else (None, ())
                station.outbox.emit(Notice(*about, port, self._standing, delay, path, reason))
