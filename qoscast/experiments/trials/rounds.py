"""Counts messages and time as Ural and Zhu do."""

from collections import Counter
from collections.abc import Iterable

from controller.model.channel import Channel
from controller.model.network import Network
from controller.protocols.acsp import Notify
from controller.sim.simulator import Simulator
from controller.station import events
from controller.station.messages import Frame

HOP = 1000
"""Nanoseconds. So short that no timer runs out while messages are under way."""


class RoundSimulator(Simulator):
    """Every hop takes the same time. A message is one round later than the latest that its sender had read,
    however many switches relay it unread."""

    def __init__(self, network: Network, channels: Iterable[Channel]) -> None:
        self.messages: Counter[str] = Counter()
        self.rounds: Counter[str] = Counter()
        """For each channel, the round in which the source last heard that a member is covered."""
        self.finished_at: dict[str, int] = {}
        self._clocks: Counter[tuple[str, str]] = Counter()
        self._arriving = 0
        super().__init__(network, channels)

    def fail(self, switch: str, channels: Iterable[str], building: bool) -> None:
        """Its neighbours know at once: in the round that construction has reached, or ended in."""
        for name in channels:
            reached = max(self._clocks[name, each] for each in self.network.switches)
            for each in self.network.switches:
                self._clocks[name, each] = reached if building else self.rounds[name]
        self.set_switch(switch, up=False)

    def transmit(self, switch: str, port: int, frame: Frame) -> None:
        arc, letter, round_ = self.network.arcs[switch, port], frame.letter, self._arriving
        if letter is not None and letter.hops <= 1:
            self.messages[letter.channel] += 1
            round_ = self._clocks[letter.channel, switch] + 1

        def arrive() -> None:
            self._arriving = round_
            if letter is not None and letter.to in (None, arc.peer):
                name = letter.channel
                self._clocks[name, arc.peer] = max(self._clocks[name, arc.peer], round_)
                if isinstance(letter.message, Notify):
                    self.rounds[name], self.finished_at[name] = max(self.rounds[name], round_), self.now()
            self.fleet.tell(arc.peer, events.Received(arc.peer_port, frame))

        self.cross(arc, HOP, arrive)
