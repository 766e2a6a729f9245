"""DCMR, Destination-Controlled Multicast Routing: a join that reserves its bandwidth hop by hop.

Routing stage: `join-req` goes to the source and `fork-req` down the tree. Each tree switch sends `setup-req`
along its least-delay path to the member's switch, which collects these candidates. Configuration stage: it
sends `ack` backwards along the one with the most bandwidth, reserving as it goes. A link that has filled
meanwhile answers `nack`, and the next candidate is tried. `release-req` gives bandwidth back.

docs/dcmr.md lists the deviations from the thesis.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import ClassVar

from controller.model.channel import Forking, out_of_reach_reason
from controller.model.network import Arc, Endpoint
from controller.model.tree import Place
from controller.model.units import MAX_RATE, format_delay
from controller.protocols.common.asking import Asking, Refuse
from controller.protocols.common.intake import stamp_period
from controller.protocols.common.protocol import Graft, Retry
from controller.protocols.common.tree_state import Detach
from controller.protocols.dcmr_waiting import Waiting, WaitList, WaitReq
from controller.station.messages import Message
from controller.station.station import Station

LOOSE_SHARE_OF_BOUND = 0.75
LOOSE_TIMES_RATE = 2


@dataclass(frozen=True)
class Request:
    member: str
    number: int
    deadline: int | None = None
    narrow: bool = False
    """QoS-adaptive forking: a tree switch stays silent if one above it has a cheaper, comfortable path."""


@dataclass(frozen=True)
class Candidate:
    path: tuple[Arc, ...]
    delay: int
    """From the source."""
    bandwidth: int


@dataclass(frozen=True)
class JoinReq(Message):
    request: Request


@dataclass(frozen=True)
class ForkReq(Message):
    passing = True

    request: Request
    cost_to_beat: float | None = None


@dataclass(frozen=True)
class SetupReq(Message):
    passing = True

    request: Request
    candidate: Candidate


@dataclass(frozen=True)
class Blocked(Message):
    """Why a candidate will not arrive."""

    request: Request
    reason: str
    contended: bool


@dataclass(frozen=True)
class Ack(Message):
    request: Request
    above: tuple[Arc, ...]
    """From the tree to the sender: still to be reserved."""
    below: tuple[Arc, ...]
    spares: tuple[Candidate, ...] = ()
    """For crank-back."""


@dataclass(frozen=True)
class Nack(Message):
    request: Request
    blocked: tuple[Endpoint, ...]
    reason: str
    """Empty when it was the tree that changed, and not the bandwidth."""


@dataclass(frozen=True)
class Confirm(Graft):
    """The reserved path becomes a branch."""

    request: Request | None = None


@dataclass(frozen=True)
class ReleaseReq(Detach):
    request: Request | None = None
    """Set when it ends an unfinished reservation rather than a branch."""


@dataclass
class Call:
    """The member's side of one request."""

    request: Request
    routes_version: int
    began: int
    candidates: list[Candidate] = field(default_factory=list)
    blocked: set[Endpoint] = field(default_factory=set)
    obstacle: Blocked | None = None
    trying: Candidate | None = None


@dataclass
class Claim:
    """A reservation on `ack.below[0]` that waits for its `confirm`."""

    ack: Ack
    blocked: tuple[Endpoint, ...] = ()


def widest(candidates: Iterable[Candidate], blocked: Iterable[Endpoint]) -> Candidate | None:
    """Of equals the cheapest, then the quickest."""
    avoid = set(blocked)
    usable = (each for each in candidates if avoid.isdisjoint(arc.end for arc in each.path))
    return min(usable, key=lambda c: (-c.bandwidth, sum(arc.cost for arc in c.path), c.delay), default=None)


