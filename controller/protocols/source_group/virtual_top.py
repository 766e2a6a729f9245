"""The virtual top source of a source group, which is a role that one source's switch has at a time."""

from qoscast.controller.agent.context import ChannelContext
from qoscast.controller.model.channel import out_of_reach_reason
from qoscast.controller.protocols.common.convergecast import Key
from qoscast.controller.protocols.common.receiver_initiated import Refuse
from qoscast.controller.protocols.source_group.messages import (
    AddAckSrc,
    AdjustSrc,
    Cycle,
    Elect,
    ReqMerge,
    Result,
    Start,
)

CYCLES_PER_ELECTION = 5


class VirtualTop:
    """Keeps the waiting members, runs the cycles, and picks each cycle's cheapest branch.

    After a failure two switches may have the role at once. That does no harm, since every `add` checks the
    bound again on its way.
    """

    def __init__(self, context: ChannelContext) -> None:
        self.holder = context.channel.source.switch
        self._context = context
        self._waiting: dict[str, bool] = {}
        """Maps each waiting member to whether it needs a search."""
        self._cycle: Cycle | None = None
        self._epoch: Key | None = None
        self._merges: dict[str, ReqMerge | None] = {}
        self._cycles = 0
        self._routes_version = context.rib.version

    def want(self, member: str) -> None:
        if member not in self._waiting:
            self._waiting[member], self._epoch = False, None

    def run(self) -> None:
        context = self._context
        if self._routes_version != context.rib.version:  # The cycle's messages may have been lost.
            self._routes_version, self._cycle, self._epoch = context.rib.version, None, None
        if self._cycle is not None or not self._waiting:
            return
        key = context.name, context.serial()
        self._epoch = self._epoch or key
        blocked = [member for member, searching in self._waiting.items() if searching][:1]
        self._cycle = Cycle(key, self._epoch, tuple(blocked or self._waiting), bool(blocked))
        self._merges = dict.fromkeys(context.sources_in_reach())
        for source in self._merges:
            context.send_to(source, Start(self._cycle))

    def on_req_merge(self, merge: ReqMerge) -> None:
        context, cycle = self._context, self._cycle
        if cycle is None or merge.key != cycle.key:
            return
        self._merges[merge.source] = merge
        if None in self._merges.values():
            return
        merges = [each for each in self._merges.values() if each and each.least_delays]
        for index, member in enumerate(cycle.waiting):
            least = min(
                (delay for each in merges if (delay := each.least_delays[index]) is not None), default=None
            )
            if least is None or least > context.channel.delay_bound:
                self._refuse(member, out_of_reach_reason(context.channel, least))
        bids = [
            (each.best, each.source) for each in merges if each.best and each.best.member in self._waiting
        ]
        found_paths = [(each.path_result.rank, each.source) for each in merges if each.path_result]
        winner = self._merges[min(bids or found_paths)[1]] if bids or found_paths else None
        if winner and winner.best:
            context.send_to(winner.source, AdjustSrc(winner, winner.best.member))
            return
        if winner and winner.path_result and winner.path_result.path is not None:
            context.send_to(winner.source, AdjustSrc(winner, cycle.waiting[0]))
            self._waiting.pop(cycle.waiting[0], None)
        elif winner and winner.path_result:
            self._refuse(cycle.waiting[0], winner.path_result.obstacle, contended=True)
        self._cycle = self._epoch = None

    def on_add_ack_src(self, ack: AddAckSrc) -> None:
        context = self._context
        if self._cycle is None or ack.order.key != self._cycle.key:
            return
        self._cycle = None
        if ack.result is Result.ADDED:
            self._waiting.pop(ack.order.member, None)
        else:
            self._waiting[ack.order.member], self._epoch = ack.result is Result.BLOCKED, None
        self._cycles += 1
        sending = [(each.weight, each.source) for each in self._merges.values() if each and each.least_delays]
        if self._cycles % CYCLES_PER_ELECTION == 0 and (top := min(sending)[1]) != context.name:
            for source in self._merges:
                context.send_to(source, Elect(top, tuple(self._waiting) if source == top else ()))
            self._waiting.clear()

    def _refuse(self, member: str, reason: str, contended: bool = False) -> None:
        self._waiting.pop(member, None)
        self._context.send_to(member, Refuse(reason, self._routes_version, contended))
