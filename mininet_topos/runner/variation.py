"""Finds the times when one packet's delays at different members differed by more than the bound."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from qoscast.controller.model.units import MS, SECOND, in_seconds
from qoscast.mininet_topos.runner.measurement import Reception
from qoscast.mininet_topos.runner.periods import FOREVER, Periods
from qoscast.mininet_topos.scenarios.scenario import Stream

FEWEST_IN_A_ROW = 3
"""In the lab, fewer packets in a row do not count, since a busy processor can delay single packets."""
SAME_EXCESS = SECOND // 5


@dataclass(frozen=True)
class Excess:
    """A period in which a channel was over its variation bound. Its times are those of sending."""

    channel: str
    at_s: float
    duration_ms: float
    packets: int
    variation_ms: float
    variation_bound_ms: float
    announced: bool


class DelaySpread:
    """Keeps the least and the greatest delay of each packet of one channel, over all members."""

    def __init__(self, stream: Stream, bound: int, sent: Sequence[int]) -> None:
        self._stream, self._bound, self._sent = stream, bound, sent
        self._least, self._most = array("q", [FOREVER]) * len(sent), array("q", [0]) * len(sent)
        self._announced: list[tuple[int, int]] = []

    def add(self, own: Sequence[Reception], announced: Sequence[tuple[int, int]]) -> None:
        """Adds one member's packets, and the periods in which it was known to be off its planned path."""
        self._announced += announced
        least, most = self._least, self._most
        for reception in own:
            for number, delay in zip(reception.numbers, reception.delays, strict=True):
                if number < len(least):
                    least[number], most[number] = min(least[number], delay), max(most[number], delay)

    def excesses(self, exact: bool) -> list[Excess]:
        sent, least, most, announced = self._sent, self._least, self._most, Periods(self._announced)
        found: list[Excess] = []
        start = end = 0

        def kind(number: int) -> tuple[bool, bool]:
            over = most[number] - least[number] > self._bound
            return over, over and announced.touches(sent[number], sent[number] + most[number] + 1)

        for (over, was_announced), run in groupby(range(len(sent)), kind):
            if not over or len(numbers := list(run)) < (1 if exact else FEWEST_IN_A_ROW):
                continue
            if not found or found[-1].announced != was_announced or sent[numbers[0]] - end > SAME_EXCESS:
                start = sent[numbers[0]]
                name = self._stream.channel.name
                found.append(Excess(name, in_seconds(start), 0, 0, 0, self._bound / MS, was_announced))
            end, last = sent[numbers[-1]] + self._stream.interval, found[-1]
            found[-1] = replace(
                last,
                duration_ms=(end - start) / MS,
                packets=last.packets + len(numbers),
                variation_ms=max(last.variation_ms, max(most[each] - least[each] for each in numbers) / MS),
            )
        return found