class Dcmr(Asking):
    farewell: ClassVar[type[Detach]] = ReleaseReq

    def __init__(self, station: Station) -> None:
        super().__init__(station)
        self.call: Call | None = None
        self._proposed: dict[str, Request] = {}
        self._claims: dict[Request, Claim] = {}
        self._last_full_link = ""
        self._held_up: dict[str, Place | None] = {}
        """Members whose candidates ended here because this switch is too far from the source."""
        self._waiting: Waiting | None = None
        self._listed = False
        """This switch has asked to be on the source's list of refused members."""
        self._place: Place | None = None
        self._placed_at = 0

    @property
    def follows_routes(self) -> bool:
        return self.refusal is not None or self._waiting is not None

    def review(self) -> None:
        for member in [member for member, place in self._held_up.items() if place != self.tree.place]:
            del self._held_up[member]
            self.station.send_to(member, Retry())
        super().review()
        station = self.station
        if self._listed and self.refusal is None:
            self._listed = False
            station.tell_source(WaitReq(station.name, None, station.routes.version))
        if self._place != self.tree.place:
            self._place, self._placed_at = self.tree.place, station.now
        if self._waiting is not None:
            self._waiting.review(self._placed_at)
            if self._waiting.is_empty:
                self._waiting = None

    def receive(self, port: int | None, message: Message) -> None:
        match message:
            case SetupReq():
                if not self._is_late(message.request):
                    self.on_setup_req(message.request, message.candidate)
            case ForkReq():
                # While two switches trade places, each is the other's child, and the request would circle.
                if port == self.tree.parent and not self._is_late(message.request):
                    self.on_fork_req(message)
            case JoinReq(request) | Ack(request) if self._is_late(request):
                pass
            case JoinReq(request) if self.station.is_source:
                self.on_join_req(request)
            case Blocked(request) if self.call and self.call.request == request:
                self.note_obstacle(self.call, message)
            case WaitReq() | WaitList():
                self._waiting = self._waiting or Waiting(self.station, self.tree)
                self._waiting.receive(port, message)
            case Ack():
                self.on_ack(message)
            case Nack():
                self.on_nack(message)
            case ReleaseReq(request=Request() as request):
                if claim := self._drop_claim(request):
                    self._send_up(claim.ack.above, message)
            case _:
                super().receive(port, message)

    def _is_late(self, request: Request) -> bool:
        return request.deadline is not None and self.station.now > request.deadline

    # The routing stage

    def ask_to_join(self) -> None:
        self._call(narrow=self.station.channel.forking is Forking.ADAPTIVE)

    def _call(self, narrow: bool) -> None:
        station = self.station
        self.hang_up()
        self._last_full_link = ""
        request = Request(station.name, station.outbox.serial(), self.deadline, narrow)
        self.call = Call(request, station.routes.version, station.now)
        station.tell_source(JoinReq(request))
        to_source = station.routes.least_delay(station.channel.source.switch) or 0
        station.start_timer("candidates", station.on_the_wire(to_source + stamp_period(station)), self.choose)

    def on_join_req(self, request: Request) -> None:
        station = self.station
        least = station.routes.least_delay(request.member)
        if least is None or least > station.channel.delay_bound:
            reason = out_of_reach_reason(station.channel, least)
            station.send_to(request.member, Refuse(reason, station.routes.version))
        else:
            self.on_fork_req(ForkReq(request))

    def on_fork_req(self, fork: ForkReq) -> None:
        station, request, here = self.station, fork.request, self.tree.place
        arc = station.routes.next_hop(request.member)
        if here is None or arc is None:
            return
        delay = here.delay + (station.routes.least_delay(request.member) or 0)
        cost = station.routes.cost_of_quickest(request.member) if request.narrow else 0
        if delay <= station.channel.delay_bound and (fork.cost_to_beat is None or cost < fork.cost_to_beat):
            self._propose(request)
            has_slack = delay <= LOOSE_SHARE_OF_BOUND * station.channel.delay_bound
            if (
                request.narrow
                and has_slack
                and station.available(arc.port) >= LOOSE_TIMES_RATE * station.channel.rate
            ):
                fork = ForkReq(request, cost)
        for port in self.tree.children:
            station.send(port, fork)

    def _propose(self, request: Request) -> None:
        assert self.tree.place is not None
        if self._proposed.get(request.member) != request:
            self._proposed[request.member] = request
            self._advance(request, Candidate((), self.tree.place.delay, MAX_RATE))

    def on_setup_req(self, request: Request, candidate: Candidate) -> None:
        station, call = self.station, self.call
        if request.member == station.name:
            if call is not None and call.request == request:
                call.candidates.append(candidate)
                if len(call.candidates) == 1:
                    station.start_timer(
                        "wait", station.on_the_wire(station.channel.candidate_wait), self.choose
                    )
                self.choose()
        elif self.tree.place is not None:
            # The candidate ends here, and this switch's own takes its place.
            self._propose(request)
        else:
            self._advance(request, candidate)

    def _advance(self, request: Request, candidate: Candidate) -> None:
        station, bound = self.station, self.station.channel.delay_bound
        arc = station.routes.next_hop(request.member)
        if arc is None or any(arc.peer == earlier.switch for earlier in candidate.path):
            return
        delay = candidate.delay + (station.routes.least_delay(request.member) or 0)
        if delay > bound:
            self._held_up[request.member] = self.tree.place
            reason = f"the path from the tree at {station.name} takes {format_delay(delay)}"
            station.send_to(
                request.member, Blocked(request, f"{reason}, bound is {format_delay(bound)}", False)
            )
        elif not candidate.path and self.leaves_it_to(arc, request):
            return
        elif not station.admits(arc.port):
            station.send_to(request.member, Blocked(request, station.turn_away(arc, request.member), True))
        else:
            bandwidth = min(candidate.bandwidth, station.available(arc.port))
            longer = Candidate((*candidate.path, arc), candidate.delay + arc.delay, bandwidth)
            station.send(arc.port, SetupReq(request, longer))

    def leaves_it_to(self, arc: Arc, request: Request) -> bool:
        """Whether this tree switch keeps back a candidate that starts with that link."""
        return False

    # The configuration stage, at the member's switch

    def choose(self) -> None:
        station, call = self.station, self.call
        if call is None or call.trying is not None or station.timer_is_running("wait"):
            return
        while candidate := widest(call.candidates, call.blocked):
            spares = tuple(call.candidates) if station.channel.crankback else ()
            if self._send_up(candidate.path, Ack(call.request, candidate.path, (), spares)):
                call.trying = candidate
                return
            call.blocked.add(candidate.path[-1].end)
        if not station.timer_is_running("candidates"):
            self._call(narrow=False) if call.request.narrow else self.out_of_candidates(call)

    def out_of_candidates(self, call: Call) -> None:
        """With no known obstacle a message was lost, and the member asks again in due course."""
        if call.obstacle is not None:
            self.refused(Refuse(call.obstacle.reason, call.routes_version, call.obstacle.contended))

    def refused(self, refusal: Refuse) -> None:
        """A different tree may avoid an obstacle. A member that had a way, but no time, is not listed."""
        station, call = self.station, self.call
        obstructed = call is not None and call.obstacle is not None and call.trying is None
        super().refused(refusal)
        if call is not None and obstructed and self.refusal is refusal:
            self._listed = True
            station.tell_source(WaitReq(station.name, call.began, refusal.routes_version))

    def note_obstacle(self, call: Call, obstacle: Blocked) -> None:
        if call.obstacle is None or obstacle.contended > call.obstacle.contended:
            call.obstacle = obstacle
        if call.obstacle.contended:
            self._last_full_link = call.obstacle.reason
        self.choose()

    def obstacle(self) -> str:
        return self._last_full_link

    def stop_asking(self) -> None:
        super().stop_asking()
        # After a refusal, a candidate that was merely slow is still welcome.
        if not self.unserved or self.timed_out:
            self.hang_up()

    def hang_up(self) -> None:
        if call := self.call:
            self.call = None
            for timer in "wait", "candidates":
                self.station.cancel_timer(timer)
            if call.trying is not None:
                self._send_up(call.trying.path, ReleaseReq(0, call.request))

    # The configuration stage, along the path

    def on_ack(self, ack: Ack) -> None:
        station, here, request = self.station, self.tree.place, ack.request
        arc = ack.above[-1]
        ack = replace(ack, above=ack.above[:-1], below=(arc, *ack.below))
        if not station.admits(arc.port):
            station.send(arc.port, Nack(request, (arc.end,), station.turn_away(arc, request.member)))
        elif here is None and self._send_up(ack.above, ack):
            self._drop_claim(request)
            self._claims[request] = Claim(ack)
            station.hold(arc.port, request)
            station.start_timer(request, 4 * stamp_period(station), lambda: self._drop_claim(request))
        elif (
            here is not None
            and here.delay + sum(hop.delay for hop in ack.below) <= station.channel.delay_bound
        ):
            # Usually the candidate's first switch, but an overlapping join may have brought the tree closer.
            self.extend(Confirm(request.member, ack.below, None, request=request))
        else:
            station.send(arc.port, Nack(request, (arc.end,), ""))

    def on_nack(self, nack: Nack) -> None:
        call, claim = self.call, self._claims.get(nack.request)
        if call is not None and call.request == nack.request:
            call.trying = None
            call.blocked.update(nack.blocked)
            if nack.reason:
                self.note_obstacle(call, Blocked(nack.request, nack.reason, True))
            else:
                self.retry_soon()
                self.choose()
        elif claim is not None:
            claim.blocked += nack.blocked
            if not self._crank_back(claim):
                self._drop_claim(nack.request)
                self.station.send(claim.ack.below[0].port, replace(nack, blocked=claim.blocked))

    def _crank_back(self, claim: Claim) -> bool:
        """Keep what is reserved below, and try another candidate that passes through here."""
        below = claim.ack.below
        spare = widest((c for c in claim.ack.spares if c.path[-len(below) :] == below), claim.blocked)
        if spare is None:
            return False
        claim.ack = replace(claim.ack, above=spare.path[: -len(below)])
        return self._send_up(claim.ack.above, claim.ack)

    def on_graft(self, port: int, graft: Graft) -> None:
        request = graft.request if isinstance(graft, Confirm) else None
        if self.call is not None and self.call.request == request:
            self.call.trying = None
        super().on_graft(port, graft)
        if request is not None:
            self._drop_claim(request)

    def arrived(self, graft: Graft) -> None:
        self.served_by = "DCMR" if isinstance(graft, Confirm) else "search"

    def link_down(self, port: int) -> None:
        for request, claim in list(self._claims.items()):
            if claim.ack.below[0].port == port:
                self._drop_claim(request)
                self._send_up(claim.ack.above, ReleaseReq(0, request))
        upstream = [(request, claim.ack.above[-1]) for request, claim in self._claims.items()]
        if self.call is not None and self.call.trying is not None:
            upstream.append((self.call.request, self.call.trying.path[-1]))
        for request, arc in upstream:
            if arc.peer_port == port:
                self.on_nack(Nack(request, (arc.end,), ""))
        super().link_down(port)

    def _send_up(self, above: tuple[Arc, ...], message: Message) -> bool:
        if not above or self.station.session(above[-1].peer_port) is None:
            return False
        self.station.send(above[-1].peer_port, message)
        return True

    def _drop_claim(self, request: Request) -> Claim | None:
        if claim := self._claims.pop(request, None):
            self.station.cancel_timer(request)
            self.station.release(claim.ack.below[0].port, request)
        return claim
