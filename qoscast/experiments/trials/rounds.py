"""Counts messages and time as Ural and Zhu do."""

from collections import Counter
from collections.abc import Iterable

from qoscast.controller.agent import events
from qoscast.controller.agent.messages import Segment
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import Network
from qoscast.controller.protocols.acsp import Notify
from qoscast.controller.sim.simulator import Simulator

HOP = 1000
"""In nanoseconds. It is so short that no timer runs out while messages are under way."""


class RoundSimulator(Simulator):
    """A simulator in which every hop takes the same time, and time is counted in rounds.

    A message's round is one more than the latest that its sender had read. Switches that only relay it add
    none.
    """

    def __init__(self, network: Network, channels: Iterable[Channel]) -> None:
        self.messages: Counter[str] = Counter()
        self.rounds: Counter[str] = Counter()
        """For each channel, the round in which the source last heard that a member is covered."""
        self.finished_at: dict[str, int] = {}
        self._clocks: Counter[tuple[str, str]] = Counter()
        self._arriving = 0
        super().__init__(network, channels)

    def fail(self, switch: str, channels: Iterable[str], building: bool) -> None:
        """Fails a switch. Its neighbours know at once, in the round that building has reached or ended in."""
        for name in channels:
            reached = max(self._clocks[name, each] for each in self.network.switches)
            for each in self.network.switches:
                self._clocks[name, each] = reached if building else self.rounds[name]
        self.set_switch(switch, up=False)

    def transmit(self, switch: str, port: int, segment: Segment) -> None:
        arc, envelope, round_ = self.network.arcs[switch, port], segment.envelope, self._arriving
        if envelope is not None and envelope.hops <= 1:
            self.messages[envelope.channel] += 1
            round_ = self._clocks[envelope.channel, switch] + 1

        def arrive() -> None:
            self._arriving = round_
            if envelope is not None and envelope.to in (None, arc.peer):
                name = envelope.channel
                self._clocks[name, arc.peer] = max(self._clocks[name, arc.peer], round_)
                if isinstance(envelope.message, Notify):
                    self.rounds[name], self.finished_at[name] = max(self.rounds[name], round_), self.now()
            self.control_plane.dispatch(arc.peer, events.Received(arc.peer_port, segment))

        self.cross(arc, HOP, arrive)
