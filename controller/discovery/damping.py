"""Keeps a flapping link out of use until it has stayed up for a while."""

from collections import defaultdict

from qoscast.controller.model.network import Link
from qoscast.controller.model.units import SECOND

MEMORY = 10 * SECOND
FREE_FAILURES = 2
FIRST_WAIT, LONGEST_WAIT = SECOND // 2, 4 * SECOND


class Damping:
    """Remembers each link's recent failures. After the first two, each one doubles the link's wait."""

    def __init__(self) -> None:
        self._failures: defaultdict[Link, list[int]] = defaultdict(list)

    def failed(self, link: Link, now: int) -> None:
        self._failures[link] = [*(time for time in self._failures[link][-8:] if now - time < MEMORY), now]

    def wait(self, link: Link, now: int) -> int:
        """Returns how long a link that has just returned must stay up before it is used."""
        excess = sum(now - time < MEMORY for time in self._failures[link]) - FREE_FAILURES
        return min(FIRST_WAIT << excess - 1, LONGEST_WAIT) if excess > 0 else 0
