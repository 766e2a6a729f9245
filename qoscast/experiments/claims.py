"""A paper's claim as a quantity and the range that it must lie in. The data decides the verdict."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

from qoscast.experiments.estimates import Estimate, mean, ratio_of_sums, select, widened
from qoscast.experiments.trials import Row

SHARE_OF_GAIN = 0.75
"""A claimed gain counts as found when this much of it is."""
CLOSE = 10
"""In percent: what "the same" and "close to" may differ by."""
NEARLY_ALWAYS = 95
RARELY = 10


class Verdict(StrEnum):
    """Whether the measurements support a claim."""

    REPRODUCED = "reproduced"
    NOT_REPRODUCED = "not reproduced"
    UNDECIDED = "undecided"


@dataclass(frozen=True)
class Results:
    """One experiment's rows, with the shares and ratios that claims are about."""

    rows: Sequence[Row]
    settings: Sequence[str]
    compared: str = "protocol"
    """The column whose values a ratio compares."""

    def where(self, **conditions: Any) -> "Results":
        return replace(self, rows=select(self.rows, **conditions))

    def percent(self, measure: str, protocol: str) -> Estimate | None:
        share = mean(select(self.rows, protocol=protocol), measure, is_share=True)
        return share and widened(share).scaled(100)

    def ratio(self, measure: str, protocol: object, rival: object) -> Estimate | None:
        """Compares two protocols over only those instances on which both have the measure."""
        tops, bottoms = (self._by_instance(measure, name) for name in (protocol, rival))
        found = ratio_of_sums((key[0], top, bottoms[key]) for key, top in tops.items() if key in bottoms)
        return found and replace(found, low=max(0, found.low) if found.has_interval else found.low)

    def percent_more(self, measure: str, protocol: object, rival: object) -> Estimate | None:
        found = self.ratio(measure, protocol, rival)
        return found and found.scaled(100, -100)

    def percent_less(self, measure: str, protocol: object, rival: object) -> Estimate | None:
        found = self.ratio(measure, protocol, rival)
        return found and found.scaled(-100, 100)

    def largest(self, setting: str, ask: Callable[["Results"], Estimate | None]) -> Estimate | None:
        """Returns the largest estimate over the setting's values, for a claim that says "up to"."""
        values = sorted({row[setting] for row in self.rows})
        answers = filter(None, (ask(self.where(**{setting: value})) for value in values))
        return max(answers, key=lambda answer: answer.value, default=None)

    def _by_instance(self, measure: str, value: object) -> dict[tuple[Any, ...], float]:
        rows = (row for row in self.rows if row[self.compared] == value and row.get(measure) is not None)
        return {(row["run"], row.get("pair"), *map(row.get, self.settings)): row[measure] for row in rows}


@dataclass(frozen=True)
class Claim:
    """A statement in a paper, the function that measures it, and the range that would confirm it."""

    quantity: str
    paper_says: str
    ask: Callable[[Results], Estimate | None]
    at_least: float = -math.inf
    at_most: float = math.inf
    unit: str = "%"

    def verdict(self, found: Estimate | None) -> Verdict:
        """The whole confidence interval must lie inside the range, or outside it."""
        if found is not None and self.at_least <= found.low and found.high <= self.at_most:
            return Verdict.REPRODUCED
        if found is not None and (found.high < self.at_least or found.low > self.at_most):
            return Verdict.NOT_REPRODUCED
        return Verdict.UNDECIDED

    @property
    def rule(self) -> str:
        low, high = (f"{end:g}{self.unit}" for end in (self.at_least, self.at_most))
        if math.isinf(self.at_most):
            return f"at least {low}"
        return f"at most {high}" if math.isinf(self.at_least) else f"{low} to {high}"


def gain(claimed: float) -> float:
    return round(SHARE_OF_GAIN * claimed, 1)


def in_each(setting: str, values: Iterable[str], claims: Iterable[Claim]) -> list[Claim]:
    """Repeats every claim once for each value of a setting."""

    def narrowed(claim: Claim, value: str) -> Claim:
        def ask(results: Results) -> Estimate | None:
            return claim.ask(results.where(**{setting: value}))

        return replace(claim, quantity=f"{claim.quantity} ({value})", ask=ask)

    choices = list(values)
    return [narrowed(claim, value) for claim in claims for value in choices]
