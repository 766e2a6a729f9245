"""The default protocol, `auto`: ACSP builds the tree, DCMR admits later joins, and ACSP repairs.

When DCMR has no candidate, a search of every path with room decides, so no feasible join is refused. The
messages are those of `acsp.py` and `dcmr/protocol.py`.
"""

from functools import cached_property

from qoscast.controller.agent.messages import Message
from qoscast.controller.model.network import Arc
from qoscast.controller.protocols.acsp import ACSP_MESSAGES, AcspRouting, Join, Stage, Target
from qoscast.controller.protocols.common.handover import stamp_period
from qoscast.controller.protocols.common.tree_state import Leave
from qoscast.controller.protocols.dcmr.protocol import Blocked, Dcmr, PendingJoin, Request


class Auto(Dcmr):
    """Extends DCMR with an `AcspRouting`, which works on the same tree state."""

    prune_message = Leave

    @cached_property
    def _acsp(self) -> AcspRouting:
        """It is made on first use, because most switches only pass DCMR's messages on."""
        return AcspRouting(self)

    def receive(self, port: int | None, message: Message) -> None:
        if isinstance(message, ACSP_MESSAGES):
            self._acsp.receive(port, message)
        else:
            super().receive(port, message)

    def open(self, destinations: tuple[str, ...]) -> None:
        self._acsp.open(destinations)

    def ask_to_join(self) -> None:
        """A member's first request uses DCMR. If that is lost or refused, the next ones use ACSP."""
        if self.attempts == 0 and self.refusal is None:
            super().ask_to_join()
        else:
            self.cancel_join()
            self._acsp.ask_to_join()

    def ask_for_repair(self) -> None:
        self._acsp.ask_for_repair()

    def link_down(self, port: int) -> None:
        self.end_reservations_over(port)
        self._acsp.link_down(port)

    def on_join_req(self, request: Request) -> None:
        """ACSP serves the members that ask while there is no tree, or soon after. DCMR serves the rest."""
        if not self.tree.children:
            self.context.start_timer("building", stamp_period(self.context), lambda: None, housekeeping=True)
        if self.context.timer_is_running("building"):
            self._acsp.start([Target(request.member)])
        else:
            super().on_join_req(request)

    def suppresses(self, arc: Arc, request: Request) -> bool:
        """A candidate along a tree link would end at that neighbour, which proposes its own anyway."""
        return not request.narrow and (arc.port == self.tree.parent or arc.port in self.tree.children)

    def note_obstacle(self, pending_join: PendingJoin, obstacle: Blocked) -> None:
        """Shortens the wait for other candidates after the first obstacle, since the search follows."""
        if pending_join.obstacle is None:
            wait = self.context.max_transit_delay + self.context.channel.candidate_wait
            self.context.start_timer("candidates", self.context.signalling_delay(wait), self.choose)
        super().note_obstacle(pending_join, obstacle)

    def out_of_candidates(self, pending_join: PendingJoin) -> None:
        self.cancel_join()
        if self.refusal is None:
            self.context.send_to_source(Join(Target(self.context.name), Stage.SEARCH))
