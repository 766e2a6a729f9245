"""The options that a benchmark takes, and the figures that it returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median
from typing import TypeVar

T = TypeVar("T")
PROBE_RATE, JOIN_RATE = 1000, 2000


@dataclass(frozen=True)
class Options:
    """The command line's options, as each benchmark gets them."""

    repeats: int | None
    small: bool
    channels: int | None
    join_rate: int
    probe_rate: int
    protect: bool | None
    optimize: bool
    keep_awake: bool

    def size(self, usual: T, small: T) -> T:
        return small if self.small else usual

    def judges(self, row: str) -> bool:
        """Whether these are the conditions that the row's targets are set for."""
        if row == "channels":
            usual = self.channels in (None, 1000) and self.optimize and self.join_rate == JOIN_RATE
        else:
            usual = self.probe_rate == PROBE_RATE or row not in ("join-direct", "join-wire", "repair")
        return usual and not self.small

    def count(self, usual: int) -> int:
        return self.repeats or self.size(usual, max(1, usual // 6))


@dataclass(frozen=True)
class Figure:
    """One measured quantity, with its samples and its target. `floor` holds the same measurement made without
    qoscast."""

    name: str
    unit: str
    samples: Sequence[float]
    floor: Sequence[float] = ()
    at_most: float | None = None
    at_least: float | None = None
    times_floor: float | None = None
    """The median may be at most this many times the floor's."""
    failures: int = 0
    """Trials that gave no sample, because the stream never came. Any of them misses the target."""
    note: str = ""

    @property
    def target(self) -> str:
        limits = ("<= {:g}", self.at_most), (">= {:g}", self.at_least), ("<= {:g} x floor", self.times_floor)
        return ", ".join(text.format(limit) for text, limit in limits if limit is not None)

    @property
    def met(self) -> bool | None:
        """Whether the median meets the target, or None if there is no target."""
        if not self.target:
            return None
        if self.failures or not self.samples or (self.times_floor and not self.floor):
            return False
        middle = median(self.samples)
        return (
            (self.at_most is None or middle <= self.at_most)
            and (self.at_least is None or middle >= self.at_least)
            and (self.times_floor is None or middle <= self.times_floor * median(self.floor))
        )
