"""Decides which host ports want which channels. This is the router side of IGMP, and of MLD for IPv6.

What a port wants is kept by group, whether or not the group has a channel yet. A port is a member of each
channel of the group that has a source which it wants.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from qoscast.controller.membership.listeners import LAST_MEMBER_QUERIES, Listeners, Record, RecordType, Timer
from qoscast.controller.membership.querier import Querier
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.groups import is_routable
from qoscast.controller.model.network import SwitchPort

__all__ = ["MAX_GROUPS_PER_PORT", "Changed", "IgmpRouter", "Query", "Record", "RecordType"]

MAX_GROUPS_PER_PORT = 1024
SOURCES_PER_QUERY = 64
"""A query with this many sources still fits the MTU."""
RECHECK_QUERIES = 2 * LAST_MEMBER_QUERIES


@dataclass(frozen=True)
class Changed:
    """A port has become a member of a channel, or has stopped being one."""

    channel: str
    switch_port: SwitchPort
    member: bool


@dataclass(frozen=True)
class Query:
    """A query to send on a port, for one group or for some of its sources."""

    switch_port: SwitchPort
    group: str
    sources: tuple[str, ...] = ()


class IgmpRouter:
    """Keeps the listeners of each port and group. Reports and time go in; changes and queries come out."""

    def __init__(self, channels: Iterable[Channel]) -> None:
        self.over_limit = 0
        self._channels: dict[str, dict[str, Channel]] = {}
        """Holds the channels by group, and then by name."""
        self._listeners: dict[str, dict[SwitchPort, Listeners]] = {}
        self._groups_on: Counter[SwitchPort] = Counter()
        self.querier = Querier(self._groups_on)
        self._members: dict[str, set[SwitchPort]] = {}
        self._assumed: dict[tuple[SwitchPort, str], Timer] = {}
        """Holds, by port and channel, the timers of members from before a restart."""
        self._due: dict[tuple[SwitchPort, str], int] = {}
        """Holds, for each port and group, the time of its earliest timer."""
        self._nothing_due_before = 0
        self._being_queried: set[tuple[SwitchPort, str]] = set()
        for channel in channels:
            self.add_channel(channel)

    @property
    def is_querying(self) -> bool:
        return bool(self._being_queried)

    def members(self) -> dict[str, list[SwitchPort]]:
        return {name: sorted(switch_ports) for name, switch_ports in self._members.items()}

    def local_members(self, channel: Channel) -> list[SwitchPort]:
        """Returns the ports that are the channel's members, or would be if it were added."""
        ports = self._listeners.get(channel.group, {})
        return [
            switch_port for switch_port, listeners in ports.items() if _wants(switch_port, listeners, channel)
        ]

    def add_channel(self, channel: Channel) -> list[Changed]:
        self._channels.setdefault(channel.group, {})[channel.name] = channel
        self._members[channel.name] = set(switch_ports := self.local_members(channel))
        return [Changed(channel.name, switch_port, member=True) for switch_port in switch_ports]

    def remove_channel(self, channel: Channel) -> None:
        for switch_port in self._members.pop(channel.name):
            self._assumed.pop((switch_port, channel.name), None)
        del self._channels[channel.group][channel.name]
        if not self._channels[channel.group]:
            del self._channels[channel.group]

    def report(self, switch_port: SwitchPort, records: Iterable[Record], now: int) -> list[Changed | Query]:
        effects: list[Changed | Query] = []
        groups = self._groups_on[switch_port]
        for record in records:
            if not is_routable(record.group):
                continue
            known = self._listeners.get(record.group, {}).get(switch_port)
            listeners = known or Listeners()
            if not listeners.has_room_for(record) or (
                known is None and self._groups_on[switch_port] >= MAX_GROUPS_PER_PORT
            ):
                self.over_limit += 1
                continue
            listeners.process_record(record, now)
            if known is None:
                self._listeners.setdefault(record.group, {})[switch_port] = listeners
                self._groups_on[switch_port] += 1
            effects += self._advance(switch_port, record.group, now)
        if effects or self._groups_on[switch_port] != groups:  # The report has changed something.
            self.querier.suspect(switch_port[0], now)
        return effects

    def assume(self, switch_port: SwitchPort, channel: Channel, now: int) -> None:
        """Takes a port for a member, as it was before a restart. It must answer a query to stay one."""
        if switch_port not in self._members[channel.name]:
            self._members[channel.name].add(switch_port)
            self._assumed[switch_port, channel.name] = Timer(now, RECHECK_QUERIES)
            self._set_due(switch_port, channel.group, now)
            self._being_queried.add((switch_port, channel.group))

    def recheck(self, switch: str, now: int) -> None:
        """Makes a switch's members answer a query to stay, since their reports were not read for a while."""
        for group, ports in self._listeners.items():
            for switch_port in [switch_port for switch_port in ports if switch_port[0] == switch]:
                ports[switch_port].query_all(now, RECHECK_QUERIES)
                self._set_due(switch_port, group, now)

    def tick(self, now: int) -> list[Changed | Query]:
        if now < self._nothing_due_before:
            return []
        due = [key for key, time in self._due.items() if time <= now]
        effects = [effect for switch_port, group in due for effect in self._advance(switch_port, group, now)]
        self._nothing_due_before = min(self._due.values(), default=now)
        return effects

    def _set_due(self, switch_port: SwitchPort, group: str, time: int) -> None:
        self._due[switch_port, group] = time
        self._nothing_due_before = min(self._nothing_due_before, time)

    def port_down(self, switch_port: SwitchPort) -> list[Changed | Query]:
        self.querier.port_down(switch_port)
        self._assumed = {key: timer for key, timer in self._assumed.items() if key[0] != switch_port}
        effects: list[Changed | Query] = []
        for group in [group for port, group in self._due if port == switch_port]:
            self._forget(switch_port, group)
            effects += self._advance(switch_port, group, 0)
        return effects

    def _advance(self, switch_port: SwitchPort, group: str, now: int) -> list[Changed | Query]:
        listeners = self._listeners.get(group, {}).get(switch_port) or Listeners()
        ask_group, ask_sources = listeners.advance(now)
        timers = listeners.timers
        if not timers:
            self._forget(switch_port, group)
        effects: list[Changed | Query] = []
        for name, channel in self._channels.get(group, {}).items():
            member = _wants(switch_port, listeners, channel)
            if (assumed := self._assumed.pop((switch_port, name), None)) and not member:
                ask_group |= assumed.asks(now)
                if member := assumed.due > now:
                    self._assumed[switch_port, name] = assumed
                    timers.append(assumed)
            if member != (switch_port in self._members[name]):
                self._members[name] ^= {switch_port}
                effects.append(Changed(name, switch_port, member))
        if timers:
            self._set_due(switch_port, group, min(timer.due for timer in timers))
        else:
            self._due.pop((switch_port, group), None)
        querying = any(timer.queries_left is not None for timer in timers)
        if querying:
            self._being_queried.add((switch_port, group))
        else:
            self._being_queried.discard((switch_port, group))
        if ask_group:
            effects.append(Query(switch_port, group))
        for start in range(0, len(ask_sources), SOURCES_PER_QUERY):
            effects.append(Query(switch_port, group, tuple(ask_sources[start : start + SOURCES_PER_QUERY])))
        return effects

    def _forget(self, switch_port: SwitchPort, group: str) -> None:
        if self._listeners.get(group, {}).pop(switch_port, None):
            self._groups_on[switch_port] -= 1
            if not self._listeners[group]:
                del self._listeners[group]


def _wants(switch_port: SwitchPort, listeners: Listeners, channel: Channel) -> bool:
    """A source's own port needs no branch: its kernel loops the stream back to its own programs."""
    return all(source.switch_port != switch_port for source in channel.sources) and any(
        listeners.wants(source.address_for(channel.group)) for source in channel.sources
    )
