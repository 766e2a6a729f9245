"""A receiver's figures while its stream runs. Each packet is looked at once, however long the run."""

from collections import deque
from dataclasses import dataclass

from qoscast.controller.model.groups import frame_overhead
from qoscast.controller.model.units import MBIT, MS, SECOND
from qoscast.mininet_topos.runner.backend import MembershipLog
from qoscast.mininet_topos.runner.measurement import percentile
from qoscast.mininet_topos.scenarios.scenario import Stream

WINDOW = SECOND
OVERDUE = 500 * MS
"""A packet is lost once a later one has come, or when it is this much later than the slowest so far."""
REMEMBERED = 4096


@dataclass(frozen=True)
class StatsSample:
    """A receiver's live figures. The rate and the delays cover the last second or so; the rest are totals."""

    rate_mbit: float
    delay_ms: float | None
    max_delay_ms: float | None
    received: int
    lost: int
    duplicates: int
    longest_gap_ms: float | None


class ReceiverStats:
    """Computes live figures for one membership, from the packets that came since it was last read."""

    def __init__(self, stream: Stream, membership: MembershipLog) -> None:
        self.membership = membership
        self._bits = 8 * (stream.packet_size + frame_overhead(stream.channel.group))
        self._window = max(WINDOW, 4 * stream.interval)
        self._recent: deque[tuple[int, int]] = deque()
        self._sent: deque[tuple[int, int]] = deque()
        self._seen: dict[int, None] = {}
        self._looked_at = self._received = self._duplicates = self._slowest = self._longest_gap = 0
        self._lost_earlier = self._due = 0
        # These describe the packets since the member last had no stream to expect.
        self._first: int | None = None
        self._newest = self._count = self._last_arrival = 0

    def read(self, now: int, sent: int, excused: bool) -> StatsSample:
        """`sent` is how many packets the source has sent by now."""
        self._read_new_packets()
        self._sent.append((now, sent))
        while self._sent and self._sent[0][0] <= now - OVERDUE - self._slowest:
            _, self._due = self._sent.popleft()
        if excused:  # Packets that a quorum did not choose this member for are not lost.
            self._lost_earlier, self._first = self._lost(due=0), None
        while self._recent and self._recent[0][0] <= now - self._window:
            self._recent.popleft()
        delays = sorted(delay for arrival, delay in self._recent if arrival <= now)
        stalled = self._first is not None and self._due - 1 > self._newest
        gap = max(self._longest_gap, now - self._last_arrival if stalled else 0)
        return StatsSample(
            round(len(delays) * self._bits * SECOND / self._window / MBIT, 6),
            percentile(delays, 50),
            percentile(delays, 100),
            self._received,
            self._lost(self._due),
            self._duplicates,
            gap / MS if self._received else None,
        )

    def _lost(self, due: int) -> int:
        if self._first is None:
            return self._lost_earlier
        return self._lost_earlier + max(due - 1, self._newest) - self._first + 1 - self._count

    def _read_new_packets(self) -> None:
        membership, start = self.membership, self._looked_at
        self._looked_at = end = len(membership.delays)  # The column that the reading thread fills last.
        columns = membership.numbers[start:end], membership.arrivals[start:end], membership.delays[start:end]
        for number, arrival, delay in zip(*columns, strict=True):
            if number in self._seen:
                self._duplicates += 1
                continue
            self._seen[number] = None
            if len(self._seen) > 2 * REMEMBERED:
                self._seen = dict.fromkeys(list(self._seen)[REMEMBERED:])
            if self._first is None:
                self._first, self._newest, self._count, self._last_arrival = number, number, 0, arrival
            self._first, self._newest = min(self._first, number), max(self._newest, number)
            self._longest_gap = max(self._longest_gap, arrival - self._last_arrival)
            self._last_arrival, self._slowest = arrival, max(self._slowest, delay)
            self._count += 1
            self._received += 1
            self._recent.append((arrival, delay))
