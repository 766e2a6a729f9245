"""The transaction ids of one connection, by which an error is tied to the change that caused it."""

from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass

from qoscast.apps.openflow.id_ranges import FIRST_OWN_XID
from qoscast.controller.forwarding.diff import Change

BARRIER_EVERY = 128
"""Changes are kept until a later barrier is answered, so one is sent after this many at the latest."""
MOST_BATCHES = 2**16
"""At most this many are kept for a switch that answers no barriers. An older one's error has no owner."""
_XIDS = 2**32 - FIRST_OWN_XID
"""How many transaction ids are ours."""

Error = tuple[int, int]
"""An OpenFlow error is its type and its code."""


@dataclass(frozen=True, slots=True)
class Batch:
    """Changes that were sent together."""

    steps: list[Change]
    owner: Hashable
    """This is None for changes to the rules of the whole switch."""
    checked: bool
    """The changes were worked out from rules that were read back from the switch."""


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
        """Whether errors are waiting to be settled, and no barrier is on its way."""
        return self.has_errors and self._last_barrier <= self._settled

    def next_xid(self) -> int:
        self._next += 1
        return FIRST_OWN_XID + self._next % _XIDS

    def barrier(self) -> int:
        self._last_barrier = self._next + 1
        return self.next_xid()

    def record(self, batch: Batch) -> list[int]:
        self._batches.append((self._next + 1, batch))
        return [self.next_xid() for _ in batch.steps]

    def note_error(self, xid: int, error: Error) -> bool:
        """Records an error. Returns False if it is not for a change that is kept."""
        number = self._number(xid)
        if not any(0 <= number - first < len(batch.steps) for first, batch in self._batches):
            return False
        self._errors[number] = error
        return True

    def settle(self, xid: int) -> list[tuple[Change, Batch, Error | None]]:
        """Handles a barrier's reply. If a change before it has failed, returns all kept changes in order.

        The changes after the barrier come without an error, since their errors may not all have arrived.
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
        """Returns the serial number of the latest message with this id, or 0 if the id is not ours."""
        return self._next - (self._next - xid) % _XIDS if xid >= FIRST_OWN_XID else 0
