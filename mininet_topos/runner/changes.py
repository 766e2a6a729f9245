"""The settings that a stream has had during a run. Each packet is judged by those of its own time."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass

from qoscast.mininet_topos.runner.periods import FOREVER
from qoscast.mininet_topos.scenarios.scenario import Stream


@dataclass
class Change:
    """One change of a stream's settings while it ran."""

    before: Stream
    after: Stream
    time: int
    settled: int = FOREVER
    """When the controller was next seen idle. Until then, packets may follow the tree of the old settings."""

    @property
    def is_seamless(self) -> bool:
        """Whether it must cost no packet. Another quorum serves other members."""
        return (
            self.before.has_packets_of(self.after) and self.before.channel.quorum == self.after.channel.quorum
        )


class StreamHistory:
    """Says which of a stream's settings held at a time."""

    def __init__(self, latest: Stream, changes: Sequence[Change] = ()) -> None:
        self.changes = changes
        self._streams = [*(each.before for each in changes), latest]
        self._bounds = [each.channel.delay_bound for each in self._streams]
        self._starts, self._ends = [each.time for each in changes], [each.settled for each in changes]
        self.least_bound = min(self._bounds)

    def at(self, time: int) -> Stream:
        return self._streams[bisect_right(self._starts, time)]

    def between(self, start: int, end: int) -> Sequence[Change]:
        """Returns the changes that were under way at some time from `start` to `end`."""
        return self.changes[bisect_left(self._ends, start) : bisect_right(self._starts, end)]

    def bound_at(self, sent: int) -> int:
        """Returns the delay bound of a packet that was sent then. During a change it is the looser one."""
        return max(self._bounds[bisect_left(self._ends, sent) : bisect_right(self._starts, sent) + 1])
