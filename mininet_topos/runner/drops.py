"""The packets that links dropped on purpose, and the loss that a member must expect from its links."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import pairwise
from math import prod

from qoscast.controller.model.channel import MemberEvent
from qoscast.controller.model.network import Arc, Network


class DropCause(StrEnum):
    """Why a link dropped a packet."""

    QUEUE = "queue"
    RESERVED_QUEUE = "reserved_queue"
    LOSS = "loss"
    MTU = "mtu"


@dataclass(frozen=True)
class LinkDrops:
    """The packets that one direction of a link dropped for one cause. An end is a switch or a host."""

    start: str
    end: str
    cause: DropCause
    packets: int
    limit: float | None = None
    """The setting that caused it: the queue's size in packets, the loss as a fraction, or the MTU."""
    at_host: bool = False
    """The frames were too large for the receiving host, whose MTU its user may change at any time."""

    @classmethod
    def on(cls, arc: Arc, cause: DropCause, packets: int, queue_size: int | None = None) -> "LinkDrops":
        limits = {DropCause.QUEUE: queue_size, DropCause.LOSS: arc.loss, DropCause.MTU: arc.mtu}
        return cls(arc.switch, arc.peer, cause, packets, limits.get(cause))


def in_queues(drops: Iterable[LinkDrops]) -> list[LinkDrops]:
    return [each for each in drops if each.cause in (DropCause.QUEUE, DropCause.RESERVED_QUEUE)]


def path_loss(network: Network, member_events: Sequence[MemberEvent]) -> float:
    """Returns the chance that a packet is lost on the worst of the paths that a member has had."""
    if not network.is_lossy:
        return 0

    def loss(a: str, b: str) -> float:
        arcs = (arc for link in network.links_of[a] for arc in link.arcs)
        return max((arc.loss for arc in arcs if (arc.switch, arc.peer) == (a, b)), default=0)

    paths = {path for each in member_events for path in (each.path, each.second_path)}
    return max((1 - prod(1 - loss(*hop) for hop in pairwise(path)) for path in paths), default=0)
