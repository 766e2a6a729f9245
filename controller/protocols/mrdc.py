"""MRDC-JOIN (Tran and Harris) bounds both the delay and its variation between members.

The new member sends `join-request` to the source, which passes it down the tree. Each tree switch works out
its best branch and sends a `bid`; the member answers the cheapest with `join`. In the central version the
source works out all the bids itself.

The source takes one join at a time, in a round, and first has the tree describe itself. That also marks each
switch with the round, and a `join` of any other round is declined. So no branch is ever built from an
outdated description.

To follow the paper, read from the top. Its three messages are classes of the same names; the others are added
here. `Mrdc` then has the steps of the source, a tree switch and the new member. The route searches are in
`planners/opqr.py`. docs/mrdc.md lists the deviations from the paper.
"""

from dataclasses import dataclass, replace

from qoscast.controller.agent.context import ChannelContext
from qoscast.controller.agent.messages import Message
from qoscast.controller.model.channel import out_of_reach_reason
from qoscast.controller.model.network import Arc, SwitchPort
from qoscast.controller.model.units import format_delay
from qoscast.controller.planners.opqr import Layout, best_branch, quickest_paths, rank
from qoscast.controller.protocols.common.convergecast import Convergecast, Key, Query, Reply
from qoscast.controller.protocols.common.protocol import Graft, Retry
from qoscast.controller.protocols.common.receiver_initiated import ReceiverInitiatedProtocol, Refuse


@dataclass(frozen=True)
class JoinRequest(Message):
    """A new member asks the source for a branch. The source passes this down the tree to collect bids."""

    member: str
    full: tuple[SwitchPort, ...]
    """Links that earlier tries found to have no room."""
    round: Key | None = None
    layout: Layout | None = None
    """Set by the source, with the round."""


@dataclass(frozen=True)
class Describe(Query):
    """The source asks the tree switches for their branches and members, before it handles a join."""


@dataclass(frozen=True)
class Description(Reply):
    """Lists the links, with their delay levels, and the members of the sender's subtree."""

    arcs: tuple[Arc, ...]
    members: tuple[str, ...]


@dataclass(frozen=True)
class Bid(Message):
    """A tree switch tells the new member its cheapest branch within both bounds, or that it has none."""

    round: Key
    bidders: int
    routes_version: int
    switch: str
    branch: tuple[Arc, ...] | None


@dataclass(frozen=True)
class Join(Message):
    """The new member asks the cheapest bidder to build its branch."""

    round: Key
    member: str
    branch: tuple[Arc, ...]


@dataclass(frozen=True)
class Full(Message):
    """Tells the member that a link of its branch has no room, so it must ask again without that link."""

    link: SwitchPort
    reason: str


@dataclass(frozen=True)
class Done(Message):
    """The member tells the source that its round is over, so the next join can begin."""

    round: Key


@dataclass(frozen=True)
class Left(Message):
    """A member has left, so the source lets the members that were refused ask again."""


