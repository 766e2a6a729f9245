"""Rates from the byte counters of members' switches: all that can be measured without the lab's receivers."""

from collections import deque

from qoscast.apps.rpc.web_routes import Counts
from qoscast.controller.model.units import MBIT, SECOND

WINDOW = 4 * SECOND
"""Open vSwitch brings its counters up to date only twice a second."""

Place = tuple[str, str]


class SwitchRates:
    """Turns byte counts into a rate for each channel and switch, over the last few seconds.

    A hitless channel's host keeps only one copy of each packet. So its two trees are counted apart, and the
    one that delivered more gives the rate.
    """

    def __init__(self) -> None:
        self._counters: dict[Place, tuple[_TreeCounter, _TreeCounter]] = {}

    def add(self, now: int, counts: Counts) -> None:
        """A channel and switch that `counts` lacks is forgotten, so that no old rate is shown as new."""
        counters = {}
        for channel, switch, first, second in counts:
            if own := self._counters.get((channel, switch)):
                own[0].add(now, first)
                own[1].add(now, second)
            counters[channel, switch] = own or (_TreeCounter(now, first), _TreeCounter(now, second))
        self._counters = counters

    def rate_mbit(self, place: Place) -> float | None:
        rates = (counter.rate_mbit for counter in self._counters.get(place, ()))
        return max((rate for rate in rates if rate is not None), default=None)


class _TreeCounter:
    """Adds up the flows of one tree at one switch."""

    def __init__(self, now: int, flows: dict[str, int]) -> None:
        self.rate_mbit: float | None = None
        self._flows, self._totals = flows, deque([(now, 0)])

    def add(self, now: int, flows: dict[str, int]) -> None:
        # A flow that is new, or has been replaced, counts from zero.
        earlier = {key: own for key, own in self._flows.items() if own <= flows.get(key, 0)}
        self._flows, totals = flows, self._totals
        totals.append((now, totals[-1][1] + sum(own - earlier.get(key, 0) for key, own in flows.items())))
        while len(totals) > 2 and totals[1][0] <= now - WINDOW:
            totals.popleft()
        (start, before), (end, after) = totals[0], totals[-1]
        if end - start >= WINDOW // 2:
            self.rate_mbit = round(8 * (after - before) * SECOND / (end - start) / MBIT, 6)
