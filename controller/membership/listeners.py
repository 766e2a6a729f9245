"""What the hosts behind one port want of one group: the router's state in RFC 3376, sections 6 and 7.3.

MLD (RFC 3810, sections 7 and 8.3) has the same tables, so this serves both. Where the RFCs shorten a timer
and send queries, this counts unanswered queries instead, so that a stalled controller drops nobody.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

from qoscast.controller.model.units import MS, SECOND

QUERY_INTERVAL = 125 * SECOND
QUERY_RESPONSE_TIME = 10 * SECOND
MEMBERSHIP_TIME = 2 * QUERY_INTERVAL + QUERY_RESPONSE_TIME
QUICK_RESPONSE_TIME = 100 * MS
LAST_MEMBER_QUERIES = 3
MAX_SOURCES = 256


class RecordType(IntEnum):
    """The types of group record in an IGMPv3 or MLDv2 report, with their numbers on the wire."""

    IS_INCLUDE = 1
    IS_EXCLUDE = 2
    TO_INCLUDE = 3
    TO_EXCLUDE = 4
    ALLOW = 5
    BLOCK = 6


@dataclass(frozen=True)
class Record:
    """One group record of a report.

    An older version's report is IS_EXCLUDE with no sources, and its leave is TO_INCLUDE with none.
    """

    type: RecordType
    group: str
    sources: frozenset[str] = frozenset()
    version: int = 3
    """This is the IGMP version. MLDv1 counts as 2, and MLDv2 as 3."""


@dataclass
class Timer:
    """A group timer or a source timer, which can also count down the last member queries."""

    due: int
    queries_left: int | None = None
    """This is None until the last member queries begin."""

    def start_last_member_query(self, now: int, queries: int) -> None:
        if self.queries_left is None:
            self.due, self.queries_left = now, queries

    def asks(self, now: int) -> bool:
        """Whether to send a query now. A timer that is still due afterwards has run out."""
        if self.due > now or not self.queries_left:
            return False
        self.due, self.queries_left = now + QUICK_RESPONSE_TIME, self.queries_left - 1
        return True


class Listeners:
    """The filter mode, the source lists and the timers of one group on one port."""

    def __init__(self) -> None:
        self.group_timer: Timer | None = None
        """It runs in EXCLUDE mode, and only then."""
        self.requested: dict[str, Timer] = {}
        self.excluded: set[str] = set()
        self._older_until: dict[int, int] = {}

    @property
    def timers(self) -> list[Timer]:
        """All running timers. If there are none, the group has no listener on this port."""
        return [*self.requested.values(), *filter(None, [self.group_timer])]

    def wants(self, source: str) -> bool:
        """Whether a listener wants this source. A source whose address is unknown might be any."""
        if self.group_timer is not None:
            return source not in self.excluded
        return source in self.requested if source else bool(self.requested)

    def has_room_for(self, record: Record) -> bool:
        if record.type in (RecordType.IS_EXCLUDE, RecordType.TO_EXCLUDE):
            return len(record.sources) <= MAX_SOURCES
        kept = record.type is not RecordType.BLOCK or self.group_timer is not None
        return not kept or len(record.sources.union(self.requested, self.excluded)) <= MAX_SOURCES

    def process_record(self, record: Record, now: int) -> None:
        kind, sources = record.type, record.sources
        if record.version < 3 and kind is RecordType.IS_EXCLUDE:
            self._older_until[record.version] = now + MEMBERSHIP_TIME
        # Older hosts cannot report a source, and IGMPv1 hosts do not answer in time at all.
        oldest = self._oldest_version(now)
        if (oldest < 3 and kind is RecordType.BLOCK) or (oldest == 1 and kind is RecordType.TO_INCLUDE):
            return
        if oldest < 3 and kind is RecordType.TO_EXCLUDE:
            sources = frozenset()
        match kind:
            case RecordType.IS_INCLUDE | RecordType.ALLOW:
                self._request(sources, now)
            case RecordType.TO_INCLUDE:
                self._start_queries(self.timers, now)
                self._request(sources, now)
            case RecordType.BLOCK:
                if self.group_timer is not None:
                    self._request(sources.difference(self.requested, self.excluded), now)
                self._start_queries((self.requested[each] for each in sources & self.requested.keys()), now)
            case RecordType.IS_EXCLUDE | RecordType.TO_EXCLUDE:
                # A source stays excluded only if nobody wanted it before, either.
                wanted = {source for source in sources if self.wants(source)}
                self.requested = {s: self.requested.get(s) or Timer(now + MEMBERSHIP_TIME) for s in wanted}
                self.excluded = set(sources - wanted)
                self.group_timer = Timer(now + MEMBERSHIP_TIME)
                if kind is RecordType.TO_EXCLUDE:
                    self._start_queries(self.requested.values(), now)

    def query_all(self, now: int, queries: int) -> None:
        if self._oldest_version(now) > 1:
            self._start_queries(self.timers, now, queries)

    def advance(self, now: int) -> tuple[bool, list[str]]:
        """Expires timers. Returns whether to query the group now, and which of its sources to query."""
        ask_group = self.group_timer is not None and self.group_timer.asks(now)
        ask_sources = sorted(source for source, timer in self.requested.items() if timer.asks(now))
        for source in [source for source, timer in self.requested.items() if timer.due <= now]:
            del self.requested[source]
            self.excluded.add(source)
        if self.group_timer is None or self.group_timer.due <= now:
            self.group_timer, self.excluded = None, set()
        return ask_group, ask_sources

    def _oldest_version(self, now: int) -> int:
        return min((version for version, until in self._older_until.items() if until > now), default=3)

    def _request(self, sources: frozenset[str], now: int) -> None:
        self.requested.update((source, Timer(now + MEMBERSHIP_TIME)) for source in sources)
        self.excluded -= sources

    def _start_queries(self, timers: Iterable[Timer], now: int, queries: int = LAST_MEMBER_QUERIES) -> None:
        for timer in timers:
            timer.start_last_member_query(now, queries)
