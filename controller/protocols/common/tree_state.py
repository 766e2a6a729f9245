"""One switch's part in one channel's tree. Every protocol grafts, moves, prunes and flushes through it.

A parent counts a neighbour as its child from the moment it makes an offer. The child ends that with a
`Detach` that quotes the last offer it saw, so a `Detach` that crosses a newer offer on the link does no harm.
Every change of a switch's position is sent down the tree with the path from the source, which keeps delays
true and exposes loops. A branch reserves its link's bandwidth for exactly as long as it exists.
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
"""This is the offer number of a branch that no offer made: one from a restart or from the optimizer."""
T = TypeVar("T")


@lru_cache(4096)
def _shared(items: tuple[T, ...]) -> frozenset[T]:
    """The same few sets of ports recur at every switch of every tree."""
    return frozenset(items)


def _nothing() -> None:
    """This is the default callback. A lambda would be made anew for every tree at every switch."""


@dataclass(frozen=True)
class Offer:
    """A switch offers to be a neighbour's parent, and says which position the neighbour would then have."""

    number: int
    position: TreePosition
    lag: Lag | None = None
    """Set while a handover upstream is unfinished."""


@dataclass(frozen=True)
class Detach(Message):
    """The sender is no longer the receiver's child. Each subclass stands for one reason."""

    offer: int


@dataclass(frozen=True)
class Reject(Detach):
    """The sender keeps its present parent, and extends the tree from there."""


@dataclass(frozen=True)
class Break(Detach):
    """The sender has moved to a better parent, and no longer needs this branch."""


@dataclass(frozen=True)
class Leave(Detach):
    """The sender leaves the tree, because no member at or below it needs the stream."""


@dataclass(frozen=True)
class Remove(Message):
    """The branch above the receiver is gone, so the receiver must leave the tree."""


@dataclass(frozen=True)
class Update(Message):
    """Gives the receiver its new delay and path. It has none while the subtree is cut off and rejoining."""

    position: TreePosition | None
    lag: Lag | None = None


@dataclass(frozen=True)
class Depth(Message):
    """Tells the parent the delay from the sender to the farthest member below it."""

    delay: int


@dataclass(frozen=True)
class Grafted(Message):
    """Tells the source that a new branch is complete. Its packets are late until the stamp advances."""

    member: str
    promise: Promise


@dataclass(frozen=True)
class Advanced(Message):
    """The source has advanced the stamp, so new packets take the receiver's new branch."""

    promise: Promise


