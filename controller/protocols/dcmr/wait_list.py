"""Tells the members that DCMR has refused when the tree has a new candidate for them.

Candidates start at tree switches, so a switch that joins the tree or moves in it may have a path that the
refused request never tried. The source keeps the list of refused members, and sends it down every branch. The
thesis has neither of these messages.
"""

from dataclasses import dataclass

from qoscast.controller.agent.context import ChannelContext
from qoscast.controller.agent.messages import Message
from qoscast.controller.model.tree import TreePosition
from qoscast.controller.protocols.common.protocol import Retry
from qoscast.controller.protocols.common.tree_state import TreeState

Waiters = tuple[tuple[str, int], ...]
"""Each refused member's switch, and when its last request began."""


@dataclass(frozen=True)
class WaitReq(Message):
    """A refused member asks to be put on the source's wait list or, without `asked_at`, to be taken off."""

    member: str
    asked_at: int | None
    routes_version: int


@dataclass(frozen=True)
class WaitList(Message):
    """Tells each tree switch which refused members are waiting for a new path."""

    waiters: Waiters


class RefusedMembers:
    """Keeps one tree switch's copy of the wait list. It exists only while a member is on the list."""

    def __init__(self, context: ChannelContext, tree: TreeState) -> None:
        self._context, self._tree = context, tree
        self._waiters: Waiters = ()
        self._routes_version = context.rib.version
        self._heard_on: int | None = None
        self._told: dict[int, tuple[int, Waiters]] = {}
        """By a child's port: the offer that made the branch, and the list that was sent down it."""
        self._invited: dict[tuple[str, int], TreePosition] = {}
        """Holds the position that this switch had when it sent each member `retry`."""

    @property
    def is_empty(self) -> bool:
        return not self._waiters

    def receive(self, port: int | None, message: WaitReq | WaitList) -> None:
        if isinstance(message, WaitList):
            if port == self._tree.parent:
                self._waiters, self._heard_on = message.waiters, port
            return
        self._drop_outdated()
        if message.routes_version == self._routes_version:
            self._waiters = tuple(each for each in self._waiters if each[0] != message.member)
            if message.asked_at is not None:
                self._waiters += ((message.member, message.asked_at),)

    def review(self, positioned_at: int) -> None:
        """Sends `retry` to each member in reach that last asked before this switch got its position."""
        self._drop_outdated()
        self._pass_down()
        context, position = self._context, self._tree.position
        if position is None or context.is_source_switch:
            return
        invited, self._invited = self._invited, {}
        for waiter in self._waiters:
            member, asked_at = waiter
            least = context.rib.least_delay(member) if positioned_at >= asked_at else None
            if least is not None and position.delay + least <= context.channel.delay_bound:
                self._invited[waiter] = position
                if invited.get(waiter) != position:
                    context.send_to(member, Retry())

    def _drop_outdated(self) -> None:
        """Empties the list when the parent or, at the source, the routes have changed.

        Every refused member asks again after a change of routes, so only those that have gone are dropped.
        """
        version = self._context.rib.version
        if self._heard_on != self._tree.parent or (
            self._context.is_source_switch and self._routes_version != version
        ):
            self._waiters = ()
        self._routes_version = version

    def _pass_down(self) -> None:
        told, self._told = self._told, {}
        for port, offer in self._tree.children.items():
            self._told[port] = offer, self._waiters
            if told.get(port, (offer, ())) != self._told[port]:
                self._context.send(port, WaitList(self._waiters))
