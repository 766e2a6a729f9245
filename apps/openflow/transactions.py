"""The transaction ids of one connection, by which an error is tied to the change that caused it."""

from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass

from qoscast.apps.openflow.id_ranges import FIRST_OWN_XID
from qoscast.controller.forwarding.diff import Change

BARRIER_EVERY = 128
"""Changes are kept until a later barrier is answered, so one is sent after this many at the latest."""
MOST_BATCHES = 2**16
"""Kept for a switch that answers no barriers. An error for an older one has no owner."""
_XIDS = 2**32 - FIRST_OWN_XID
"""How many transaction ids are ours."""

Error = tuple[int, int]
"""Its type and its code."""


@dataclass(frozen=True, slots=True)
class Batch:
    """Changes that were sent together."""

    steps: list[Change]
    owner: Hashable
    """None where they are for the whole switch."""
    checked: bool
    """They start from what the switch itself said that it holds."""


class Transactions:
    """Numbers the messages to one switch, and keeps the changes that an error may still come for."""

    def __init__(self) -> None:
        self.settled_errors = 0
        self._next = self._last_barrier = 0
        self._batches: deque[tuple[int, Batch]] = deque(maxlen=MOST_BATCHES)
        self._errors: dict[int, Error] = {}
        self._settled = 0

    @property
    def overdue(self) -> bool:
        return self._next - max(self._last_barrier, self._settled) > BARRIER_EVERY

    @property
    def has_errors(self) -> bool:
        return bool(self._errors)

    @property
    def needs_barrier(self) -> bool:
        """Errors are waiting, and no barrier is on its way."""
        return self.has_errors and self._last_barrier <= self._settled

    def question(self) -> int:
        self._next += 1
        return FIRST_OWN_XID + self._next % _XIDS

    def barrier(self) -> int:
        self._last_barrier = self._next + 1
        return self.question()

    def record(self, batch: Batch) -> list[int]:
        self._batches.append((self._next + 1, batch))
        return [self.question() for _ in batch.steps]

    def note_error(self, xid: int, error: Error) -> bool:
        """False if it is not for a change that is kept."""
        number = self._number(xid)
        if not any(0 <= number - first < len(batch.steps) for first, batch in self._batches):
            return False
        self._errors[number] = error
        return True

    def settle(self, xid: int) -> list[tuple[Change, Batch, Error | None]]:
        """A barrier is answered. If a change before it has failed, gives all that were kept, in order.

        Those after the barrier come without an error, since theirs may not all have arrived.
        """
        barrier, outcomes = self._number(xid), []
        if any(number < barrier for number in self._errors):
            outcomes = [
                (change, batch, self._errors.get(number) if number < barrier else None)
                for first, batch in self._batches
                for number, change in enumerate(batch.steps, first)
            ]
            self._errors = {number: error for number, error in self._errors.items() if number > barrier}
            self.settled_errors += 1
        while self._batches and self._batches[0][0] < barrier:
            self._batches.popleft()
        self._settled = max(self._settled, barrier)
        return outcomes

    def _number(self, xid: int) -> int:
        """Of the latest message with that id; 0 if it is not one of ours."""
        return self._next - (self._next - xid) % _XIDS if xid >= FIRST_OWN_XID else 0
