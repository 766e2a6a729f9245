"""The base class of the protocols in which a member's switch asks until it is served."""

import zlib
from abc import abstractmethod
from dataclasses import dataclass, replace

from qoscast.controller.agent.context import ChannelContext
from qoscast.controller.agent.messages import Message
from qoscast.controller.model.channel import MemberState, out_of_reach_reason, time_limit_reason
from qoscast.controller.protocols.common.handover import stamp_period
from qoscast.controller.protocols.common.protocol import Graft, MulticastProtocol, Retry


@dataclass(frozen=True)
class Refuse(Message):
    """The member cannot be served at present, for the reason given."""

    reason: str
    routes_version: int
    contended: bool = False
    """It is true if other members or channels are the obstacle. The member then waits before it retries."""


class ReceiverInitiatedProtocol(MulticastProtocol):
    """Keeps the state of this switch's members, and decides when to send a request for them.

    It asks again, with exponential back-off, when no answer comes. After a refusal it asks again when the
    routes change or a full link has room. So the source need not remember members that it cannot serve.
    """

    def __init__(self, context: ChannelContext) -> None:
        super().__init__(context)
        self.attempts = 0
        self.refusal: Refuse | None = None
        self.deadline: int | None = None
        self._state = MemberState.LEFT

    @abstractmethod
    def ask_to_join(self) -> None:
        """Sends the request of a switch that has members and is not on the tree."""

    def ask_for_repair(self) -> None:
        """Sends the request of a switch that has members and has just been removed from the tree."""
        self.ask_to_join()

    def stop_asking(self) -> None:
        """Ends the request, because the members here are served, refused or gone."""
        self.attempts = 0
        for timer in "answer", "limit":
            self.context.cancel_timer(timer)

    def receive(self, port: int | None, message: Message) -> None:
        match message:
            case Refuse():
                self.refused(message)
            case Retry():
                self.retry_soon()
            case _:
                super().receive(port, message)

    def on_graft(self, port: int, graft: Graft) -> None:
        if self.timed_out and not graft.path and graft.offer is not None:
            self.decline_offer(port, graft.offer)
        else:
            super().on_graft(port, graft)

    def admits_at_once(self) -> bool:
        """Tells whether a host gets the stream as soon as its switch is on the tree."""
        return True

    @property
    def unserved(self) -> bool:
        return bool(self.joined_ports) and not (self.tree.members and self.tree.position)

    @property
    def timed_out(self) -> bool:
        return self.unserved and self.deadline is not None and self.context.now > self.deadline

    def member_joined(self, port: int, invited: bool) -> None:
        super().member_joined(port, invited)
        if self.admits_at_once():
            self.tree.members.add(port)
        if invited and self._state is MemberState.LEFT:
            self._state = MemberState.WAITING
            self._await_answer()

    def review(self) -> None:
        context = self.context
        self.tree.send_depth()
        if not self.unserved:
            self._state = MemberState.SERVED if self.joined_ports else MemberState.LEFT
            self.refusal = self.deadline = None
            context.cancel_timer("retry")
            self.stop_asking()
        elif self.tree.orphaned:
            self._state, self.refusal = MemberState.CUT_OFF, None
            self.stop_asking()
        elif self.refusal is not None:
            if self.refusal.routes_version != context.rib.version:
                self.refusal = replace(self.refusal, routes_version=context.rib.version)
                if self.refusal.contended:
                    self.retry_soon()
                else:
                    self.ask()
        elif not context.timer_is_running("answer"):
            if self._state is MemberState.SERVED:
                self._state = MemberState.CUT_OFF
            elif self._state is MemberState.LEFT:
                self._state = MemberState.WAITING
            self.ask()
        self.report_members(
            dict.fromkeys(self.joined_ports, self._state), self.refusal.reason if self.refusal else ""
        )

    def refused(self, refusal: Refuse) -> None:
        if self.unserved and not self.tree.orphaned:
            self._state, self.refusal = MemberState.REFUSED, refusal
            self.stop_asking()

    def retry_soon(self) -> None:
        """Asks again after a wait, so that bandwidth freed by a failure goes to the repairs first.

        The wait differs from member to member, so that two who blocked each other do not do so again.
        """
        context = self.context
        if self.unserved and not context.timer_is_running("retry"):
            draw = zlib.crc32(f"{context.channel.name} {context.name} {context.serial()}".encode())
            context.start_timer("retry", stamp_period(context) * (100 + draw % 100) // 100, self.ask)

    def ask(self) -> None:
        context, channel = self.context, self.context.channel
        context.cancel_timer("retry")
        if self.tree.orphaned:
            return
        if not context.sources_in_reach():
            self.refused(Refuse(out_of_reach_reason(channel, None), context.rib.version))
            return
        first = self.attempts == 0
        if first:
            self.deadline = None
        if first and self._state is MemberState.WAITING and channel.setup_limit is not None:
            self.deadline = context.now + channel.setup_limit
            context.start_timer("limit", channel.setup_limit + 1, self._time_out)
        if first and self._state is MemberState.CUT_OFF:
            self.ask_for_repair()
        else:
            self.ask_to_join()
        self._await_answer()

    def _time_out(self) -> None:
        context, obstacle = self.context, self.obstacle()
        reason = "; ".join(filter(None, [time_limit_reason(context.channel.setup_limit or 0), obstacle]))
        self.refused(Refuse(reason, context.rib.version, contended=bool(obstacle)))

    def obstacle(self) -> str:
        """Describes a full link that the request is known to have met, if there is one."""
        return ""

    def _await_answer(self) -> None:
        patience = 3 * stamp_period(self.context) * 2 ** min(self.attempts, 6)
        self.attempts += 1
        self.context.start_timer("answer", patience + self.context.channel.candidate_wait, self.ask)
