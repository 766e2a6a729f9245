"""Which port a switch takes each packet from, so that changing parent neither repeats nor loses one.

Moving a live stream to a faster parent would skip the packets still on the slower path. So the source's
switch stamps its packets, and the moving switch takes stamps up to a named one from the old parent and later
ones from the new. The source advances the stamp once the new branch must be in place.

Coming back after a cut by a slower path would repeat packets already passed on. So the switch holds its
input shut until those have gone by.
"""

from collections.abc import Callable
from functools import cache

from controller.model.tree import STAMPS
from controller.model.units import MS
from controller.station.station import Station

HOLD_GUARD = 5 * MS
"""Covers the error of planned delays and the time a switch takes to apply a rule."""
SIGNALLING_SLACK = 100 * MS


def stamp_period(station: Station) -> int:
    """Time enough for a branch to be built from the source to any member."""
    return station.crossing + SIGNALLING_SLACK


@cache
def only_from(port: int) -> frozenset[tuple[int, int | None]]:
    return frozenset({(port, None)})


class Stamper:
    """The source's side."""

    def __init__(self, station: Station) -> None:
        self.stamp = 0
        self._station = station
        self._promised = -1

    def promise(self) -> int:
        """A stamp that packets will pass no sooner than one period from now, and no later than two."""
        if self._station.timer_is_running("stamp"):
            self._promised = self.stamp + 1
        else:
            self._promised = self.stamp
            self._station.start_timer("stamp", stamp_period(self._station), self._advance, housekeeping=True)
        return self._promised

    def _advance(self) -> None:
        self.stamp += 1
        if self.stamp <= self._promised:
            self._station.start_timer("stamp", stamp_period(self._station), self._advance, housekeeping=True)


class Intake:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._handover_time = 3 * stamp_period(station)
        self._old_parents: dict[int, tuple[int, int]] = {}
        self._newest_seen: int | None = None
        self._slow_delay = self._slow_until = 0

    def inputs(self, parent: int) -> frozenset[tuple[int, int | None]]:
        if self._station.timer_is_running("hold"):
            return frozenset()
        if not self._old_parents:
            return only_from(parent)
        old = list(self._old_parents.values())
        first = old[0][1] - STAMPS // 2 + 1
        return frozenset(
            (next((port for port, last in old if stamp <= last), parent), stamp % STAMPS)
            for stamp in range(first, first + STAMPS)
        )

    def still_needs(self, port: int) -> bool:
        return any(port == old for old, _ in self._old_parents.values())

    def hand_over(self, old_parent: int, last_stamp: int, release: Callable[[], None]) -> None:
        number = self._station.outbox.serial()
        self._old_parents[number] = old_parent, last_stamp

        def finish() -> None:
            del self._old_parents[number]
            release()

        self._station.start_timer(("handover", number), self._handover_time, finish)

    def may_lag(self, delay: int) -> None:
        """Until a handover here or upstream ends, packets may take this long, whatever the plan says."""
        self._slow_delay = self.slowest(delay)
        self._slow_until = self._station.now + self._handover_time

    def slowest(self, delay: int) -> int:
        return max(delay, self._slow_delay) if self._station.now < self._slow_until else delay

    def stop(self, delay: int, jitter: int) -> None:
        """The stream, which took `delay` to get here, has ended."""
        for number in self._old_parents:
            self._station.cancel_timer(("handover", number))
        self._old_parents.clear()
        if not self._station.timer_is_running("hold"):
            self._newest_seen = self._station.now - delay + jitter
        self._station.cancel_timer("hold")
        # If the same link is grafted again at once, the old stream's last packets are still on it.
        self._slow_delay = self.slowest(delay)
        self._slow_until = self._station.now + self._slow_delay
        # A running timer keeps this memory alive after the switch has left the tree.
        self._station.start_timer(
            "remember", 2 * self._station.crossing + HOLD_GUARD, lambda: None, housekeeping=True
        )

    def resume(self, delay: int) -> None:
        if self._newest_seen is not None:
            wait = self._newest_seen + self.slowest(delay) + HOLD_GUARD - self._station.now
            if wait > 0:
                self._station.start_timer("hold", wait, lambda: None)
