"""DCSP: the same construction as ACSP, but any failure on the tree makes the source start from scratch."""

from dataclasses import replace

from qoscast.controller.agent.context import ChannelContext
from qoscast.controller.agent.events import Adopt
from qoscast.controller.protocols.acsp import Acsp, Cause, Destination, Target


class Dcsp(Acsp):
    title = "DCSP"
    rebuilds_tree = True

    def __init__(self, context: ChannelContext) -> None:
        super().__init__(context)
        self._group: dict[str, None] = {}
        """At the source: the switches to rebuild for, in a repeatable order."""

    def start(self, targets: list[Target], adjusting: bool = False) -> None:
        self._group.update(dict.fromkeys(target.switch for target in targets))
        super().start(targets, adjusting)

    def on_destination(self, message: Destination) -> None:
        tree = self.tree
        assert tree.position is not None
        if message.cause is not Cause.FAILURE:
            if message.cause is Cause.LEFT:
                self._group.pop(message.attempts[0][0], None)
            super().on_destination(message)
        elif message.generation == tree.position.generation:
            tree.flush()
            tree.position = replace(tree.position, generation=tree.position.generation + 1)
            self.rounds.clear()
            self.open(tuple(self._group))

    def adopt(self, adoption: Adopt) -> None:
        self._group.update({switch: None for switch, _ in adoption.members if switch != self.context.name})
        super().adopt(adoption)

    def search_for(self, target: Target) -> None:
        self._group[target.switch] = None
        super().search_for(target)

    def ask_for_repair(self) -> None:
        """The switch above the failure has told the source, which covers every member again."""

    def member_left(self, port: int) -> None:
        super().member_left(port)
        if not self.joined_ports:
            self.context.send_to_source(Destination(Cause.LEFT, ((self.context.name, 0),)))
