"""MRDC-JOIN (Tran and Harris): joins that bound both the delay and its variation between members.

The new member sends `join-request` to the source, which passes it down the tree. Each tree switch works out
its best branch (`planners/opqr.py`) and sends a `bid`; the member answers the cheapest with `join`. In the
central version the source works out all the bids itself.

The source takes joins one at a time, and first has the tree describe itself. That also marks each switch with
the round, and a `join` of any other round is turned down. So no branch is ever built on an outdated picture.

docs/mrdc.md lists the deviations from the paper.
"""

from dataclasses import dataclass, replace

from controller.model.channel import out_of_reach_reason
from controller.model.network import Arc, Endpoint
from controller.model.units import format_delay
from controller.planners.opqr import Layout, best_branch, quickest_paths, rank
from controller.protocols.common.asking import Asking, Refuse
from controller.protocols.common.protocol import Graft, Retry
from controller.protocols.common.survey import Answer, Key, Question, Survey
from controller.station.messages import Message
from controller.station.station import Station


@dataclass(frozen=True)
class JoinRequest(Message):
    member: str
    full: tuple[Endpoint, ...]
    """Links that earlier tries found to have no room."""
    round: Key | None = None
    layout: Layout | None = None
    """Set by the source, with the round."""


@dataclass(frozen=True)
class Describe(Question):
    pass


@dataclass(frozen=True)
class Description(Answer):
    arcs: tuple[Arc, ...]
    members: tuple[str, ...]


@dataclass(frozen=True)
class Bid(Message):
    round: Key
    bidders: int
    routes_version: int
    switch: str
    branch: tuple[Arc, ...] | None


@dataclass(frozen=True)
class Join(Message):
    round: Key
    member: str
    branch: tuple[Arc, ...]


@dataclass(frozen=True)
class Full(Message):
    link: Endpoint
    reason: str


@dataclass(frozen=True)
class Done(Message):
    round: Key


@dataclass(frozen=True)
class Left(Message):
    """A member has gone, and its constraints with it."""


