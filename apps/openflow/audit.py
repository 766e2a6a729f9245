"""Reads one switch's rules back, and corrects those that differ from the wanted rules."""

import logging
import time
from collections.abc import Callable

from qoscast.apps.openflow.connection import Connection
from qoscast.controller.forwarding.diff import Key, diff, key_of
from qoscast.controller.forwarding.rules import Rules, ToGroup, ToMeter

LOG = logging.getLogger(__name__)
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 2.0, 60.0


def name_of(key: Key) -> str:
    if isinstance(key, ToGroup):
        return f"group {key.group}"
    if isinstance(key, ToMeter):
        return f"meter {key.meter}"
    return " ".join([f"flow priority={key.priority}", *(f"{name}={value}" for name, value in key.fields)])


class Audit:
    """Audits one connection. A rule counts as corrected only when it reads back as it is wanted."""

    def __init__(self, switch: str, connection: Connection) -> None:
        self._switch, self._connection = switch, connection
        self._tried: set[Key] = set()
        """These rules were sent by the last audit, and have not been read back since."""
        self._stuck: set[Key] = set()
        """These rules were refused, or stayed wrong. They are sent again after growing pauses."""
        self._pause, self._due = FIRST_PAUSE_SECONDS, 0.0
        self._running = False

    def run(self, wanted: Callable[[], Rules]) -> bool:
        """Audits the switch once, and returns whether that has corrected a rule."""
        if self._running:
            return False
        self._running = True
        try:
            corrected = self._compare(wanted)
            return (bool(self._tried) and self._compare(wanted)) or corrected
        finally:
            self._running = False

    def _compare(self, wanted: Callable[[], Rules]) -> bool:
        connection, sent = self._connection, self._connection.changes
        actual = connection.read_rules()
        # A change sent meanwhile would look like a fault, and so would one whose error is not settled.
        if actual is None or sent != connection.changes or connection.transactions.has_errors:
            return False
        steps = diff(connection.for_this_switch(actual), connection.for_this_switch(wanted()))
        wrong = {key: None for key in map(key_of, steps) if key is not None}
        corrected = any(key not in wrong for key in self._tried)
        refused = set(connection.missing_rules.keys())
        if unnamed := [key for key in wrong if key in self._tried and key not in refused]:
            more = f", and {len(unnamed) - 1} more" if len(unnamed) > 1 else ""
            LOG.warning("a rule of %s cannot be corrected: %s%s", self._switch, name_of(unnamed[0]), more)
        if not self._stuck:
            self._pause, self._due = FIRST_PAUSE_SECONDS, time.monotonic() + FIRST_PAUSE_SECONDS
        self._stuck = (self._stuck | self._tried | refused).intersection(wrong)
        self._tried = wrong.keys() - self._stuck
        for key in refused.difference(wrong):
            connection.missing_rules.discard(key)
        # What has been changed by hand may be what the stuck rules were waiting for.
        if self._tried or (self._stuck and time.monotonic() >= self._due):
            self._pause = min(2 * self._pause, LONGEST_PAUSE_SECONDS)
            self._due = time.monotonic() + self._pause
            for key in refused:
                connection.missing_rules.discard(key)
            connection.send_changes(steps, None, checked=True)
        return corrected
