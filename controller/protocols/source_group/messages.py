"""The messages of source groups."""

from dataclasses import dataclass
from enum import StrEnum

from qoscast.controller.agent.messages import Message
from qoscast.controller.protocols.common.convergecast import Key, Query, Reply
from qoscast.controller.protocols.common.flood_search import PathResult
from qoscast.controller.protocols.common.handover import Promise
from qoscast.controller.protocols.common.tree_state import Offer


@dataclass(frozen=True, order=True)
class Metric:
    cost: float
    delay: int
    member: str
    tree_node: str


@dataclass(frozen=True)
class Cycle:
    key: Key
    """The virtual top source, and its number for this cycle."""
    epoch: Key
    """Answers stay valid within an epoch, in which the waiting members only get fewer."""
    waiting: tuple[str, ...]
    searching: bool = False
    """For one member, whose cheapest branch met a full link."""


@dataclass(frozen=True)
class Want(Message):
    member: str
    forwarded: bool = False


@dataclass(frozen=True)
class Start(Message):
    cycle: Cycle


@dataclass(frozen=True)
class TestMetric(Query):
    cycle: Cycle


@dataclass(frozen=True)
class TestMetricAck(Reply):
    best: Metric | None
    size: int


@dataclass(frozen=True)
class ReqMerge(Message):
    key: Key
    source: str
    least_delays: tuple[int | None, ...] = ()
    """To each waiting member; none at all from a source that is silent."""
    weight: int = 0
    best: Metric | None = None
    path_result: PathResult | None = None


@dataclass(frozen=True)
class AdjustRequest:
    key: Key
    source: str
    member: str
    promise: Promise


@dataclass(frozen=True)
class AdjustSrc(Message):
    merge: ReqMerge
    member: str


@dataclass(frozen=True)
class Adjust(Message):
    order: AdjustRequest


@dataclass(frozen=True)
class Add(Message):
    order: AdjustRequest
    offer: Offer


class Result(StrEnum):
    ADDED = "added"
    BLOCKED = "blocked"
    OUTDATED = "outdated"


@dataclass(frozen=True)
class AddAck(Message):
    order: AdjustRequest
    result: Result


@dataclass(frozen=True)
class AddAckSrc(AddAck):
    pass


@dataclass(frozen=True)
class Elect(Message):
    top: str
    waiting: tuple[str, ...]
