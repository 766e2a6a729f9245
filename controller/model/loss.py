"""What follows from a link that loses each packet with a given chance."""

import math
from collections.abc import Iterable
from functools import cache

from qoscast.controller.model.network import Link

FALSE_ALARM = 1e-7
"""Something that happens by chance less often than this is taken to have another cause."""
BFD_MISSES, MOST_BFD_MISSES = 3, 255
MESSAGE_LOSS, MOST_COPIES = 1e-4, 64


@cache
def unlikely_run(loss: float, chance: float = FALSE_ALARM) -> int:
    """Returns how many packets in a row must be lost before the chance of that is at most `chance`."""
    return math.ceil(math.log(chance) / math.log(min(loss, 1 - FALSE_ALARM))) if loss else 1


def most_lost(loss: float, packets: int) -> int:
    """Returns a number of lost packets that chance hardly ever exceeds, by Bernstein's inequality."""
    if not loss:
        return 0
    mean, tail = loss * packets, -math.log(FALSE_ALARM)
    return min(packets, math.floor(mean + tail / 3 + math.sqrt(tail**2 / 9 + 2 * tail * mean)))


def bfd_misses(link: Link) -> int:
    """Returns BFD's detection multiplier: how many packets in a row it must miss to call the link dead."""
    return min(max(BFD_MISSES, *(unlikely_run(arc.loss) for arc in link.arcs)), MOST_BFD_MISSES)


def bfd_time(interval: int, links: Iterable[Link]) -> int:
    """Returns how long BFD takes to find that all these links are dead."""
    return interval * max(map(bfd_misses, links), default=BFD_MISSES)


def probe_copies(loss: float, rounds: int) -> int:
    """Returns how many probes to send at once, if silence for that many rounds means a dead link."""
    return min(-(-unlikely_run(loss) // rounds), MOST_COPIES)


def message_copies(loss: float) -> int:
    """Returns how often to send each frame of the agents. A retransmission would make up for a loss too, but
    too late for the protocols' time limits, which follow from the links' delays."""
    return min(unlikely_run(loss, MESSAGE_LOSS), MOST_COPIES)
