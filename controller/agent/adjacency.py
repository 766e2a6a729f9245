"""Delivers messages to a neighbour exactly once and in order, for as long as the link is up.

The papers assume this of their links. It is provided here with sequence numbers, acknowledgements and
retransmissions, so no protocol has to handle loss, duplication or reordering. A link that fails and returns
starts a new session.
"""

from qoscast.controller.agent.effect_buffer import EffectBuffer
from qoscast.controller.agent.events import LinkUp, Send, UnackedChanged
from qoscast.controller.agent.messages import Envelope, Segment
from qoscast.controller.agent.timers import Timers
from qoscast.controller.model.units import MS, SECOND

ACKNOWLEDGE_WITHIN = 20 * MS
"""Waiting lets an answer carry the acknowledgement, and keeps it off a join's critical path."""
DELAYED_ACK_EXTRA = 150 * MS
"""Transit-only messages are most of a DCMR join. This extra wait puts their acknowledgements after it."""
REPEAT_SLACK = 60 * MS
LONGEST_SLACK = 2 * SECOND
WINDOW, REPEATED = 256, 8


class UnackedCounter:
    """Counts each channel's unacknowledged messages on all links of a switch.

    It reports when a count leaves zero or returns to it, so the control plane knows when signalling is over.
    """

    def __init__(self, effects: EffectBuffer) -> None:
        self._effects = effects
        self._counts: dict[str, int] = {}

    def add(self, channel: str, change: int) -> None:
        before = self._counts.pop(channel, 0)
        if before + change:
            self._counts[channel] = before + change
        if not (before and before + change):
            self._effects.emit(UnackedChanged(channel, not before))


class Adjacency:
    """This is one end of the reliable connection over one link.

    It works like a small TCP, with a sliding window, delayed cumulative acknowledgements, and a
    retransmission timer that backs off.
    """

    def __init__(self, link: LinkUp, effects: EffectBuffer, timers: Timers, counter: UnackedCounter) -> None:
        self.arc = link.arc
        self.session = link.session
        self._round_trip = link.round_trip
        self._effects, self._timers, self._counter = effects, timers, counter
        self._last_sent = 0
        self._unacknowledged: dict[int, Envelope] = {}
        self._acknowledged = 0
        self._delivered = 0
        self._early: dict[int, Envelope] = {}
        self._slack = REPEAT_SLACK
        self._acknowledge_by = 0
        self._repeat_timer = (self.arc.port, "repeat")
        self._acknowledge_timer = (self.arc.port, "acknowledge")

    def send(self, envelope: Envelope) -> None:
        self._last_sent += 1
        self._unacknowledged[self._last_sent] = envelope
        self._counter.add(envelope.channel, +1)
        if self._last_sent <= self._acknowledged + WINDOW:
            self._transmit(self._last_sent)
        if not self._timers.is_running(self._repeat_timer):
            self._await_acknowledgement()

    def receive(self, segment: Segment) -> list[Envelope]:
        if segment.session != self.session:
            return []
        if self._acknowledged < segment.acknowledged <= self._last_sent:
            self._advance(segment.acknowledged)
        if segment.envelope is None:
            return []
        if self._delivered < segment.number <= self._delivered + WINDOW:
            self._early[segment.number] = segment.envelope
        envelopes = []
        while self._delivered + 1 in self._early:
            self._delivered += 1
            envelopes.append(self._early.pop(self._delivered))
        wait = ACKNOWLEDGE_WITHIN + (DELAYED_ACK_EXTRA if segment.envelope.message.transit_only else 0)
        if (
            not self._timers.is_running(self._acknowledge_timer)
            or self._timers.now + wait < self._acknowledge_by
        ):
            self._acknowledge_by = self._timers.now + wait
            self._timers.start(self._acknowledge_timer, wait, lambda: self._transmit(0))
        return envelopes

    def close(self) -> None:
        for envelope in self._unacknowledged.values():
            self._counter.add(envelope.channel, -1)
        self._timers.cancel(self._repeat_timer)
        self._timers.cancel(self._acknowledge_timer)

    def _advance(self, acknowledged: int) -> None:
        for number in range(self._acknowledged + 1, acknowledged + 1):
            self._counter.add(self._unacknowledged.pop(number).channel, -1)
            if number + WINDOW <= self._last_sent:
                self._transmit(number + WINDOW)
        self._acknowledged = acknowledged
        # The slack shrinks slowly: a late answer often means a busy controller, which repeats would load.
        self._slack = max(REPEAT_SLACK, self._slack * 3 // 4)
        if self._unacknowledged:
            self._await_acknowledgement()
        else:
            self._timers.cancel(self._repeat_timer)

    def _await_acknowledgement(self) -> None:
        extra = DELAYED_ACK_EXTRA if self._unacknowledged[self._acknowledged + 1].message.transit_only else 0
        self._timers.start(self._repeat_timer, self._round_trip + self._slack + extra, self._repeat)

    def _repeat(self) -> None:
        for number in range(self._acknowledged + 1, min(self._last_sent, self._acknowledged + REPEATED) + 1):
            self._transmit(number)
        self._slack = min(2 * self._slack, LONGEST_SLACK)
        self._await_acknowledgement()

    def _transmit(self, number: int) -> None:
        self._timers.cancel(self._acknowledge_timer)
        segment = Segment(self.session, self._delivered, number, self._unacknowledged.get(number))
        self._effects.emit(Send(self.arc.port, segment))


class LocalAdjacency:
    """Replaces `Adjacency` under direct signalling, where nothing is lost and so nothing is acknowledged."""

    def __init__(self, link: LinkUp, effects: EffectBuffer) -> None:
        self.arc = link.arc
        self.session = link.session
        self._effects = effects
        self._last_sent = 0

    def send(self, envelope: Envelope) -> None:
        self._last_sent += 1
        self._effects.emit(Send(self.arc.port, Segment(self.session, 0, self._last_sent, envelope)))

    def receive(self, segment: Segment) -> list[Envelope]:
        return [segment.envelope] if segment.envelope and segment.session == self.session else []

    def close(self) -> None:
        pass
