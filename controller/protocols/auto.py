"""`auto`: ACSP builds the tree, DCMR admits later joins, and ACSP repairs.

When DCMR has no candidate, a search of every path with room decides, so no feasible join is refused.
"""

from controller.protocols.acsp import Acsp, Join, Stage, Target
from controller.protocols.dcmr import Call, Dcmr, Request
from controller.protocols.intake import stamp_period
from controller.protocols.tree_state import Leave


class Auto(Dcmr, Acsp):
    farewell = Leave

    def open(self, destinations: tuple[str, ...]) -> None:
        Acsp.open(self, destinations)

    def ask_to_join(self) -> None:
        if self.attempts == 0 and self.refusal is None:
            Dcmr.ask_to_join(self)
        else:
            self.hang_up()
            Acsp.ask_to_join(self)

    def ask_for_repair(self) -> None:
        Acsp.ask_for_repair(self)

    def on_join_req(self, request: Request) -> None:
        """Members that arrive together, while there is no tree yet, are the group that ACSP builds for."""
        if not self.tree.children:
            self.station.start_timer("building", stamp_period(self.station), lambda: None, housekeeping=True)
        if self.station.timer_is_running("building"):
            self.start([Target(request.member)])
        else:
            super().on_join_req(request)

    def out_of_candidates(self, call: Call) -> None:
        self.hang_up()
        if self.refusal is None:
            self.station.tell_source(Join(Target(self.station.name), Stage.SEARCH))
