"""Which host ports want which channels: the router side of IGMP (RFC 2236, RFC 3376).

A channel's sources are identical, so all that a record can say of it is "wanted", "perhaps no longer
wanted", or nothing. In doubt the router asks the port, since another host behind it may still be listening.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

from controller.model.channel import Channel
from controller.model.network import Endpoint
from controller.model.units import MS, SECOND

QUERY_INTERVAL = 125 * SECOND
QUERY_RESPONSE_TIME = 10 * SECOND
MEMBERSHIP_TIME = 2 * QUERY_INTERVAL + QUERY_RESPONSE_TIME
QUICK_RESPONSE_TIME = 100 * MS
LAST_MEMBER_QUERIES = 3
MAX_GROUPS_PER_PORT = 1024


class RecordType(IntEnum):
    IS_INCLUDE = 1
    IS_EXCLUDE = 2
    TO_INCLUDE = 3
    TO_EXCLUDE = 4
    ALLOW = 5
    BLOCK = 6


@dataclass(frozen=True)
class Record:
    """An older report is IS_EXCLUDE with no sources, and an older leave is TO_INCLUDE with none."""

    type: RecordType
    group: str
    sources: frozenset[str] = frozenset()

    def wants(self, source: str) -> bool | None:
        listed = source in self.sources
        match self.type:
            case RecordType.IS_EXCLUDE | RecordType.TO_EXCLUDE:
                return not listed
            case RecordType.TO_INCLUDE:
                return listed
            case RecordType.BLOCK:
                return False if listed else None
            case _:
                return True if listed else None


@dataclass(frozen=True)
class Changed:
    channel: str
    end: Endpoint
    member: bool


@dataclass(frozen=True)
class Query:
    end: Endpoint
    group: str


@dataclass
class _Interest:
    due: int
    queries_left: int | None = None


class IgmpRouter:
    def __init__(self, channels: Iterable[Channel]) -> None:
        self._channels = {channel.group: channel for channel in channels}
        self._interests: dict[tuple[Endpoint, str], _Interest] = {}
        self._groups_on: Counter[Endpoint] = Counter()
        self.over_limit = 0

    def report(self, end: Endpoint, records: Iterable[Record], now: int) -> list[Changed | Query]:
        effects: list[Changed | Query] = []
        for record in records:
            channel = self._channels.get(record.group)
            # The source's kernel loops the stream back to its own programs.
            if channel is None or any(source.end == end for source in channel.sources):
                continue
            answers = {record.wants(source.address) for source in channel.sources}
            wants = True if True in answers else False if False in answers else None
            interest = self._interests.get((end, record.group))
            if wants and interest is None and self._groups_on[end] >= MAX_GROUPS_PER_PORT:
                self.over_limit += 1
            elif wants:
                self._interests[end, record.group] = _Interest(now + MEMBERSHIP_TIME)
                if interest is None:
                    self._groups_on[end] += 1
                    effects.append(Changed(channel.name, end, member=True))
            elif wants is False and interest is not None and interest.queries_left is None:
                interest.due, interest.queries_left = now + QUICK_RESPONSE_TIME, LAST_MEMBER_QUERIES - 1
                effects.append(Query(end, record.group))
        return effects

    def assume(self, end: Endpoint, group: str, now: int) -> None:
        """A member whose reports could not be heard for a while. It must answer a query to stay."""
        self._groups_on[end] += (end, group) not in self._interests
        self._interests[end, group] = _Interest(now, 2 * LAST_MEMBER_QUERIES)

    def members(self) -> dict[str, list[Endpoint]]:
        found: dict[str, list[Endpoint]] = {channel.name: [] for channel in self._channels.values()}
        for end, group in self._interests:
            found[self._channels[group].name].append(end)
        return found

    def tick(self, now: int) -> list[Changed | Query]:
        effects: list[Changed | Query] = []
        for (end, group), interest in list(self._interests.items()):
            if interest.due > now:
                continue
            if interest.queries_left:
                interest.due, interest.queries_left = now + QUICK_RESPONSE_TIME, interest.queries_left - 1
                effects.append(Query(end, group))
            else:
                effects.append(self._drop(end, group))
        return effects

    def port_down(self, end: Endpoint) -> list[Changed]:
        return [self._drop(end, group) for group in self._channels if (end, group) in self._interests]

    @property
    def in_doubt(self) -> bool:
        return any(interest.queries_left is not None for interest in self._interests.values())

    def _drop(self, end: Endpoint, group: str) -> Changed:
        del self._interests[end, group]
        self._groups_on[end] -= 1
        return Changed(self._channels[group].name, end, member=False)
