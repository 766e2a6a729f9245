"""Tells the members that DCMR has refused when the tree has a new candidate for them.

Candidates start at tree switches, so a switch that joins the tree or moves in it may have a path that the
refused request never tried. The source keeps the list of refused members, and it flows down every branch.
"""

from dataclasses import dataclass

from controller.model.tree import Place
from controller.protocols.common.protocol import Retry
from controller.protocols.common.tree_state import TreeState
from controller.station.messages import Message
from controller.station.station import Station

Waiters = tuple[tuple[str, int], ...]
"""Each refused member's switch, and when its last request began."""


@dataclass(frozen=True)
class WaitReq(Message):
    """Put me on the list; or, without `asked_at`, take me off it."""

    member: str
    asked_at: int | None
    routes_version: int


@dataclass(frozen=True)
class WaitList(Message):
    waiters: Waiters


class Waiting:
    """One tree switch's copy of the list of refused members. It exists only while somebody is on the list."""

    def __init__(self, station: Station, tree: TreeState) -> None:
        self._station, self._tree = station, tree
        self._waiters: Waiters = ()
        self._routes_version = station.routes.version
        self._heard_on: int | None = None
        self._told: dict[int, tuple[int, Waiters]] = {}
        """By a child's port: the offer that made the branch, and the list that was sent down it."""
        self._invited: dict[tuple[str, int], Place] = {}
        """Where this switch was when it sent `retry`."""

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

    def review(self, placed_at: int) -> None:
        """`placed_at` is when this switch got its present place."""
        self._drop_outdated()
        self._pass_down()
        station, place = self._station, self._tree.place
        if place is None or station.is_source:
            return
        invited, self._invited = self._invited, {}
        for waiter in self._waiters:
            member, asked_at = waiter
            least = station.routes.least_delay(member) if placed_at >= asked_at else None
            if least is not None and place.delay + least <= station.channel.delay_bound:
                self._invited[waiter] = place
                if invited.get(waiter) != place:
                    station.send_to(member, Retry())

    def _drop_outdated(self) -> None:
        """When routes change, every refused member asks again. So one that has died does not stay listed."""
        version = self._station.routes.version
        if self._heard_on != self._tree.parent or (
            self._station.is_source and self._routes_version != version
        ):
            self._waiters = ()
        self._routes_version = version

    def _pass_down(self) -> None:
        told, self._told = self._told, {}
        for port, offer in self._tree.children.items():
            self._told[port] = offer, self._waiters
            if told.get(port, (offer, ())) != self._told[port]:
                self._station.send(port, WaitList(self._waiters))
