"""`auto`: ACSP builds the tree, DCMR admits later joins, and ACSP repairs.

When DCMR has no candidate, a search of every path with room decides, so no feasible join is refused.
"""

from controller.model.network import Arc
from controller.protocols.acsp import Acsp, Join, Stage, Target
from controller.protocols.common.intake import stamp_period
from controller.protocols.common.tree_state import Leave
from controller.protocols.dcmr import Blocked, Call, Dcmr, Request


class Auto(Dcmr, Acsp):
    farewell = Leave

    def ask_to_join(self) -> None:
        if self.attempts == 0 and self.refusal is None:
            Dcmr.ask_to_join(self)
        else:
            self.hang_up()
            Acsp.ask_to_join(self)

    def on_join_req(self, request: Request) -> None:
        """Members that arrive together, while there is no tree yet, are the group that ACSP builds for."""
        if not self.tree.children:
            self.station.start_timer("building", stamp_period(self.station), lambda: None, housekeeping=True)
        if self.station.timer_is_running("building"):
            self.start([Target(request.member)])
        else:
            super().on_join_req(request)

    def leaves_it_to(self, arc: Arc, request: Request) -> bool:
        """The candidate would end at a neighbour on the tree, which `fork-req` asks for its own anyway."""
        return not request.narrow and (arc.port == self.tree.parent or arc.port in self.tree.children)

    def note_obstacle(self, call: Call, obstacle: Blocked) -> None:
        """With the search to fall back on, other candidates get only the time to cross the network."""
        if call.obstacle is None:
            wait = self.station.crossing + self.station.channel.candidate_wait
            self.station.start_timer("candidates", self.station.on_the_wire(wait), self.choose)
        super().note_obstacle(call, obstacle)

    def out_of_candidates(self, call: Call) -> None:
        self.hang_up()
        if self.refusal is None:
            self.station.tell_source(Join(Target(self.station.name), Stage.SEARCH))