class Mrdc(ReceiverInitiatedProtocol):
    """Runs the distributed version at one switch: every tree switch works out its own bid."""

    def __init__(self, context: ChannelContext) -> None:
        super().__init__(context)
        self.tree.on_lost = self._cut_off
        self._convergecast = Convergecast(context, self.tree, Description)
        self._marked: Key | None = None
        # At a new member:
        self._bids: list[Bid] = []
        self._joining: Key | None = None
        self._full: dict[SwitchPort, str] = {}
        self._routes_version = context.rib.version
        # At the source:
        self._queue: dict[str, JoinRequest] = {}
        self._round: tuple[Key, JoinRequest] | None = None
        self._refused_members: dict[str, None] = {}

    def receive(self, port: int | None, message: Message) -> None:
        match message:
            case JoinRequest(layout=None):
                self._queue[message.member] = message
            case JoinRequest():
                self.on_join_request(message)
            case Describe(key) if port is not None:
                self._marked = key
                self._convergecast.pass_on(
                    port, message, self.tree.children, lambda got: self._describe(key, got)
                )
            case Reply() if port is not None:
                self._convergecast.receive(port, message)
            case Bid():
                self.on_bid(message)
            case Join(round_, member, branch):
                if round_ == self._marked and self.tree.position is not None:
                    self.extend(Graft(member, branch, None))
                else:
                    self.context.send_to(member, Retry())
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
                while self._refused_members:
                    self.context.send_to(self._refused_members.popitem()[0], Retry())
            case _:
                super().receive(port, message)

    def link_down(self, port: int) -> None:
        super().link_down(port)
        self._convergecast.link_down(port)

    def review(self) -> None:
        if self._routes_version != self.context.rib.version:  # This round's messages may have been lost.
            self._routes_version = self.context.rib.version
            self._full.clear()
            if self._round is not None:
                self._queue.setdefault(self._round[1].member, self._round[1])
                self._round = None
        super().review()
        while self._queue and self._round is None:
            self._begin(self._queue.pop(next(iter(self._queue))))

    # The source

    def _begin(self, request: JoinRequest) -> None:
        context, key = self.context, self._convergecast.new_key()
        least = quickest_paths(context.rib.link_state(), context.name).delay(request.member)
        if least is None or least > context.channel.delay_bound:
            context.send_to(
                request.member, Refuse(out_of_reach_reason(context.channel, least), context.rib.version)
            )
            return

        def described(answers: dict[int, Description]) -> None:
            if self._round == (key, request):
                whole = self._describe(key, answers)
                for member in whole.members:
                    self._refused_members.pop(member, None)
                self.on_join_request(
                    replace(request, round=key, layout=Layout(context.name, whole.arcs, whole.members))
                )

        self._round, self._marked = (key, request), key
        self._refused_members[request.member] = None  # It is taken off once it is a member.
        self._convergecast.ask(Describe(key), self.tree.children, described)

    # A tree switch

    def _describe(self, key: Key, answers: dict[int, Description]) -> Description:
        arcs = [arc for port, below in answers.items() for arc in (self.tree.branch(port), *below.arcs)]
        members = [member for below in answers.values() for member in below.members]
        if self.tree.members:
            members.append(self.context.name)
        return Description(key, tuple(arcs), tuple(members))

    def on_join_request(self, request: JoinRequest) -> None:
        assert request.layout is not None
        on_layout = {arc.port for arc in request.layout.arcs if arc.switch == self.context.name}
        for port in sorted(on_layout):
            # Also to a switch that has just left the tree, since the member counts the bids.
            if self.context.session(port) is not None:
                self.context.send(port, request)
        self.bid(request, [self.context.name], len(request.layout.arcs) + 1)

    def bid(self, request: JoinRequest, starts: list[str] | None, bidders: int) -> None:
        assert request.layout is not None and request.round is not None
        context = self.context
        links = [arc for arc in context.rib.link_state() if arc.switch_port not in request.full]
        best = best_branch(links, request.layout, request.member, context.channel, starts)
        switch, branch = best or (context.name, None)
        context.send_to(request.member, Bid(request.round, bidders, context.rib.version, switch, branch))

    def on_graft(self, port: int, graft: Graft) -> None:
        if self.tree.position is None:
            super().on_graft(port, graft)
        elif graft.offer is not None:  # Moving a tree switch would change the delays of the members below it.
            self.decline_offer(port, graft.offer)
            self.context.send_to(graft.member, Retry())

    def blocked(self, graft: Graft) -> None:
        arc = graft.path[0]
        if self.context.session(arc.port) is None:
            super().blocked(graft)
        else:
            self.context.send_to(
                graft.member, Full(arc.switch_port, self.context.refuse_and_wait(arc, graft.member))
            )

    # The new member

    def admits_at_once(self) -> bool:
        return bool(self.tree.members)

    def ask_to_join(self) -> None:
        self.context.send_to_source(JoinRequest(self.context.name, tuple(self._full)))

    def on_bid(self, bid: Bid) -> None:
        context = self.context
        if not self.unserved:
            context.send_to_source(Done(bid.round))
            return
        self._bids = [each for each in self._bids if each.routes_version == context.rib.version] + [bid]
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
            context.send_to(switch, Join(bid.round, context.name, branch))
            return
        variation = format_delay(context.channel.variation_bound or 0)
        reason = f"no branch was found within both the delay bound and {variation} of the other members"
        obstacle = next(iter(self._full.values()), "")
        version = min(each.routes_version for each in bids)
        self.refused(Refuse(f"{reason}; {obstacle}" if obstacle else reason, version, contended=True))
        self._end_round()

    def arrived(self, graft: Graft) -> None:
        self.tree.members.update(self.joined_ports)
        self.served_by = "MRDC"
        self._full.clear()
        self._end_round()

    def member_left(self, port: int) -> None:
        was_served = bool(self.tree.members)
        super().member_left(port)
        if not self.joined_ports:
            self._end_round(*{bid.round for bid in self._bids})
            self._bids.clear()
            if was_served:
                self.context.send_to_source(Left())

    def _end_round(self, *others: Key) -> None:
        for round_ in filter(None, [self._joining, *others]):
            self.context.send_to_source(Done(round_))
        self._joining = None

    def _cut_off(self) -> None:
        self._marked = None
        self.tree.members.clear()


class CentralMrdc(Mrdc):
    """Runs the central version: the source tries every tree switch, and sends only the best bid."""

    def on_join_request(self, request: JoinRequest) -> None:
        self.bid(request, None, 1)
