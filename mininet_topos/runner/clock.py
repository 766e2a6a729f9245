"""Ties simulated time to real time, at a speed that the user chooses."""

import time
from collections.abc import Callable
from dataclasses import dataclass

from qoscast.controller.model.errors import InputError
from qoscast.controller.model.units import MS, SECOND

SLOWEST = 0.001
LONGEST_LAG = 200 * MS
"""The simulation catches up at most this much real time. More would look like a jump."""
WINDOW, ENOUGH = 2 * SECOND, 0.85
"""The machine keeps up if, over that much real time, it reaches this share of the chosen speed."""


@dataclass(frozen=True)
class ClockState:
    """The chosen speed, and the speed that was reached if the machine cannot keep up."""

    speed: float
    reached_speed: float | None


def checked_speed(speed: float) -> float:
    if not SLOWEST <= speed <= 1:
        raise InputError(
            f"speed: must be from {SLOWEST} to 1, where 1 is real time and 0.1 is 10 times slower"
        )
    return speed


def too_slow_text(speed: float, reached: float) -> str:
    return (
        f"This machine cannot keep up: the simulation runs at {100 * reached / speed:.2g}% of the chosen "
        "speed. All times shown are simulated, so they are still right."
    )


class PacedClock:
    """Says how far the simulation should have come by now, and notices when it stays behind.

    A simulation that is behind skips nothing. It only takes longer, so its own times stay right.
    """

    def __init__(self, real_now: Callable[[], int] = time.monotonic_ns) -> None:
        self.speed = 1.0
        self._real_now = real_now
        self._reached: float | None = None
        self._due, self._read_at = 0, real_now()
        self._window: tuple[int, int] | None = None
        """The real and the simulated time at which the present measurement began."""

    def state(self) -> ClockState:
        return ClockState(self.speed, self._reached)

    def set_speed(self, speed: float) -> None:
        self.speed = checked_speed(speed)
        self._due, self._reached, self._window = 0, None, None

    def due(self, simulated: int) -> int:
        """Takes the time that the simulation has reached, and returns the time that it may run to."""
        real = self._real_now()
        if self._window is None:
            self._window, self._due, self._read_at = (real, simulated), simulated, real
        self._due += round((real - self._read_at) * self.speed)
        self._due, self._read_at = min(self._due, simulated + round(LONGEST_LAG * self.speed)), real
        if (passed := real - self._window[0]) >= WINDOW:
            reached = (simulated - self._window[1]) / passed
            self._reached = reached if reached < ENOUGH * self.speed else None
            self._window = real, simulated
        return self._due
