"""Puts off work on something until it has been left alone for a while."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Generic, Protocol, TypeVar

K = TypeVar("K", bound=Hashable)


class Clock(Protocol):
    """The time in nanoseconds, and timers. It is real in the controller and virtual in the simulator."""

    def now(self) -> int: ...
    def call_later(self, delay: int, action: Callable[[], None]) -> None: ...


class Debouncer(Generic[K]):
    """Collects the changes to each key, and makes one call when they have stopped."""

    def __init__(self, clock: Clock, settled: Callable[[K], None], quiet: int, longest: int | None = None):
        """Calls `settled` a time `quiet` after the last change, and at most `longest` after the first."""
        self._clock, self._settled, self._quiet, self._longest = clock, settled, quiet, longest
        self._changes: dict[K, tuple[int, int]] = {}
        """The first and the last."""

    def __bool__(self) -> bool:
        return bool(self._changes)

    def __contains__(self, key: K) -> bool:
        return key in self._changes

    def changed(self, key: K) -> None:
        now = self._clock.now()
        if key not in self._changes:
            self._clock.call_later(self._quiet, partial(self._wake, key))
        self._changes[key] = self._changes.get(key, (now, now))[0], now

    def forget(self, key: K) -> None:
        self._changes.pop(key, None)

    def _wake(self, key: K) -> None:
        if key not in self._changes:
            return
        first, last = self._changes[key]
        due = last + self._quiet if self._longest is None else min(last + self._quiet, first + self._longest)
        if (early := due - self._clock.now()) > 0:
            self._clock.call_later(early, partial(self._wake, key))
        else:
            del self._changes[key]
            self._settled(key)
