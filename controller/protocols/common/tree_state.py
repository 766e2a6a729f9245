"""One switch's part in one channel's tree. Every protocol grafts, moves, prunes and flushes through it.

A parent counts a neighbour as its child from the moment it makes an offer. The child ends that with a
`Detach` quoting the last offer it saw, so a farewell that crosses a newer offer does no harm. Every change of
a switch's place flows down the tree with the path from the source, which keeps delays true and exposes loops.
A branch holds its link's bandwidth for exactly as long as it exists.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

from controller.model.channel import Rejoin
from controller.model.network import Arc
from controller.model.tree import STAMPS, Forwarding, Place
from controller.protocols.common.intake import Intake, Lag, Promise, Stamper, only_from, stamp_period
from controller.station.events import Adopt, Replant
from controller.station.messages import Message
from controller.station.station import Station

ADOPTED = -1
"""Stands for the offer of a branch that is older than its agents."""
T = TypeVar("T")


@lru_cache(4096)
def _shared(items: tuple[T, ...]) -> frozenset[T]:
    """The same few sets of ports recur at every switch of every tree."""
    return frozenset(items)


def _nothing() -> None:
    """A lambda would be made anew for every tree at every switch."""


@dataclass(frozen=True)
class Offer:
    number: int
    place: Place
    lag: Lag | None = None
    """Set while a handover upstream is unfinished."""


@dataclass(frozen=True)
class Detach(Message):
    offer: int


@dataclass(frozen=True)
class Reject(Detach):
    """I keep my parent, and extend the tree from here."""


@dataclass(frozen=True)
class Break(Detach):
    """I have a better parent."""


@dataclass(frozen=True)
class Leave(Detach):
    """Nothing below me needs the stream."""


@dataclass(frozen=True)
class Remove(Message):
    """The branch above you is gone: leave the tree."""


@dataclass(frozen=True)
class Update(Message):
    """Your new place; or none, while our subtree looks for a way back."""

    place: Place | None
    lag: Lag | None = None


@dataclass(frozen=True)
class Depth(Message):
    """The delay from me to my farthest member."""

    delay: int


@dataclass(frozen=True)
class Grafted(Message):
    """My new branch is complete, and its packets are late until you advance the stamp."""

    member: str
    promise: Promise


@dataclass(frozen=True)
class Advanced(Message):
    """I have advanced the stamp, so new packets take your new branch."""

    promise: Promise


class TreeState:
    def __init__(self, station: Station, farewell: type[Detach]) -> None:
        self._farewell = farewell
        self.place = Place(0, ()) if station.is_source else None
        self.source_port = station.source_ports[0] if station.is_source else None
        """Set at the root."""
        self.on_lost: Callable[[], None] = _nothing
        self.parent: int | None = None
        self.children: dict[int, int] = {}
        """Port -> the last offer made there."""
        self.members: set[int] = set()
        self.withheld: frozenset[int] = frozenset()
        """The members that get no packets yet, because those would be over the bound."""
        self.stamper = Stamper(station)
        self._station = station
        self._intake = Intake(station)
        self._offers: dict[int, int] = {}
        """Neighbours that count this switch as their child -> their last offer."""
        self._holds: dict[int, int] = {}
        self._depths: dict[int, int] = {}
        self._depth_told: tuple[int, int] | None = None

    @property
    def adrift(self) -> bool:
        """Part of a subtree that has lost the source but holds together."""
        return self._station.timer_is_running("adrift")

    @property
    def needed(self) -> bool:
        return bool(self.children or self.members)

    @property
    def depth(self) -> int:
        return max((self._station.arc(port).delay + below for port, below in self._depths.items()), default=0)

    @property
    def late_for(self) -> int:
        """How much longer packets may arrive here over the bound."""
        lag, station = self._intake.lag, self._station
        return lag.until - station.now if lag and lag.delay > station.channel.delay_bound else 0

    def branch(self, port: int) -> Arc:
        arc = self._station.arc(port)
        return arc.at_hold(self._holds[port]) if port in self._holds else arc

    def forwarding(self) -> Forwarding | None:
        if self.source_port is not None and self.needed and not self._station.refusal:
            inputs, stamp = only_from(self.source_port), self.stamper.stamp % STAMPS
        elif self.place is not None and self.parent is not None:
            inputs, stamp = self._intake.inputs(self.parent), None
        else:
            return None
        holds = _shared(tuple(self._holds.items()))
        members = _shared(tuple(self.members - self.withheld))
        return Forwarding(inputs, _shared(tuple(self.children)), members, stamp, holds)

    def adopt(self, adoption: Adopt) -> None:
        self.place, self.parent, self.stamper.stamp = adoption.place, adoption.parent, adoption.stamp
        if adoption.parent is not None:
            self._offers[adoption.parent] = ADOPTED
        for port, hold in adoption.children:
            if self._station.admits(port):
                self.offer(port, hold)
                self.children[port] = ADOPTED
            else:
                self._station.send(port, Remove())
        if adoption.parent is None and self.source_port is None:  # Its source has fallen silent since.
            self.flush()

    def replant(self, change: Replant) -> None:
        for port, offer in list(self.children.items()):
            self.drop_child(port, offer)
        self.place, self.parent, self._depth_told = change.place, change.parent, None
        self._offers = {} if change.parent is None else {change.parent: ADOPTED}
        for port in change.children:
            self.offer(port)
            self.children[port] = ADOPTED

    def feed_from(self, source_port: int | None) -> None:
        """Become a root, or stop being one, as a source here starts or stops sending."""
        was_root, self.source_port = self.source_port is not None, source_port
        if source_port is None and was_root:
            self.flush()
        elif source_port is not None and not was_root:
            self.parent = None
            self._move(Place(0, ()))

    # Grafting

    def offer(self, port: int, hold: int | None = None) -> Offer:
        assert self.place is not None
        self._station.hold(port, "branch")
        if hold is not None:
            self._holds[port] = hold
        number = self.children[port] = self._station.outbox.serial()
        return Offer(number, *self._for_child(port, self.place))

    def _is_usable(self, place: Place) -> bool:
        return self._station.name not in place.ancestors and place.delay <= self._station.channel.delay_bound

    def consider(self, port: int, offer: Offer, latest: int, promise: Promise | None) -> bool:
        """Answer an offer made for members that need this switch's delay to be `latest` at most.

        True if the branch can go on from here. Otherwise the caller must turn the offer down.
        """
        if self._station.refusal:
            return False
        if self.place is not None and offer.place.generation != self.place.generation:
            # A new tree's offer can overtake the old tree's `remove`, and the other way round.
            if offer.place.generation < self.place.generation or self.source_port is not None:
                return False
            self.flush()
        here, usable = self.place, self._is_usable(offer.place)
        if usable and (here is None or port == self.parent):
            self._accept(port, offer, None)
        elif here is not None and here.delay <= latest:
            self._station.send(port, Reject(self.decline(port, offer)))
        elif usable and here is not None and offer.place.delay < here.delay and promise is not None:
            self._accept(port, offer, promise)
        else:
            return False
        return True

    def _accept(self, port: int, offer: Offer, promise: Promise | None) -> None:
        """Take `port` as parent. A live stream stays with the old parent up to the promised stamp."""
        old, self.parent = self.parent, port
        self._offers[port] = offer.number
        lag = offer.lag
        if old is not None and old != port:
            if self.place is not None and promise is not None:
                # The new parent is the quicker one only after its own handover, so this one lasts as long.
                if lag is not None and self._root(offer.place) == self._root(self.place):
                    promise, lag = max(promise, lag.promise or promise), None
                self._intake.hand_over(old, self.place.delay, promise, lambda: self._release(old, Break))
            self._release(old, Break)
        self._move(offer.place, lag)

    def report_graft(self, promise: Promise | None) -> None:
        """At the end of a single new path: spares its members the wait for the promised time.

        Only messages that cross the links show that the switches have had time to apply their rules.
        """
        station = self._station
        if promise is not None and self.place is not None and self.late_for and station.on_the_wire(1):
            station.send_to(self._root(self.place), Grafted(station.name, promise))

    def decline(self, port: int, offer: Offer) -> int:
        """The number to quote when turning an offer down: 0, which ends nothing, if the branch is in use."""
        if port == self.parent or self._intake.still_needs(port):
            self._offers[port] = offer.number
            return 0
        self._offers.pop(port, None)
        return offer.number

    # Pruning and flushing

    def prune(self, farewell: type[Detach] | None = None) -> None:
        """Leave the tree if nothing here or below needs it."""
        if not self.needed:
            self.flush(farewell)

    def flush(self, farewell: type[Detach] | None = None) -> None:
        """Leave the tree, and have everything below leave it too. The source only sheds its branches."""
        for port, offer in list(self.children.items()):
            self._station.send(port, Remove())
            self.drop_child(port, offer)
        if self.source_port is None:
            self.parent = None
            self._lose_place(farewell or self._farewell)
            self._station.cancel_timer("adrift")

    def drop_child(self, port: int, offer: int) -> None:
        if self.children.get(port) == offer:
            del self.children[port]
            self._depths.pop(port, None)
            self._holds.pop(port, None)
            self._station.release(port, "branch")

    def link_down(self, port: int) -> None:
        self.drop_child(port, self.children.get(port, 0))
        self._offers.pop(port, None)
        self._intake.end_handover(port)
        if port != self.parent:
            self.prune()
        elif self._station.channel.rejoin is Rejoin.SUBTREE and self.children:
            self.parent = None
            self._move(None)
        else:
            self.flush()

    def receive(self, port: int | None, message: Message) -> None:
        match message:
            case Grafted(member, promise):
                if self.stamper.advance_early(promise):
                    self._station.send_to(member, Advanced(promise))
            case Advanced(promise):
                self._intake.stamp_advanced(promise)
            case _ if port is not None:
                self._receive_from_neighbour(port, message)

    def _receive_from_neighbour(self, port: int, message: Message) -> None:
        match message:
            case Detach(offer):
                self.drop_child(port, offer)
                self.prune(type(message))
            case Remove():
                self._offers.pop(port, None)
                self._intake.end_handover(port)
                if port == self.parent:
                    self.flush()
            case Update(place, lag) if port == self.parent:
                if place is None or self._is_usable(place):
                    self._move(place, lag)
                else:
                    self.flush()
            case Update(None):
                self._intake.end_handover(port)
                self._release(port, Break)
            case Depth(delay) if port in self.children:
                self._depths[port] = delay

    def tell_depth(self) -> None:
        """Keep the parent's idea of this subtree current, in case it has to rejoin as a whole."""
        if self.parent is None or self._station.channel.rejoin is not Rejoin.SUBTREE:
            self._depth_told = None
        elif self._depth_told != (self.parent, self.depth):
            self._depth_told = self.parent, self.depth
            self._station.send(self.parent, Depth(self.depth))

    def _move(self, place: Place | None, lag: Lag | None = None) -> None:
        if place is not None and self.place is not None and self._root(place) != self._root(self.place):
            self._lose_place(Break)  # Another source's stamps mean nothing here, so there is no handover.
        if place is not None and lag is not None:
            self._intake.may_lag(lag)
        if place == self.place:
            return
        if place is None:
            self._lose_place(self._farewell)
            self._station.start_timer("adrift", 4 * stamp_period(self._station), self.flush)
        elif self.place is None:
            self._station.cancel_timer("adrift")
            self._intake.resume(place.delay)
        self.place = place
        for port in self.children:
            self._station.send(port, Update(*self._for_child(port, place)) if place else Update(None))

    def _root(self, place: Place) -> str:
        return next(iter(place.ancestors), self._station.name)

    def _lose_place(self, farewell: type[Detach]) -> None:
        if self.place is not None:
            self._intake.stop(self.place.delay, self.place.jitter)
            self.on_lost()
        self.place = None
        for port in list(self._offers):
            self._release(port, farewell)

    def _release(self, port: int, farewell: type[Detach]) -> None:
        if port in self._offers and port != self.parent and not self._intake.still_needs(port):
            self._station.send(port, farewell(self._offers.pop(port)))

    def _for_child(self, port: int, own: Place) -> tuple[Place, Lag | None]:
        arc = self.branch(port)
        jitter = own.jitter + (0 if arc.hold is None else arc.jitter)
        place = Place(own.delay + arc.delay, (*own.ancestors, self._station.name), own.generation, jitter)
        lag = self._intake.lag
        return place, lag.beyond(arc.delay) if lag and lag.delay > own.delay else None
