"""Runs the agents' timers on one green thread. A thread for each would cost more than their work does."""

import heapq
import logging
import time
from collections.abc import Callable
from itertools import count

from os_ken.lib import hub

from qoscast.apps.openflow.switch_socket import flush_all
from qoscast.controller.model.units import MS, SECOND

LOG = logging.getLogger(__name__)
SHORTEST_TURN, LONGEST_TURN = 5 * MS, 20 * MS
"""A turn is how long timers may run before the switches are read again. Turns grow under a backlog, so that
each write to a switch carries more rules. With still longer turns, switches would drop the packet-ins that
they have queued."""


class Timers:
    """A heap of actions, each of which `run` calls when it is due."""

    def __init__(self) -> None:
        self._heap: list[tuple[int, int, Callable[[], None]]] = []
        self._order = count()
        self._wake_up = hub.Event()

    def call_later(self, delay: int, action: Callable[[], None]) -> None:
        """The action must not block."""
        heapq.heappush(self._heap, entry := (time.monotonic_ns() + delay, next(self._order), action))
        if self._heap[0] is entry:
            self._wake_up.set()

    def run(self) -> None:
        heap, turn = self._heap, SHORTEST_TURN
        while True:
            started = time.monotonic_ns()
            while heap and heap[0][0] <= time.monotonic_ns() < started + turn:
                try:
                    heapq.heappop(heap)[2]()
                except Exception:
                    LOG.exception("error in a timer")
            flush_all()
            behind = heap and heap[0][0] <= time.monotonic_ns()
            turn = min(2 * turn, LONGEST_TURN) if behind else SHORTEST_TURN
            self._wake_up.clear()
            self._wake_up.wait(max(0, heap[0][0] - time.monotonic_ns()) / SECOND if heap else None)
