"""The messages of source groups."""

from dataclasses import dataclass
from enum import StrEnum

from controller.protocols.common.intake import Promise
from controller.protocols.common.search import Finding
from controller.protocols.common.survey import Answer, Key, Question
from controller.protocols.common.tree_state import Offer
from controller.station.messages import Message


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
class TestMetric(Question):
    cycle: Cycle


@dataclass(frozen=True)
class TestMetricAck(Answer):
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
    finding: Finding | None = None


@dataclass(frozen=True)
class Order:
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
    order: Order


@dataclass(frozen=True)
class Add(Message):
    order: Order
    offer: Offer


class Result(StrEnum):
    ADDED = "added"
    BLOCKED = "blocked"
    OUTDATED = "outdated"


@dataclass(frozen=True)
class AddAck(Message):
    order: Order
    result: Result


@dataclass(frozen=True)
class AddAckSrc(AddAck):
    pass


@dataclass(frozen=True)
class Elect(Message):
    top: str
    waiting: tuple[str, ...]
