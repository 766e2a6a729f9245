"""DCSP builds trees as ACSP does, but after any failure on the tree the source builds it all again.

It is the baseline of the ACSP paper. Its messages are those of `acsp.py`, so read that file first.
"""

from dataclasses import replace

from qoscast.controller.agent.events import Adopt
from qoscast.controller.protocols.acsp import Acsp, AcspRouting, Cause, Destination, Target
from qoscast.controller.protocols.common.receiver_initiated import ReceiverInitiatedProtocol


class DcspRouting(AcspRouting):
    """Builds trees as ACSP does. At the source it also remembers every member, to rebuild after a failure."""

    title = "DCSP"

    def __init__(self, protocol: ReceiverInitiatedProtocol) -> None:
        super().__init__(protocol)
        self.group: dict[str, None] = {}
        """At the source: the switches to rebuild for, in a repeatable order."""

    def start(self, targets: list[Target], adjusting: bool = False) -> None:
        self.group.update(dict.fromkeys(target.switch for target in targets))
        super().start(targets, adjusting)

    def on_destination(self, message: Destination) -> None:
        tree = self.tree
        assert tree.position is not None
        if message.cause is not Cause.FAILURE:
            if message.cause is Cause.LEFT:
                self.group.pop(message.attempts[0][0], None)
            super().on_destination(message)
        elif message.generation == tree.position.generation:
            tree.flush()
            tree.position = replace(tree.position, generation=tree.position.generation + 1)
            self.rounds.clear()
            self.open(tuple(self.group))

    def search_for(self, target: Target) -> None:
        self.group[target.switch] = None
        super().search_for(target)


class Dcsp(Acsp):
    """The protocol `dcsp`, in which the source and not the members starts a repair."""

    routing_class = DcspRouting
    routing: DcspRouting
    rebuilds_tree = True

    def adopt(self, adoption: Adopt) -> None:
        self.routing.group.update(
            {switch: None for switch, _ in adoption.members if switch != self.context.name}
        )
        super().adopt(adoption)

    def ask_for_repair(self) -> None:
        """Sends nothing. The switch above the failure tells the source, which rebuilds for every member."""

    def member_left(self, port: int) -> None:
        super().member_left(port)
        if not self.joined_ports:
            self.context.send_to_source(Destination(Cause.LEFT, ((self.context.name, 0),)))