class Mrdc(Asking):
    def __init__(self, station: Station) -> None:
        super().__init__(station)
        self.tree.on_lost = self._cut_off
        self._survey = Survey(station, self.tree, Description)
        self._marked: Key | None = None
        # At a new member:
        self._bids: list[Bid] = []
        self._joining: Key | None = None
        self._full: dict[Endpoint, str] = {}
        self._routes_version = station.routes.version
        # At the source:
        self._queue: dict[str, JoinRequest] = {}
        self._round: tuple[Key, JoinRequest] | None = None
        self._turned_down: dict[str, None] = {}

    def receive(self, port: int | None, message: Message) -> None:
        match message:
            case JoinRequest(layout=None):
                self._queue[message.member] = message
            case JoinRequest():
                self.on_join_request(message)
            case Describe(key) if port is not None:
                self._marked = key
                self._survey.pass_on(port, message, self.tree.children, lambda got: self._describe(key, got))
            case Answer() if port is not None:
                self._survey.receive(port, message)
            case Bid():
                self.on_bid(message)
            case Join(round_, member, branch):
                if round_ == self._marked and self.tree.place is not None:
                    self.extend(Graft(member, branch, None))
                else:
                    self.station.send_to(member, Retry())
            case Full(link, reason):
                self._full[link] = reason
                self._end_round()
                if self.unserved:
                    self.ask_to_join()
            case Retry():
                self._full.clear()
                self._end_round()
                self.retry_soon()
            case Done(round_) if self._round and self._round[0] == round_:
                self._round = None
            case Left():
                while self._turned_down:
                    self.station.send_to(self._turned_down.popitem()[0], Retry())
            case _:
                super().receive(port, message)

    def link_down(self, port: int) -> None:
        super().link_down(port)
        self._survey.link_down(port)

    def review(self) -> None:
        if self._routes_version != self.station.routes.version:  # This round's messages may have been lost.
            self._routes_version = self.station.routes.version
            self._full.clear()
            if self._round is not None:
                self._queue.setdefault(self._round[1].member, self._round[1])
                self._round = None
        super().review()
        while self._queue and self._round is None:
            self._begin(self._queue.pop(next(iter(self._queue))))

    # The source

    def _begin(self, request: JoinRequest) -> None:
        station, key = self.station, self._survey.new_key()
        least = quickest_paths(station.routes.link_state(), station.name).delay(request.member)
        if least is None or least > station.channel.delay_bound:
            station.send_to(
                request.member, Refuse(out_of_reach_reason(station.channel, least), station.routes.version)
            )
            return

        def described(answers: dict[int, Description]) -> None:
            if self._round == (key, request):
                whole = self._describe(key, answers)
                for member in whole.members:
                    self._turned_down.pop(member, None)
                self.on_join_request(
                    replace(request, round=key, layout=Layout(station.name, whole.arcs, whole.members))
                )

        self._round, self._marked = (key, request), key
        self._turned_down[request.member] = None  # Unless it turns up among the members.
        self._survey.ask(Describe(key), self.tree.children, described)

    # A tree switch

    def _describe(self, key: Key, answers: dict[int, Description]) -> Description:
        arcs = [arc for port, below in answers.items() for arc in (self.tree.branch(port), *below.arcs)]
        members = [member for below in answers.values() for member in below.members]
        if self.tree.members:
            members.append(self.station.name)
        return Description(key, tuple(arcs), tuple(members))

    def on_join_request(self, request: JoinRequest) -> None:
        assert request.layout is not None
        on_layout = {arc.port for arc in request.layout.arcs if arc.switch == self.station.name}
        for port in sorted(on_layout):
            # Also to a switch that has just left the tree, since the member counts the bids.
            if self.station.session(port) is not None:
                self.station.send(port, request)
        self.bid(request, [self.station.name], len(request.layout.arcs) + 1)

    def bid(self, request: JoinRequest, starts: list[str] | None, bidders: int) -> None:
        assert request.layout is not None and request.round is not None
        station = self.station
        links = [arc for arc in station.routes.link_state() if arc.end not in request.full]
        best = best_branch(links, request.layout, request.member, station.channel, starts)
        switch, branch = best or (station.name, None)
        station.send_to(request.member, Bid(request.round, bidders, station.routes.version, switch, branch))

    def on_graft(self, port: int, graft: Graft) -> None:
        if self.tree.place is None:
            super().on_graft(port, graft)
        elif graft.offer is not None:  # Moving a tree switch would change the delays of the members below it.
            self.turn_down(port, graft.offer)
            self.station.send_to(graft.member, Retry())

    def blocked(self, graft: Graft) -> None:
        arc = graft.path[0]
        if self.station.session(arc.port) is None:
            super().blocked(graft)
        else:
            self.station.send_to(graft.member, Full(arc.end, self.station.turn_away(arc, graft.member)))

    # The new member

    def admits_at_once(self) -> bool:
        return bool(self.tree.members)

    def ask_to_join(self) -> None:
        self.station.tell_source(JoinRequest(self.station.name, tuple(self._full)))

    def on_bid(self, bid: Bid) -> None:
        station = self.station
        if not self.unserved:
            station.tell_source(Done(bid.round))
            return
        self._bids = [each for each in self._bids if each.routes_version == station.routes.version] + [bid]
        bids = [each for each in self._bids if each.round == bid.round]
        if len(bids) < bid.bidders:
            return
        self._bids = [each for each in self._bids if each.round != bid.round]
        self._end_round()
        self._joining = bid.round
        if offers := [
            (rank(each.branch), each.switch, each.branch) for each in bids if each.branch is not None
        ]:
            _, switch, branch = min(offers, key=lambda offer: offer[:2])
            station.send_to(switch, Join(bid.round, station.name, branch))
            return
        variation = format_delay(station.channel.variation_bound or 0)
        reason = f"no branch was found within both the delay bound and {variation} of the other members"
        obstacle = next(iter(self._full.values()), "")
        version = min(each.routes_version for each in bids)
        self.refused(Refuse(f"{reason}; {obstacle}" if obstacle else reason, version, contended=True))
        self._end_round()

    def arrived(self, graft: Graft) -> None:
        self.tree.members.update(self.wanting)
        self.served_by = "MRDC"
        self._full.clear()
        self._end_round()

    def member_left(self, port: int) -> None:
        was_served = bool(self.tree.members)
        super().member_left(port)
        if not self.wanting:
            self._end_round(*{bid.round for bid in self._bids})
            self._bids.clear()
            if was_served:
                self.station.tell_source(Left())

    def _end_round(self, *others: Key) -> None:
        for round_ in filter(None, [self._joining, *others]):
            self.station.tell_source(Done(round_))
        self._joining = None

    def _cut_off(self) -> None:
        self._marked = None
        self.tree.members.clear()


class CentralMrdc(Mrdc):
    def on_join_request(self, request: JoinRequest) -> None:
        self.bid(request, None, 1)
