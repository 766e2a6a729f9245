"""The state that all channels share at one switch."""

from collections import deque
from collections.abc import Mapping
from itertools import count

from qoscast.controller.agent.adjacency import Adjacency, LocalAdjacency, UnackedCounter
from qoscast.controller.agent.effect_buffer import EffectBuffer
from qoscast.controller.agent.events import LinkUp
from qoscast.controller.agent.ledger import Ledger
from qoscast.controller.agent.messages import Envelope
from qoscast.controller.agent.routing_tables import Rib
from qoscast.controller.agent.timers import Timers

MAX_HOPS = 20_000


class SwitchState:
    """Holds one switch's adjacencies, routes, reservations, timers and pending messages and effects."""

    def __init__(
        self,
        name: str,
        rib: Rib,
        epochs: Mapping[str, int],
        refusing: Mapping[tuple[str, str], str],
        direct: bool,
    ) -> None:
        self.refusing = refusing
        """Says why a switch refuses a channel's rules. A switch looks up only itself and its neighbours."""
        self.direct = direct
        self.name = name
        self.rib = rib
        self.effects = EffectBuffer()
        self.serials = count(1)
        self.timers = Timers(self.effects, self.serials)
        self.ledger = Ledger()
        self.adjacencies: dict[int, Adjacency | LocalAdjacency] = {}
        self.arrived: deque[tuple[int | None, Envelope]] = deque()
        self._epochs = epochs
        self._unacked = UnackedCounter(self.effects)

    def connect(self, link: LinkUp) -> None:
        if self.direct:
            self.adjacencies[link.arc.port] = LocalAdjacency(link, self.effects)
        else:
            self.adjacencies[link.arc.port] = Adjacency(link, self.effects, self.timers, self._unacked)
        self.ledger.open(link.arc)

    def epoch(self, channel: str) -> int:
        return self._epochs.get(channel, 0)

    def relay(self, envelope: Envelope) -> None:
        """Forwards a message by least delay. Without a route it is lost, and its sender asks again."""
        assert envelope.to is not None
        if envelope.to == self.name:
            self.arrived.append((None, envelope))
            return
        arc = self.rib.next_hop(envelope.to)
        if arc is not None and arc.port in self.adjacencies and envelope.hops < MAX_HOPS:
            self.adjacencies[arc.port].send(
                Envelope(envelope.channel, envelope.message, envelope.to, envelope.hops + 1, envelope.epoch)
            )
