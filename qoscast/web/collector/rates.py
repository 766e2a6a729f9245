"""Rates from the byte counters of members' switches: all that can be measured without the lab's receivers."""

from collections import deque

from qoscast.apps.rpc.web_routes import Counts
from qoscast.controller.model.units import MBIT, SECOND

WINDOW = 4 * SECOND
"""Open vSwitch brings its counters up to date only twice a second."""

Place = tuple[str, str]


class SwitchRates:
    """Turns byte counts into a rate for each channel and switch, over the last few seconds."""

    def __init__(self) -> None:
        self._flows: dict[Place, dict[str, int]] = {}
        self._totals: dict[Place, deque[tuple[int, int]]] = {}

    def add(self, now: int, counts: Counts) -> None:
        """A channel and switch that `counts` lacks is forgotten, so that no old rate is shown as new."""
        earlier, totals = self._flows, self._totals
        self._flows, self._totals = {}, {}
        for channel, switch, flows in counts:
            place, samples = (channel, switch), totals.get((channel, switch), deque([(now, 0)]))
            if place in earlier:
                # A flow that is new, or has been replaced, counts from zero.
                before = {key: own for key, own in earlier[place].items() if own <= flows.get(key, 0)}
                added = sum(count - before.get(key, 0) for key, count in flows.items())
                samples.append((now, samples[-1][1] + added))
            while len(samples) > 2 and samples[1][0] <= now - WINDOW:
                samples.popleft()
            self._flows[place], self._totals[place] = flows, samples

    def rate_mbit(self, place: Place) -> float | None:
        if not (samples := self._totals.get(place)) or samples[-1][0] - samples[0][0] < WINDOW // 2:
            return None
        (start, before), (end, after) = samples[0], samples[-1]
        return round(8 * (after - before) * SECOND / (end - start) / MBIT, 6)
