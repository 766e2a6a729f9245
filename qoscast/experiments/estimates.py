"""Means, shares and ratios with 95% confidence intervals.

A run, with its own random network, is the unit that is independent. Whatever one run contributes is summed
first, so many measurements on one network cannot narrow an interval.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

from qoscast.experiments.trials import Row

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Estimate:
    """A measured value with its confidence interval."""

    value: float
    low: float
    high: float
    """Both ends are infinite after a single run."""
    runs: int

    @property
    def has_interval(self) -> bool:
        return math.isfinite(self.high)

    def scaled(self, factor: float, offset: float = 0) -> "Estimate":
        low, high = sorted(offset + factor * end for end in (self.low, self.high))
        return Estimate(offset + factor * self.value, low, high, self.runs)


def select(rows: Iterable[Row], **where: Any) -> list[Row]:
    return [row for row in rows if all(row.get(key) == value for key, value in where.items())]


def ratio_of_sums(samples: Iterable[tuple[int, float, float]]) -> Estimate | None:
    """Estimates sum(top) / sum(bottom) from samples of (run, top, bottom).

    The interval is Student's t on the linearised ratio. If every bottom is 1, that is the usual one for a
    mean.
    """
    from scipy.special import stdtrit

    by_run = defaultdict(list)
    for run, top, bottom in samples:
        by_run[run].append((top, bottom))
    sums = [(math.fsum(t for t, _ in pairs), math.fsum(b for _, b in pairs)) for pairs in by_run.values()]
    runs, total = len(sums), math.fsum(bottom for _, bottom in sums)
    if not total:
        return None
    value = math.fsum(top for top, _ in sums) / total
    if runs == 1:
        return Estimate(value, -math.inf, math.inf, 1)
    spread = math.fsum((top - value * bottom) ** 2 for top, bottom in sums) * runs / (runs - 1)
    margin = float(stdtrit(runs - 1, (1 + CONFIDENCE) / 2)) * math.sqrt(spread) / total
    return Estimate(value, value - margin, value + margin, runs)


def mean(rows: Iterable[Row], measure: str, is_share: bool = False) -> Estimate | None:
    """Averages the rows that define the measure.

    For a share, an int is a single yes or no, and a float is a run's own average.
    """
    samples = [(row["run"], row[measure], 1.0) for row in rows if row.get(measure) is not None]
    estimate = ratio_of_sums(samples)
    if estimate is None or not estimate.has_interval:
        return estimate
    low, high = estimate.low, estimate.high
    if is_share and all(isinstance(value, int) for _, value, _ in samples):
        # Yes-or-no outcomes that all agree have no spread, and yet prove little if they are few.
        wilson = _wilson(estimate.value, len(samples))
        one_a_run = len(samples) == estimate.runs
        low, high = wilson if one_a_run else (min(low, wilson[0]), max(high, wilson[1]))
    if min(value for _, value, _ in samples) >= 0:
        low = max(0, low)
    return replace(estimate, low=low, high=min(1, high) if is_share else high)


def widened(share: Estimate) -> Estimate:
    """Gives an interval of zero width Wilson's instead, since a few runs that agree prove little."""
    if not math.isclose(share.low, share.high):
        return share
    return Estimate(share.value, *_wilson(share.value, share.runs), share.runs)


def _wilson(share: float, trials: int) -> tuple[float, float]:
    weight = NormalDist().inv_cdf((1 + CONFIDENCE) / 2) ** 2 / trials
    margin = math.sqrt(weight * share * (1 - share) + weight**2 / 4)
    low, high = ((share + weight / 2 + each) / (1 + weight) for each in (-margin, margin))
    return min(low, share), max(high, share)
