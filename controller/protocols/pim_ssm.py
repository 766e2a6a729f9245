"""The reverse-path join of PIM-SSM (RFC 7761 and RFC 4607). docs/pim-ssm.md lists what differs.

A switch that needs the stream sends `Join` to its RPF neighbour, the next hop of its unicast route to the
source. When that neighbour changes, it prunes the old one and joins the new one, and keeps its subtree.

PIM itself has no admission control. Here the channel's bound and rate never change a path, but a member whose
path breaks one of them is refused.
"""

from dataclasses import dataclass
from typing import ClassVar

from qoscast.controller.agent.context import ChannelContext
from qoscast.controller.agent.messages import Message
from qoscast.controller.agent.routing_tables import Metric
from qoscast.controller.model.channel import out_of_reach_reason
from qoscast.controller.model.units import format_delay
from qoscast.controller.protocols.common.handover import stamp_period
from qoscast.controller.protocols.common.protocol import Retry
from qoscast.controller.protocols.common.receiver_initiated import ReceiverInitiatedProtocol, Refuse
from qoscast.controller.protocols.common.tree_state import Detach, Offer


@dataclass(frozen=True)
class Join(Message):
    """The sender asks its next hop towards the source for the stream."""


@dataclass(frozen=True)
class Prune(Detach):
    """The sender no longer wants the stream from the receiver."""


@dataclass(frozen=True)
class JoinAck(Message):
    """The sender now forwards the stream to the receiver. In PIM, the stream itself is the only answer."""

    offer: Offer


@dataclass(frozen=True)
class NoRoom(Message):
    """A link between the source and the receiver has no room for the stream."""

    switch: str
    port: int
    reason: str


@dataclass(frozen=True)
class AwaitRoom(Message):
    """A refused member asks to be told when the full link has room."""

    member: str
    port: int


class PimSsm(ReceiverInitiatedProtocol):
    """Joins along the unicast route of least delay from this switch to the source."""

    prune_message = Prune
    metric: ClassVar[Metric] = "delay"

    def __init__(self, context: ChannelContext) -> None:
        super().__init__(context)
        self._source = context.channel.source.switch
        self._join_period = 3 * stamp_period(context)
        self._downstream: set[int] = set()
        """The ports whose `Join` has no answer yet."""
        self._upstream: int | None = None
        """The port that this switch's own unanswered `Join` went out of."""

    def ask(self) -> None:
        if reason := self._why_out_of_reach():
            self.refused(Refuse(reason, self.context.rib.version))
        else:
            super().ask()

    def ask_to_join(self) -> None:
        """Does nothing, because `review` sends one `Join` for the members and all switches below."""

    def receive(self, port: int | None, message: Message) -> None:
        context = self.context
        match message:
            case Join() if port is not None:
                self._downstream.add(port)
                context.start_timer("expiry", 2 * self._join_period, self._downstream.clear)
            case JoinAck(offer) if port is not None:
                self._on_join_ack(port, offer)
            case NoRoom():
                if port == self._upstream and self.tree.parent is None:
                    self._on_no_room(message)
            case AwaitRoom(member, full_port):
                if context.session(full_port) is None or context.admits(full_port):
                    context.send_to(member, Retry())
                else:
                    context.refuse_and_wait(context.arc(full_port), member)
            case _:
                super().receive(port, message)

    def link_down(self, port: int) -> None:
        self._downstream.discard(port)
        if port == self._upstream:
            self._upstream = None
        self.tree.link_down(port, keep_subtree=True)

    def review(self) -> None:
        tree, rpf_port = self.tree, self._rpf_port()
        if rpf_port is not None and tree.parent not in (None, rpf_port):
            tree.leave_parent()
        if tree.position is not None:
            self._answer_joins()
        elif tree.parent is None and (reason := self._why_out_of_reach()):
            self._downstream.clear()
            tree.flush()
            self.refused(Refuse(reason, self.context.rib.version))
        if not self._downstream:
            self.context.cancel_timer("expiry")
        super().review()
        self._join_upstream(rpf_port)

    def _rpf_port(self) -> int | None:
        arc = self.context.rib.next_hop(self._source, self.metric)
        return arc.port if arc and self.context.session(arc.port) is not None else None

    def _why_out_of_reach(self) -> str:
        channel = self.context.channel
        delay = self.context.rib.reverse_path_delay(self._source, self.metric)
        if delay is None:
            return out_of_reach_reason(channel, None)
        if delay <= channel.delay_bound:
            return ""
        return (
            f"its reverse path takes {format_delay(delay)}, bound is {format_delay(channel.delay_bound)}; "
            "real PIM would deliver the stream late"
        )

    def _join_upstream(self, rpf_port: int | None) -> None:
        context, tree = self.context, self.tree
        needed = self._downstream or tree.orphaned or context.timer_is_running("answer")
        if rpf_port is None or tree.parent is not None or not needed:
            self._upstream = None
            context.cancel_timer("join")
        elif rpf_port != self._upstream or not context.timer_is_running("join"):
            self._upstream = rpf_port
            context.send(rpf_port, Join())
            context.start_timer("join", self._join_period, lambda: None)

    def _answer_joins(self) -> None:
        context, position = self.context, self.tree.position
        assert position is not None
        for port in sorted(self._downstream):
            arc = context.arc(port)
            if arc.peer in position.ancestors or position.delay + arc.delay > context.channel.delay_bound:
                continue  # The routes have changed, and this switch's new position is still on its way.
            self._downstream.remove(port)
            if context.admits(port):
                context.send(port, JoinAck(self.tree.offer(port)))
            else:
                context.send(port, NoRoom(context.name, port, context.why_not_admitted(arc)))
        self.tree.prune()

    def _on_join_ack(self, port: int, offer: Offer) -> None:
        tree = self.tree
        wanted = self._downstream or tree.children or (tree.members and not self.timed_out)
        if (
            wanted
            and port == self._rpf_port()
            and tree.consider(port, offer, self.context.channel.delay_bound, None)
        ):
            self.served_by = "reverse path"
        else:
            self.decline_offer(port, offer)

    def _on_no_room(self, message: NoRoom) -> None:
        context = self.context
        for port in sorted(self._downstream):
            context.send(port, message)
        self._downstream.clear()
        self.tree.flush()
        if self.unserved:
            self.refused(Refuse(message.reason, context.rib.version))
            context.send_to(message.switch, AwaitRoom(context.name, message.port))


class PimSsmByCost(PimSsm):
    """Joins along the unicast route of least cost, as where the links' costs are the routing metric."""

    metric = "cost"
