"""DCSP: the same construction as ACSP, but any failure on the tree makes the source start from scratch."""

from dataclasses import replace

from controller.protocols.acsp import Acsp, Cause, Destination, Target
from controller.station.events import Adopt
from controller.station.station import Station


class Dcsp(Acsp):
    title = "DCSP"
    rebuilds_tree = True

    def __init__(self, station: Station) -> None:
        super().__init__(station)
        self._group: dict[str, None] = {}
        """At the source: the switches to rebuild for, in a repeatable order."""

    def start(self, targets: list[Target], adjusting: bool = False) -> None:
        self._group.update(dict.fromkeys(target.switch for target in targets))
        super().start(targets, adjusting)

    def on_destination(self, message: Destination) -> None:
        tree = self.tree
        assert tree.place is not None
        if message.cause is not Cause.FAILURE:
            if message.cause is Cause.LEFT:
                self._group.pop(message.attempts[0][0], None)
            super().on_destination(message)
        elif message.generation == tree.place.generation:
            tree.flush()
            tree.place = replace(tree.place, generation=tree.place.generation + 1)
            self.rounds.clear()
            self.open(tuple(self._group))

    def adopt(self, adoption: Adopt) -> None:
        self._group.update({switch: None for switch, _ in adoption.members if switch != self.station.name})
        super().adopt(adoption)

    def search_for(self, target: Target) -> None:
        self._group[target.switch] = None
        super().search_for(target)

    def ask_for_repair(self) -> None:
        """The switch above the failure has told the source, which covers every member again."""

    def member_left(self, port: int) -> None:
        super().member_left(port)
        if not self.wanting:
            self.station.tell_source(Destination(Cause.LEFT, ((self.station.name, 0),)))
