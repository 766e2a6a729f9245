"""Collects an agent's effects while it handles one event, and keeps its timers."""

from collections.abc import Callable, Hashable
from itertools import count

from qoscast.controller.agent.events import Effect, StartTimer, UnackedChanged

TimerKey = tuple[Hashable, Hashable]
"""The owner, which is a channel's name or a port, and the timer's name."""


class Outbox:
    def __init__(self) -> None:
        self.now = 0
        self._effects: list[Effect] = []
        self._serials = count(1)
        self._tokens: dict[TimerKey, int] = {}
        self._timers: dict[int, tuple[TimerKey, Callable[[], object]]] = {}
        self._unacknowledged: dict[str, int] = {}
        self._housekeeping: set[int] = set()
        self._running: dict[Hashable, int] = {}

    def serial(self) -> int:
        return next(self._serials)

    def emit(self, effect: Effect) -> None:
        self._effects.append(effect)

    def take(self) -> list[Effect]:
        effects, self._effects = self._effects, []
        return effects

    def count_unacknowledged(self, channel: str, change: int) -> None:
        before = self._unacknowledged.pop(channel, 0)
        if before + change:
            self._unacknowledged[channel] = before + change
        if not (before and before + change):
            self.emit(UnackedChanged(channel, not before))

    def start_timer(
        self, key: TimerKey, delay: int, action: Callable[[], object], housekeeping: bool = False
    ) -> None:
        """Replaces a running timer with the same key. Housekeeping cannot change a tree."""
        self.cancel_timer(key)
        token = self._tokens[key] = self.serial()
        self._timers[token] = key, action
        self._running[key[0]] = self._running.get(key[0], 0) + 1
        if housekeeping:
            self._housekeeping.add(token)
        self.emit(StartTimer(delay, token))

    def cancel_timer(self, key: TimerKey) -> None:
        if key in self._tokens:
            token = self._tokens.pop(key)
            del self._timers[token]
            self._housekeeping.discard(token)
            if left := self._running.pop(key[0]) - 1:
                self._running[key[0]] = left

    def cancel_timers(self, owner: Hashable) -> None:
        for key in [key for key in self._tokens if key[0] == owner]:
            self.cancel_timer(key)

    def fire(self, token: int) -> tuple[Hashable, Callable[[], object]] | None:
        """The timer's owner and action, unless it was cancelled."""
        if token not in self._timers:
            return None
        key, action = self._timers[token]
        self.cancel_timer(key)
        return key[0], action

    def awaits(self, token: int) -> bool:
        return token in self._timers

    def is_running(self, key: TimerKey) -> bool:
        return key in self._tokens

    def has_timers(self, owner: Hashable) -> bool:
        return owner in self._running

    def is_busy(self, owner: Hashable) -> bool:
        return self.has_timers(owner) and any(
            key[0] == owner and token not in self._housekeeping for key, token in self._tokens.items()
        )

    @property
    def busy(self) -> bool:
        return len(self._timers) > len(self._housekeeping)
