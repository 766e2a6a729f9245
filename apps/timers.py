"""The agents' timers, on one green thread. A thread for each would cost more than the work that they do."""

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
"""Between turns the switches are served. Under a backlog turns grow, so that each waking gets more rules.
With longer ones, switches drop the packets that they hold for the controller."""


class Timers:
    def __init__(self) -> None:
        self._agenda: list[tuple[int, int, Callable[[], None]]] = []
        self._order = count()
        self._sooner = hub.Event()

    def call_later(self, delay: int, action: Callable[[], None]) -> None:
        """The action must not block."""
        heapq.heappush(self._agenda, entry := (time.monotonic_ns() + delay, next(self._order), action))
        if self._agenda[0] is entry:
            self._sooner.set()

    def run(self) -> None:
        agenda, turn = self._agenda, SHORTEST_TURN
        while True:
            started = time.monotonic_ns()
            while agenda and agenda[0][0] <= time.monotonic_ns() < started + turn:
                try:
                    heapq.heappop(agenda)[2]()
                except Exception:
                    LOG.exception("error in a timer")
            flush_all()
            behind = agenda and agenda[0][0] <= time.monotonic_ns()
            turn = min(2 * turn, LONGEST_TURN) if behind else SHORTEST_TURN
            self._sooner.clear()
            self._sooner.wait(max(0, agenda[0][0] - time.monotonic_ns()) / SECOND if agenda else None)
