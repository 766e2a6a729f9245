"""Which host ports want which channels: the router side of IGMP, and of MLD, its twin for IPv6.

What a port wants is kept by group, whether or not the group has a channel yet. A port is a member of each
channel of the group that has a source which it wants.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from controller.membership.listeners import LAST_MEMBER_QUERIES, Listeners, Record, RecordType, Timer
from controller.membership.querier import Querier
from controller.model.channel import Channel
from controller.model.groups import is_routable
from controller.model.network import Endpoint

__all__ = ["MAX_GROUPS_PER_PORT", "Changed", "IgmpRouter", "Query", "Record", "RecordType"]

MAX_GROUPS_PER_PORT = 1024
SOURCES_PER_QUERY = 64
"""So that a query fits the MTU."""
RECHECK_QUERIES = 2 * LAST_MEMBER_QUERIES


@dataclass(frozen=True)
class Changed:
    channel: str
    end: Endpoint
    member: bool


@dataclass(frozen=True)
class Query:
    end: Endpoint
    group: str
    sources: tuple[str, ...] = ()


class IgmpRouter:
    def __init__(self, channels: Iterable[Channel]) -> None:
        self.over_limit = 0
        self._channels: dict[str, dict[str, Channel]] = {}
        """By group and name."""
        self._listeners: dict[str, dict[Endpoint, Listeners]] = {}
        self._groups_on: Counter[Endpoint] = Counter()
        self.querier = Querier(self._groups_on)
        self._members: dict[str, set[Endpoint]] = {}
        self._assumed: dict[tuple[Endpoint, str], Timer] = {}
        """By port and channel."""
        self._due: dict[tuple[Endpoint, str], int] = {}
        """By port and group: the earliest of its timers."""
        self._nothing_due_before = 0
        self._doubted: set[tuple[Endpoint, str]] = set()
        for channel in channels:
            self.add_channel(channel)

    @property
    def in_doubt(self) -> bool:
        return bool(self._doubted)

    def members(self) -> dict[str, list[Endpoint]]:
        return {name: sorted(ends) for name, ends in self._members.items()}

    def wanting(self, channel: Channel) -> list[Endpoint]:
        """The ports that are the channel's members, or would be if it were added."""
        ports = self._listeners.get(channel.group, {})
        return [end for end, listeners in ports.items() if _wants(end, listeners, channel)]

    def add_channel(self, channel: Channel) -> list[Changed]:
        self._channels.setdefault(channel.group, {})[channel.name] = channel
        self._members[channel.name] = set(ends := self.wanting(channel))
        return [Changed(channel.name, end, member=True) for end in ends]

    def remove_channel(self, channel: Channel) -> None:
        for end in self._members.pop(channel.name):
            self._assumed.pop((end, channel.name), None)
        del self._channels[channel.group][channel.name]
        if not self._channels[channel.group]:
            del self._channels[channel.group]

    def report(self, end: Endpoint, records: Iterable[Record], now: int) -> list[Changed | Query]:
        effects: list[Changed | Query] = []
        groups = self._groups_on[end]
        for record in records:
            if not is_routable(record.group):
                continue
            known = self._listeners.get(record.group, {}).get(end)
            listeners = known or Listeners()
            if not listeners.has_room_for(record) or (
                known is None and self._groups_on[end] >= MAX_GROUPS_PER_PORT
            ):
                self.over_limit += 1
                continue
            listeners.hear(record, now)
            if known is None:
                self._listeners.setdefault(record.group, {})[end] = listeners
                self._groups_on[end] += 1
            effects += self._advance(end, record.group, now)
        if effects or self._groups_on[end] != groups:  # An answer that only confirms is no news.
            self.querier.suspect(end[0], now)
        return effects

    def assume(self, end: Endpoint, channel: Channel, now: int) -> None:
        """A member from before the controller started. It must answer a query to stay."""
        if end not in self._members[channel.name]:
            self._members[channel.name].add(end)
            self._assumed[end, channel.name] = Timer(now, RECHECK_QUERIES)
            self._set_due(end, channel.group, now)
            self._doubted.add((end, channel.group))

    def recheck(self, switch: str, now: int) -> None:
        """Its hosts' reports could not be heard for a while, so they must answer a query to stay."""
        for group, ports in self._listeners.items():
            for end in [end for end in ports if end[0] == switch]:
                ports[end].doubt_all(now, RECHECK_QUERIES)
                self._set_due(end, group, now)

    def tick(self, now: int) -> list[Changed | Query]:
        if now < self._nothing_due_before:
            return []
        due = [key for key, time in self._due.items() if time <= now]
        effects = [effect for end, group in due for effect in self._advance(end, group, now)]
        self._nothing_due_before = min(self._due.values(), default=now)
        return effects

    def _set_due(self, end: Endpoint, group: str, time: int) -> None:
        self._due[end, group] = time
        self._nothing_due_before = min(self._nothing_due_before, time)

    def port_down(self, end: Endpoint) -> list[Changed | Query]:
        self.querier.port_down(end)
        self._assumed = {key: timer for key, timer in self._assumed.items() if key[0] != end}
        effects: list[Changed | Query] = []
        for group in [group for port, group in self._due if port == end]:
            self._forget(end, group)
            effects += self._advance(end, group, 0)
        return effects

    def _advance(self, end: Endpoint, group: str, now: int) -> list[Changed | Query]:
        listeners = self._listeners.get(group, {}).get(end) or Listeners()
        ask_group, ask_sources = listeners.advance(now)
        timers = listeners.timers
        if not timers:
            self._forget(end, group)
        effects: list[Changed | Query] = []
        for name, channel in self._channels.get(group, {}).items():
            member = _wants(end, listeners, channel)
            if (assumed := self._assumed.pop((end, name), None)) and not member:
                ask_group |= assumed.asks(now)
                if member := assumed.due > now:
                    self._assumed[end, name] = assumed
                    timers.append(assumed)
            if member != (end in self._members[name]):
                self._members[name] ^= {end}
                effects.append(Changed(name, end, member))
        if timers:
            self._set_due(end, group, min(timer.due for timer in timers))
        else:
            self._due.pop((end, group), None)
        doubted = any(timer.queries_left is not None for timer in timers)
        (self._doubted.add if doubted else self._doubted.discard)((end, group))
        if ask_group:
            effects.append(Query(end, group))
        for start in range(0, len(ask_sources), SOURCES_PER_QUERY):
            effects.append(Query(end, group, tuple(ask_sources[start : start + SOURCES_PER_QUERY])))
        return effects

    def _forget(self, end: Endpoint, group: str) -> None:
        if self._listeners.get(group, {}).pop(end, None):
            self._groups_on[end] -= 1
            if not self._listeners[group]:
                del self._listeners[group]


def _wants(end: Endpoint, listeners: Listeners, channel: Channel) -> bool:
    """A source's own port needs no branch: its kernel loops the stream back to its own programs."""
    return all(source.end != end for source in channel.sources) and any(
        listeners.wants(source.address_for(channel.group)) for source in channel.sources
    )
