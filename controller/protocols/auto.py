"""`auto`: ACSP builds the tree, DCMR admits later joins, and ACSP repairs.

When DCMR has no candidate, a search of every path with room decides, so no feasible join is refused.
"""

from qoscast.controller.model.network import Arc
from qoscast.controller.protocols.acsp import Acsp, Join, Stage, Target
from qoscast.controller.protocols.common.handover import stamp_period
from qoscast.controller.protocols.common.tree_state import Leave
from qoscast.controller.protocols.dcmr.protocol import Blocked, Dcmr, PendingJoin, Request


class Auto(Dcmr, Acsp):
    prune_message = Leave

    def ask_to_join(self) -> None:
        if self.attempts == 0 and self.refusal is None:
            Dcmr.ask_to_join(self)
        else:
            self.cancel_join()
            Acsp.ask_to_join(self)

    def on_join_req(self, request: Request) -> None:
        """Members that arrive together, while there is no tree yet, are the group that ACSP builds for."""
        if not self.tree.children:
            self.context.start_timer("building", stamp_period(self.context), lambda: None, housekeeping=True)
        if self.context.timer_is_running("building"):
            self.start([Target(request.member)])
        else:
            super().on_join_req(request)

    def suppresses(self, arc: Arc, request: Request) -> bool:
        """The candidate would end at a neighbour on the tree, which `fork-req` asks for its own anyway."""
        return not request.narrow and (arc.port == self.tree.parent or arc.port in self.tree.children)

    def note_obstacle(self, call: PendingJoin, obstacle: Blocked) -> None:
        """With the search to fall back on, other candidates get only the time to cross the network."""
        if call.obstacle is None:
            wait = self.context.max_transit_delay + self.context.channel.candidate_wait
            self.context.start_timer("candidates", self.context.signalling_delay(wait), self.choose)
        super().note_obstacle(call, obstacle)

    def out_of_candidates(self, call: PendingJoin) -> None:
        self.cancel_join()
        if self.refusal is None:
            self.context.send_to_source(Join(Target(self.context.name), Stage.SEARCH))
