"""An agent's timers.

An agent has no clock. To start a timer it emits `StartTimer` with a number, the token, and later gets that
token back in `TimerFired`. To cancel a timer it only forgets the token.
"""

from collections.abc import Callable, Hashable, Iterator

from qoscast.controller.agent.effect_buffer import EffectBuffer
from qoscast.controller.agent.events import StartTimer

TimerKey = tuple[Hashable, Hashable]
"""The owner, which is a channel's name or a port, and the timer's name."""


class Timers:
    """Keeps one switch's running timers, and the action that each one calls when it fires."""

    def __init__(self, effects: EffectBuffer, serials: Iterator[int]) -> None:
        self.now = 0
        """The time of the event that is being handled."""
        self._effects, self._serials = effects, serials
        self._tokens: dict[TimerKey, int] = {}
        self._timers: dict[int, tuple[TimerKey, Callable[[], object]]] = {}
        self._housekeeping: set[int] = set()
        self._running: dict[Hashable, int] = {}

    def start(
        self, key: TimerKey, delay: int, action: Callable[[], object], housekeeping: bool = False
    ) -> None:
        """Replaces any timer with the same key. A housekeeping timer is one that cannot change a tree."""
        self.cancel(key)
        token = self._tokens[key] = next(self._serials)
        self._timers[token] = key, action
        self._running[key[0]] = self._running.get(key[0], 0) + 1
        if housekeeping:
            self._housekeeping.add(token)
        self._effects.emit(StartTimer(delay, token))

    def cancel(self, key: TimerKey) -> None:
        if key in self._tokens:
            token = self._tokens.pop(key)
            del self._timers[token]
            self._housekeeping.discard(token)
            if left := self._running.pop(key[0]) - 1:
                self._running[key[0]] = left

    def cancel_all(self, owner: Hashable) -> None:
        for key in [key for key in self._tokens if key[0] == owner]:
            self.cancel(key)

    def fire(self, token: int) -> tuple[Hashable, Callable[[], object]] | None:
        """Ends the timer and returns its owner and action, or None if it was cancelled."""
        if token not in self._timers:
            return None
        key, action = self._timers[token]
        self.cancel(key)
        return key[0], action

    def awaits(self, token: int) -> bool:
        return token in self._timers

    def is_running(self, key: TimerKey) -> bool:
        return key in self._tokens

    def any_running(self, owner: Hashable) -> bool:
        return owner in self._running

    def is_busy(self, owner: Hashable) -> bool:
        return self.any_running(owner) and any(
            key[0] == owner and token not in self._housekeeping for key, token in self._tokens.items()
        )

    @property
    def busy(self) -> bool:
        return len(self._timers) > len(self._housekeeping)
