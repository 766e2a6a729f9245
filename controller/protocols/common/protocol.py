"""What every protocol has in common: the tree state, the hosts that have joined, grafting along a path."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

from controller.model.channel import Notice, Standing
from controller.model.network import Arc
from controller.model.tree import Place
from controller.protocols.common.intake import Promise
from controller.protocols.common.tree_state import Detach, Leave, Offer, TreeState
from controller.station.events import Adopt
from controller.station.messages import Message
from controller.station.station import Station


@dataclass(frozen=True)
class Retry(Message):
    """A link that turned you away has room, or your branch lost a race."""


@dataclass(frozen=True)
class Graft(Message):
    """Be my child, and extend the branch along `path` to a member."""

    member: str
    path: tuple[Arc, ...]
    promise: Promise | None
    """Without it, no switch on the way may change its parent."""
    offer: Offer | None = None


class Protocol(ABC):
    farewell: ClassVar[type[Detach]] = Leave
    rebuilds_tree: ClassVar[bool] = False
    """Whether a failure makes it take down the branches that still work."""

    def __init__(self, station: Station) -> None:
        self.station = station
        self.tree = TreeState(station, self.farewell)
        self.wanting: set[int] = set()
        """Host ports that have joined. Those that get the stream are the tree's `members`."""
        self.served_by = ""
        self._told: dict[int, tuple[Standing, Place | None, str]] = {}

    def open(self, destinations: tuple[str, ...]) -> None:  # noqa: B027
        """At the source: build a tree to these switches. Some protocols know only joins."""

    @abstractmethod
    def review(self) -> None:
        """Called after every event: act on what has changed."""

    @property
    def follows_routes(self) -> bool:
        """Whether a change of the unicast routes calls for a review."""
        return True

    def adopt(self, adoption: Adopt) -> None:
        self.tree.adopt(adoption)
        self.wanting.update(port for switch, port in adoption.members if switch == self.station.name)
        self.tree.members.update(self.wanting)
        # A switch can be late if the restart caught it between two parents.
        self.tree.flush() if adoption.place.delay > self.station.channel.delay_bound else self.tree.prune()

    def member_joined(self, port: int, invited: bool) -> None:
        self.wanting.add(port)

    def member_left(self, port: int) -> None:
        self.wanting.discard(port)
        self.tree.members.discard(port)
        self.tree.prune()

    def source_changed(self, port: int, sending: bool) -> None:  # noqa: B027
        """Only of interest where there is another source to turn to."""

    def receive(self, port: int | None, message: Message) -> None:
        """`port` is None for a message that was relayed here."""
        if isinstance(message, Graft) and port is not None:
            self.on_graft(port, message)
        else:
            self.tree.receive(port, message)

    def link_down(self, port: int) -> None:
        self.tree.link_down(port)

    def extend(self, graft: Graft) -> None:
        """From this switch, which is on the tree."""
        if not graft.path:
            self.arrived(graft)
            self.tree.report_graft(graft.promise)
        elif self.station.admits((arc := graft.path[0]).port):
            offer = self.tree.offer(arc.port, arc.hold)
            self.station.send(arc.port, replace(graft, path=graft.path[1:], offer=offer))
        else:
            self.blocked(graft)
        self.tree.prune()

    def on_graft(self, port: int, graft: Graft) -> None:
        assert graft.offer is not None
        latest = self.station.channel.delay_bound - sum(arc.delay for arc in graft.path)
        if graft.offer.place.delay <= latest and self.tree.consider(port, graft.offer, latest, graft.promise):
            self.extend(graft)
        else:
            self.turn_down(port, graft.offer)
            self.station.send_to(graft.member, Retry())

    def arrived(self, graft: Graft) -> None:
        self.served_by = "search"

    def blocked(self, graft: Graft) -> None:
        self.station.send_to(graft.member, Retry())

    def turn_down(self, port: int, offer: Offer) -> None:
        self.station.send(port, self.farewell(self.tree.decline(port, offer)))

    def tell_members(self, standings: dict[int, Standing], reason: str) -> None:
        if standings and (refusal := self.station.refusal):
            standings, reason = dict.fromkeys(standings, Standing.REFUSED), refusal
        if self.tree.withheld or self.tree.late_for:
            standings = self._withhold_late_packets(standings)
        if not self._told.keys() <= standings.keys():
            for port in sorted(self._told.keys() - standings.keys()):
                del self._told[port]
                self._notify(port, Standing.LEFT, None, "")
        for port in sorted(standings):
            standing = standings[port]
            place = self.tree.place if standing is Standing.SERVED else None
            news = standing, place, reason if standing is Standing.REFUSED else ""
            if self._told.get(port) != news:
                self._told[port] = news
                self._notify(port, *news)
        if not self.tree.withheld:
            self.served_by = ""

    def _withhold_late_packets(self, standings: dict[int, Standing]) -> dict[int, Standing]:
        """A new member waits until its packets are in time.

        After a failure, late packets are better than none. So a member that was cut off gets them, and is
        told.
        """
        late_for = self.tree.late_for
        had_stream = {p for p, told in self._told.items() if told[0] in (Standing.SERVED, Standing.CUT_OFF)}
        served = {port for port, standing in standings.items() if standing is Standing.SERVED}
        self.tree.withheld = frozenset(served - had_stream if late_for else ())
        if self.tree.withheld:
            self.station.start_timer("withheld", late_for, lambda: None)
        return standings | dict.fromkeys(self.tree.withheld, Standing.WAITING)

    def _notify(self, port: int, standing: Standing, place: Place | None, reason: str) -> None:
        station = self.station
        about = station.now, station.channel.name, station.name, port, standing
        if place is None:
            station.outbox.emit(Notice(*about, reason=reason))
        else:
            path = *place.ancestors, station.name
            station.outbox.emit(Notice(*about, place.delay, path, "", self.served_by, self.tree.late_for))
