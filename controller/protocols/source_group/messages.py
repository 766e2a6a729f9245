"""The messages of source groups, under the paper's names. `want` and `elect` are added here."""

from dataclasses import dataclass
from enum import StrEnum

from qoscast.controller.agent.messages import Message
from qoscast.controller.protocols.common.convergecast import Key, Query, Reply
from qoscast.controller.protocols.common.flood_search import PathResult
from qoscast.controller.protocols.common.handover import Promise
from qoscast.controller.protocols.common.tree_state import Offer


@dataclass(frozen=True, order=True)
class Metric:
    """Describes a possible branch: the least-delay path from a tree switch to a waiting member."""

    cost: float
    delay: int
    member: str
    tree_node: str


@dataclass(frozen=True)
class Cycle:
    """Describes one cycle of the algorithm, which adds at most one of the waiting members."""

    key: Key
    """The virtual top source, and its number for this cycle."""
    epoch: Key
    """Answers stay valid within an epoch, in which the waiting members only get fewer."""
    waiting: tuple[str, ...]
    searching: bool = False
    """It is true in a cycle that searches for one member, whose cheapest branch met a full link."""


@dataclass(frozen=True)
class Want(Message):
    """A member asks the nearest source for the stream. That source passes it to the virtual top source."""

    member: str
    forwarded: bool = False


@dataclass(frozen=True)
class Start(Message):
    """The virtual top source asks each source for its cheapest branch to any waiting member."""

    cycle: Cycle


@dataclass(frozen=True)
class TestMetric(Query):
    """Goes down a source's tree, and asks each switch for its cheapest branch to a waiting member."""

    cycle: Cycle


@dataclass(frozen=True)
class TestMetricAck(Reply):
    """Answers `test-metric` with the cheapest branch from the sender's subtree, and that subtree's size."""

    best: Metric | None
    size: int


@dataclass(frozen=True)
class ReqMerge(Message):
    """A source tells the virtual top source its tree's cheapest branch, and its own load."""

    key: Key
    source: str
    least_delays: tuple[int | None, ...] = ()
    """These are the delays to each waiting member. A source that is not sending gives none."""
    weight: int = 0
    best: Metric | None = None
    path_result: PathResult | None = None


@dataclass(frozen=True)
class AdjustRequest:
    """Names the member to add, and the cycle and source that are waiting for the result."""

    key: Key
    source: str
    member: str
    promise: Promise


@dataclass(frozen=True)
class AdjustSrc(Message):
    """The virtual top source tells the source with the cheapest branch to build it."""

    merge: ReqMerge
    member: str


@dataclass(frozen=True)
class Adjust(Message):
    """The source tells the tree switch at which the cheapest branch starts to build it."""

    order: AdjustRequest


@dataclass(frozen=True)
class Add(Message):
    """The sender offers to be the receiver's parent, on the least-delay path to the new member."""

    order: AdjustRequest
    offer: Offer


class Result(StrEnum):
    """Says whether an `add` reached its member, met a full link, or no longer fitted the tree."""

    ADDED = "added"
    BLOCKED = "blocked"
    OUTDATED = "outdated"


@dataclass(frozen=True)
class AddAck(Message):
    """Tells the source whether the new branch was built."""

    order: AdjustRequest
    result: Result


@dataclass(frozen=True)
class AddAckSrc(AddAck):
    """The source passes the result of `add` to the virtual top source, which ends the cycle."""


@dataclass(frozen=True)
class Elect(Message):
    """Names the source that is the virtual top source from now on, and gives it the waiting members."""

    top: str
    waiting: tuple[str, ...]