class TreeState:
    """Holds a switch's parent, children, members and position, from which its forwarding follows.

    The position is the delay and the path from the source. It is None while the switch is off the tree.
    """

    def __init__(self, context: ChannelContext, prune_message: type[Detach]) -> None:
        self._prune_message = prune_message
        self.position = TreePosition(0, ()) if context.is_source_switch else None
        self.source_port = context.source_ports[0] if context.is_source_switch else None
        """The source sends into this port. It is None except at a root."""
        self.on_lost: Callable[[], None] = _nothing
        self.parent: int | None = None
        self.children: dict[int, int] = {}
        """Maps each child's port to the number of the last offer made there."""
        self.members: set[int] = set()
        self.deferred: frozenset[int] = frozenset()
        """The members that get no packets yet, because those would be over the bound."""
        self.stamp_counter = StampCounter(context)
        self._context = context
        self._handover = Handover(context)
        self._offers: dict[int, int] = {}
        """Maps the port of each neighbour that counts this switch as its child to its last offer."""
        self._holds: dict[int, int] = {}
        self._depths: dict[int, int] = {}
        self._depth_told: tuple[int, int] | None = None

    @property
    def orphaned(self) -> bool:
        """Tells whether this switch is in a subtree that is cut off and is trying to rejoin as a whole."""
        return self._context.timer_is_running("orphaned")

    @property
    def needed(self) -> bool:
        return bool(self.children or self.members)

    @property
    def depth(self) -> int:
        return max((self._context.arc(port).delay + below for port, below in self._depths.items()), default=0)

    @property
    def late_for(self) -> int:
        """Returns how much longer packets may arrive here over the bound."""
        lag, context = self._handover.lag, self._context
        return lag.until - context.now if lag and lag.delay > context.channel.delay_bound else 0

    def branch(self, port: int) -> Arc:
        arc = self._context.arc(port)
        return arc.at_hold(self._holds[port]) if port in self._holds else arc

    def forwarding(self) -> Forwarding | None:
        if self.source_port is not None and self.needed and not self._context.rule_refusal:
            iifs, stamp = only_from(self.source_port), self.stamp_counter.stamp % STAMPS
        elif self.position is not None and self.parent is not None:
            iifs, stamp = self._handover.iifs(self.parent), None
        else:
            return None
        holds = _shared(tuple(self._holds.items()))
        members = _shared(tuple(self.members - self.deferred))
        return Forwarding(iifs, _shared(tuple(self.children)), members, stamp, holds)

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
        if adoption.parent is None and self.source_port is None:  # The source here has stopped sending.
            self.flush()

    def replace_tree(self, change: ReplaceTree) -> None:
        for port, offer in list(self.children.items()):
            self.drop_child(port, offer)
        self.position, self.parent, self._depth_told = change.position, change.parent, None
        self._offers = {} if change.parent is None else {change.parent: ADOPTED}
        self.members.update(change.members)
        for port, hold in change.children:
            self.offer(port, hold)
            self.children[port] = ADOPTED

    def set_root_port(self, source_port: int | None) -> None:
        """Makes this switch a root, or ends that, as a source here starts or stops sending."""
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
        """Answers an offer made for members that need this switch's delay to be `latest` at most.

        Returns True if the branch can go on from here. Otherwise the caller must decline the offer.
        """
        if self._context.rule_refusal:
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
        """Takes `port` as parent. A live stream stays with the old parent up to the promised stamp."""
        old, self.parent = self.parent, port
        self._offers[port] = offer.number
        lag = offer.lag
        if old is not None and old != port:
            if self.position is not None and promise is not None:
                # The new parent is the quicker one only after its own handover, so this one lasts as long.
                if lag is not None and self._root(offer.position) == self._root(self.position):
                    self._handover.avoided_lag = lag
                    promise, lag = max(promise, lag.promise or promise), None
                self._handover.hand_over(old, self.position.delay, promise, lambda: self._release(old, Break))
            self._release(old, Break)
        self._move(offer.position, lag)

    def report_graft(self, promise: Promise | None) -> None:
        """Tells the source that a single new path is complete, so it can advance the stamp early.

        This is not done under direct signalling. Only messages that cross the links show that the switches
        have had time to apply their rules.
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
        """Returns the number to quote when declining. For a branch in use it is 0, which ends nothing."""
        if port == self.parent or self._handover.still_needs(port):
            self._offers[port] = offer.number
            return 0
        self._offers.pop(port, None)
        return offer.number

    # Pruning and flushing

    def prune(self, prune_message: type[Detach] | None = None) -> None:
        """Leaves the tree if nothing here or below needs it."""
        if not self.needed:
            self.flush(prune_message)

    def flush(self, prune_message: type[Detach] | None = None) -> None:
        """Leaves the tree, and makes every switch below leave it too. The source only drops its branches."""
        for port, offer in list(self.children.items()):
            self._context.send(port, Remove())
            self.drop_child(port, offer)
        if self.source_port is None:
            self.parent = None
            self._lose_position(prune_message or self._prune_message)
            self._context.cancel_timer("orphaned")

    def drop_child(self, port: int, offer: int) -> None:
        if self.children.get(port) == offer:
            del self.children[port]
            self._depths.pop(port, None)
            self._holds.pop(port, None)
            self._context.release(port, "branch")

    def link_down(self, port: int, keep_subtree: bool = False) -> None:
        self.drop_child(port, self.children.get(port, 0))
        self._offers.pop(port, None)
        self._end_handover(port)
        if port != self.parent:
            self.prune()
        elif keep_subtree or self._context.channel.rejoin is Rejoin.SUBTREE:
            self.leave_parent()
        else:
            self.flush()

    def leave_parent(self) -> None:
        """Gives up the parent. The switches below stay, and wait for this one to find another."""
        if not self.children:
            self.flush()
        elif (old := self.parent) is not None:
            self.parent = None
            self._move(None)
            self._release(old, self._prune_message)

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
                self._end_handover(port)
                if port == self.parent:
                    self.flush()
            case Update(position, lag) if port == self.parent:
                if position is None or self._is_usable(position):
                    self._move(position, lag)
                else:
                    self.flush()
            case Update(None):
                self._end_handover(port)
                self._release(port, Break)
            case Depth(delay) if port in self.children:
                self._depths[port] = delay

    def send_depth(self) -> None:
        """Tells the parent when this subtree's depth changes, in case it has to rejoin as a whole."""
        if self.parent is None or self._context.channel.rejoin is not Rejoin.SUBTREE:
            self._depth_told = None
        elif self._depth_told != (self.parent, self.depth):
            self._depth_told = self.parent, self.depth
            self._context.send(self.parent, Depth(self.depth))

    def _end_handover(self, old_parent: int) -> None:
        if (lag := self._handover.end_handover(old_parent)) and self.position is not None:
            self._move(self.position, lag)

    def _move(self, position: TreePosition | None, lag: Lag | None = None) -> None:
        if (
            position is not None
            and self.position is not None
            and self._root(position) != self._root(self.position)
        ):
            self._lose_position(Break)  # Another source's stamps mean nothing here, so there is no handover.
        was_late = self.late_for
        if position is not None and lag is not None:
            self._handover.may_lag(lag)
        if position == self.position and (was_late or not self.late_for):
            return
        if position is None:
            self._lose_position(self._prune_message)
            self._context.start_timer("orphaned", 4 * stamp_period(self._context), self.flush)
        elif self.position is None:
            self._context.cancel_timer("orphaned")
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
        jitter = own.jitter + arc.jitter
        position = TreePosition(
            own.delay + arc.delay, (*own.ancestors, self._context.name), own.generation, jitter
        )
        lag = self._handover.lag
        return position, lag.beyond(arc.delay) if lag and lag.delay > own.delay else None
