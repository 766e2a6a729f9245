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

from qoscast.controller.agent.context import ChannelContext
from qoscast.controller.agent.events import Adopt, ReplaceTree
from qoscast.controller.agent.messages import Message
from qoscast.controller.model.channel import Rejoin
from qoscast.controller.model.network import Arc
from qoscast.controller.model.tree import STAMPS, Forwarding, TreePosition
from qoscast.controller.protocols.common.handover import (
    Handover,
    Lag,
    Promise,
    StampCounter,
    only_from,
    stamp_period,
)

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
    position: TreePosition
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

    position: TreePosition | None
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
    def __init__(self, context: ChannelContext, prune_message: type[Detach]) -> None:
        self._prune_message = prune_message
        self.position = TreePosition(0, ()) if context.is_source else None
        self.source_port = context.source_ports[0] if context.is_source else None
        """Set at the root."""
        self.on_lost: Callable[[], None] = _nothing
        self.parent: int | None = None
        self.children: dict[int, int] = {}
        """Port -> the last offer made there."""
        self.members: set[int] = set()
        self.deferred: frozenset[int] = frozenset()
        """The members that get no packets yet, because those would be over the bound."""
        self.stamp_counter = StampCounter(context)
        self._context = context
        self._handover = Handover(context)
        self._offers: dict[int, int] = {}
        """Neighbours that count this switch as their child -> their last offer."""
        self._holds: dict[int, int] = {}
        self._depths: dict[int, int] = {}
        self._depth_told: tuple[int, int] | None = None

    @property
    def orphaned(self) -> bool:
        """Part of a subtree that has lost the source but holds together."""
        return self._context.timer_is_running("adrift")

    @property
    def needed(self) -> bool:
        return bool(self.children or self.members)

    @property
    def depth(self) -> int:
        return max((self._context.arc(port).delay + below for port, below in self._depths.items()), default=0)

    @property
    def late_for(self) -> int:
        """How much longer packets may arrive here over the bound."""
        lag, context = self._handover.lag, self._context
        return lag.until - context.now if lag and lag.delay > context.channel.delay_bound else 0

    def branch(self, port: int) -> Arc:
        arc = self._context.arc(port)
        return arc.at_hold(self._holds[port]) if port in self._holds else arc

    def forwarding(self) -> Forwarding | None:
        if self.source_port is not None and self.needed and not self._context.refusal:
            inputs, stamp = only_from(self.source_port), self.stamp_counter.stamp % STAMPS
        elif self.position is not None and self.parent is not None:
            inputs, stamp = self._handover.iifs(self.parent), None
        else:
            return None
        holds = _shared(tuple(self._holds.items()))
        members = _shared(tuple(self.members - self.deferred))
        return Forwarding(inputs, _shared(tuple(self.children)), members, stamp, holds)

    def adopt(self, adoption: Adopt) -> None:
        self.position, self.parent, self.stamp_counter.stamp = (
            adoption.position,
            adoption.parent,
            adoption.stamp,
        )
        if adoption.parent is not None:
            self._offers[adoption.parent] = ADOPTED
        for port, hold in adoption.children:
            if self._context.admits(port):
                self.offer(port, hold)
                self.children[port] = ADOPTED
            else:
                self._context.send(port, Remove())
        if adoption.parent is None and self.source_port is None:  # Its source has fallen silent since.
            self.flush()

    def replace_tree(self, change: ReplaceTree) -> None:
        for port, offer in list(self.children.items()):
            self.drop_child(port, offer)
        self.position, self.parent, self._depth_told = change.position, change.parent, None
        self._offers = {} if change.parent is None else {change.parent: ADOPTED}
        for port in change.children:
            self.offer(port)
            self.children[port] = ADOPTED

    def set_root_port(self, source_port: int | None) -> None:
        """Become a root, or stop being one, as a source here starts or stops sending."""
        was_root, self.source_port = self.source_port is not None, source_port
        if source_port is None and was_root:
            self.flush()
        elif source_port is not None and not was_root:
            self.parent = None
            self._move(TreePosition(0, ()))

    # Grafting

    def offer(self, port: int, hold: int | None = None) -> Offer:
        assert self.position is not None
        self._context.reserve(port, "branch")
        if hold is not None:
            self._holds[port] = hold
        number = self.children[port] = self._context.serial()
        return Offer(number, *self._for_child(port, self.position))

    def _is_usable(self, position: TreePosition) -> bool:
        return (
            self._context.name not in position.ancestors
            and position.delay <= self._context.channel.delay_bound
        )

    def consider(self, port: int, offer: Offer, latest: int, promise: Promise | None) -> bool:
        """Answer an offer made for members that need this switch's delay to be `latest` at most.

        True if the branch can go on from here. Otherwise the caller must turn the offer down.
        """
        if self._context.refusal:
            return False
        if self.position is not None and offer.position.generation != self.position.generation:
            # A new tree's offer can overtake the old tree's `remove`, and the other way round.
            if offer.position.generation < self.position.generation or self.source_port is not None:
                return False
            self.flush()
        here, usable = self.position, self._is_usable(offer.position)
        if usable and (here is None or port == self.parent):
            self._accept(port, offer, None)
        elif here is not None and here.delay <= latest:
            self._context.send(port, Reject(self.decline(port, offer)))
        elif usable and here is not None and offer.position.delay < here.delay and promise is not None:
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
            if self.position is not None and promise is not None:
                # The new parent is the quicker one only after its own handover, so this one lasts as long.
                if lag is not None and self._root(offer.position) == self._root(self.position):
                    promise, lag = max(promise, lag.promise or promise), None
                self._handover.hand_over(old, self.position.delay, promise, lambda: self._release(old, Break))
            self._release(old, Break)
        self._move(offer.position, lag)

    def report_graft(self, promise: Promise | None) -> None:
        """At the end of a single new path: spares its members the wait for the promised time.

        Only messages that cross the links show that the switches have had time to apply their rules.
        """
        context = self._context
        if (
            promise is not None
            and self.position is not None
            and self.late_for
            and context.signalling_delay(1)
        ):
            context.send_to(self._root(self.position), Grafted(context.name, promise))

    def decline(self, port: int, offer: Offer) -> int:
        """The number to quote when turning an offer down: 0, which ends nothing, if the branch is in use."""
        if port == self.parent or self._handover.still_needs(port):
            self._offers[port] = offer.number
            return 0
        self._offers.pop(port, None)
        return offer.number

    # Pruning and flushing

    def prune(self, prune_message: type[Detach] | None = None) -> None:
        """Leave the tree if nothing here or below needs it."""
        if not self.needed:
            self.flush(prune_message)

    def flush(self, prune_message: type[Detach] | None = None) -> None:
        """Leave the tree, and have everything below leave it too. The source only sheds its branches."""
        for port, offer in list(self.children.items()):
            self._context.send(port, Remove())
            self.drop_child(port, offer)
        if self.source_port is None:
            self.parent = None
            self._lose_position(prune_message or self._prune_message)
            self._context.cancel_timer("adrift")

    def drop_child(self, port: int, offer: int) -> None:
        if self.children.get(port) == offer:
            del self.children[port]
            self._depths.pop(port, None)
            self._holds.pop(port, None)
            self._context.release(port, "branch")

    def link_down(self, port: int) -> None:
        self.drop_child(port, self.children.get(port, 0))
        self._offers.pop(port, None)
        self._handover.end_handover(port)
        if port != self.parent:
            self.prune()
        elif self._context.channel.rejoin is Rejoin.SUBTREE and self.children:
            self.parent = None
            self._move(None)
        else:
            self.flush()

    def receive(self, port: int | None, message: Message) -> None:
        match message:
            case Grafted(member, promise):
                if self.stamp_counter.advance_early(promise):
                    self._context.send_to(member, Advanced(promise))
            case Advanced(promise):
                self._handover.stamp_advanced(promise)
            case _ if port is not None:
                self._receive_from_neighbour(port, message)

    def _receive_from_neighbour(self, port: int, message: Message) -> None:
        match message:
            case Detach(offer):
                self.drop_child(port, offer)
                self.prune(type(message))
            case Remove():
                self._offers.pop(port, None)
                self._handover.end_handover(port)
                if port == self.parent:
                    self.flush()
            case Update(position, lag) if port == self.parent:
                if position is None or self._is_usable(position):
                    self._move(position, lag)
                else:
                    self.flush()
            case Update(None):
                self._handover.end_handover(port)
                self._release(port, Break)
            case Depth(delay) if port in self.children:
                self._depths[port] = delay

    def send_depth(self) -> None:
        """Keep the parent's idea of this subtree current, in case it has to rejoin as a whole."""
        if self.parent is None or self._context.channel.rejoin is not Rejoin.SUBTREE:
            self._depth_told = None
        elif self._depth_told != (self.parent, self.depth):
            self._depth_told = self.parent, self.depth
            self._context.send(self.parent, Depth(self.depth))

    def _move(self, position: TreePosition | None, lag: Lag | None = None) -> None:
        if (
            position is not None
            and self.position is not None
            and self._root(position) != self._root(self.position)
        ):
            self._lose_position(Break)  # Another source's stamps mean nothing here, so there is no handover.
        if position is not None and lag is not None:
            self._handover.may_lag(lag)
        if position == self.position:
            return
        if position is None:
            self._lose_position(self._prune_message)
            self._context.start_timer("adrift", 4 * stamp_period(self._context), self.flush)
        elif self.position is None:
            self._context.cancel_timer("adrift")
            self._handover.resume(position.delay)
        self.position = position
        for port in self.children:
            self._context.send(port, Update(*self._for_child(port, position)) if position else Update(None))

    def _root(self, position: TreePosition) -> str:
        return next(iter(position.ancestors), self._context.name)

    def _lose_position(self, prune_message: type[Detach]) -> None:
        if self.position is not None:
            self._handover.stop(self.position.delay, self.position.jitter)
            self.on_lost()
        self.position = None
        for port in list(self._offers):
            self._release(port, prune_message)

    def _release(self, port: int, prune_message: type[Detach]) -> None:
        if port in self._offers and port != self.parent and not self._handover.still_needs(port):
            self._context.send(port, prune_message(self._offers.pop(port)))

    def _for_child(self, port: int, own: TreePosition) -> tuple[TreePosition, Lag | None]:
        arc = self.branch(port)
        jitter = own.jitter + (0 if arc.hold is None else arc.jitter)
        position = TreePosition(
            own.delay + arc.delay, (*own.ancestors, self._context.name), own.generation, jitter
        )
        lag = self._handover.lag
        return position, lag.beyond(arc.delay) if lag and lag.delay > own.delay else None
