"""Keeps what was installed between a run's events, so that the report can draw the trees."""

import threading
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field

from qoscast.controller.model.errors import MachineError
from qoscast.controller.model.network import Link
from qoscast.controller.model.status import Installed, InstalledState
from qoscast.controller.model.units import MS
from qoscast.mininet_topos.runner.backend import Backend

FIRST_KEPT, LAST_KEPT = 50, 10
LEAST_QUIET = 150 * MS
FIRST_GUESS_PER_SWITCH = 3 * MS


@dataclass(frozen=True)
class TreeSnapshot:
    """The rules read back from the switches between two times, and what was down then."""

    told: int
    """How many events the run had logged by then."""
    started: int
    finished: int
    installed: Installed
    down: frozenset[Link] = frozenset()
    failed_switches: frozenset[str] = frozenset()
    second_trees: Installed = field(default_factory=dict)


class SnapshotHistory:
    """Keeps only the first snapshots of a run and the last ones, so that its size has a limit."""

    def __init__(self, backend: Backend, instant: bool) -> None:
        self.instant = instant
        """Whether reading the rules takes no time and disturbs nothing, as in the simulator."""
        self._backend = backend
        self._first = [TreeSnapshot(0, 0, 0, {})]
        self._last: deque[TreeSnapshot] = deque(maxlen=LAST_KEPT)
        self._cost = FIRST_GUESS_PER_SWITCH * len(backend.network.switches)
        self._reader: threading.Thread | None = None
        self._lock = threading.Lock()

    @property
    def snapshots(self) -> list[TreeSnapshot]:
        with self._lock:
            return [*self._first, *self._last]

    @property
    def full(self) -> bool:
        return len(self._first) == FIRST_KEPT

    def wants(self, told: int) -> bool:
        """Whether to read the rules just for a snapshot. Once the history is full, new snapshots come only
        from readings that the run needs anyway."""
        return not self.full and told > self._first[-1].told

    def read(self, told: int) -> InstalledState:
        started, (down, failed) = self._backend.now(), self._backend.broken()
        installed_state = self._backend.installed_state()
        snapshot = TreeSnapshot(
            told,
            started,
            self._backend.now(),
            installed_state.installed,
            frozenset(down),
            frozenset(failed),
            installed_state.second_trees,
        )
        with self._lock:
            self._cost = snapshot.finished - started
            kept = self._last or self._first
            if told == kept[-1].told:
                kept[-1] = snapshot
            elif told > kept[-1].told:
                kept = self._last if self.full else self._first
                kept.append(snapshot)
        return installed_state

    def read_aside(self, told: int, quiet_until: int) -> None:
        """Takes a snapshot in another thread, if that should be over well before `quiet_until`. The next
        event never waits for it."""

        def read() -> None:
            with suppress(MachineError):  # The controller was restarted meanwhile.
                self.read(told)

        idle = self._reader is None or not self._reader.is_alive()
        if idle and quiet_until - self._backend.now() >= max(LEAST_QUIET, 2 * self._cost):
            self._reader = threading.Thread(target=read, daemon=True)
            self._reader.start()
