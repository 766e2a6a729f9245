"""Decides when to freeze a tree, and when to move to its next version.

A detour in use is reserved like any branch.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Protocol

from controller.model.channel import Channel
from controller.model.deployment import datapath_ids
from controller.model.network import Arc, Endpoint, Link, Network
from controller.model.notices import NoticeLog
from controller.model.plan import Entry, Plan, Protection, walk
from controller.model.settling import Clock
from controller.model.tree import Forwarding, Tree, trace
from controller.model.units import MS, SECOND
from controller.planners.paths import Leaving
from controller.protection.guard import Guard
from controller.protection.standby import Standby
from controller.station.tables import RoutingTables

LONGEST_FREEZE = 3 * SECOND
DRAIN_SLACK = 200 * MS
PORT_BITS = 12


class Switches(Clock, Protocol):
    def install(self, switch: str, channel: str, plan: Plan) -> None: ...

    def when_installed(self, action: Callable[[], None]) -> None:
        """Once the switches have applied all that they were sent."""


class Agents(Protocol):
    links_up: set[Link]
    notices: NoticeLog
    tables: RoutingTables

    @property
    def links_down(self) -> set[Link]: ...
    def is_signalling(self, channel: str) -> bool: ...
    def free(self, end: Endpoint) -> int: ...
    def pin(self, end: Endpoint, channel: Channel, holder: Hashable, held: bool) -> None: ...


def _only_restamped(before: Forwarding | None, after: Forwarding | None) -> bool:
    if before is None or after is None or before.stamp == after.stamp:
        return False
    return replace(before, stamp=after.stamp) == after


class Shield:
    def __init__(
        self, network: Network, channels: Iterable[Channel], switches: Switches, agents: Agents
    ) -> None:
        self._switches, self._agents = switches, agents
        self.set_network(network)
        self.guards = {channel.name: Guard(channel, self._label_of, self._changed) for channel in channels}
        self.without_failover: set[str] = set()
        """Switches that have no fast-failover groups, so that no detour can start there."""
        self._unpublished: dict[Guard, None] = {}
        self._to_review: dict[str, None] = {}
        self.on_room: Callable[[], None] = lambda: None
        """Called when detours no longer count on some bandwidth."""
        self._standby = Standby(self)
        self._repairing: dict[str, Guard] = {}
        self._frozen: set[Guard] = set()
        self._pins: dict[tuple[str, int], list[tuple[Endpoint, Channel]]] = {}

    @property
    def busy(self) -> bool:
        return self._standby.busy or bool(self._pins)

    @property
    def is_at_work(self) -> bool:
        return self._standby.busy or self.any_frozen

    @property
    def any_frozen(self) -> bool:
        return bool(self._frozen)

    def set_network(self, network: Network) -> None:
        self._network, self._ids = network, datapath_ids(network)

    def add(self, channel: Channel) -> None:
        self.guards[channel.name] = Guard(channel, self._label_of, self._changed)

    def remove(self, name: str) -> None:
        self.guards[name].clear()
        self._publish()
        self._frozen.discard(self.guards[name])
        self._standby.forget(self.guards.pop(name))
        self._repairing.pop(name, None)
        for _, version in [key for key in self._pins if key[0] == name]:
            self._unpin(name, version)

    def set_forwarding(self, switch: str, channel: str, forwarding: Forwarding | None) -> None:
        guard = self.guards[channel]
        before = guard.forwarding.get(switch)
        guard.set_forwarding(switch, forwarding)
        if not _only_restamped(before, forwarding):
            self._standby.tree_changed(guard)

    def bandwidth_changed(self, end: Endpoint) -> None:
        self._standby.bandwidth_changed(end)

    def protection(self, only: str | None = None) -> list[Protection]:
        guards = self.guards.values() if only is None else [self.guards[only]]
        return [each for guard in guards for each in self._standby.protection(guard)]

    def _changed(self, guard: Guard) -> None:
        self._unpublished[guard] = None
        self.reconsider(guard.channel.name)

    def _publish(self) -> None:
        guards, self._unpublished = self._unpublished, {}
        for guard in guards:
            for switch, plan in guard.take_changes():
                self._switches.install(switch, guard.channel.name, plan)

    # Failures

    def reconsider(self, name: str) -> None:
        if name in self._repairing:
            self._to_review[name] = None

    def links_changed(self, up: list[Link], down: list[Link], detoured: bool) -> None:
        """Before the agents hear of it."""
        dead = {arc.end for link in down for arc in link.arcs}
        for guard in self.guards.values():
            if guard.frozen and dead:
                reached = guard.detoured
                self._pin(guard)
                self._agents.notices.extend(guard.cut_off_until_thaw(reached - guard.detoured, self.now()))
                self.reconsider(guard.channel.name)
            elif guard.channel.protect and detoured and guard.uses_any(dead):
                self.freeze(guard, guard.entries())
            if up:
                self._standby.replan(guard)
        self._standby.links_lost(dead)

    def switch_down(self, switch: str) -> None:
        for guard in self.guards.values():
            guard.forget(switch)

    def freeze(self, guard: Guard, entries: Mapping[str, Entry]) -> None:
        name = guard.channel.name
        guard.freeze(entries, self.now() + LONGEST_FREEZE)
        self._frozen.add(guard)
        if (name, guard.working) in self._pins:  # Versions have wrapped round before this one drained.
            self._unpin(name, guard.working)
        self._standby.forget(guard)
        self._pin(guard)
        guard.awaited = set(guard.detoured)
        self._repairing[name] = guard
        self.reconsider(name)
        self._switches.call_later(LONGEST_FREEZE, partial(self._move, guard, guard.kept[guard.active]))

    @contextmanager
    def swapping(self, name: str) -> Iterator[None]:
        """The tree that the agents get in this block takes over once it has its detours."""
        guard = self.guards[name]
        self.freeze(guard, guard.entries())
        del self._repairing[name]
        yield
        self._repairing[name] = guard
        self.reconsider(name)
        self._standby.plan_at_once(guard) if guard.channel.protect else self.review()

    def review(self) -> None:
        """After the agents have acted: has a repair reached everyone who would otherwise lose the stream?"""
        if self._unpublished:
            self._publish()
        while self._to_review:
            if (guard := self._repairing.get(self._to_review.popitem()[0])) is None:
                continue
            if not self._standby.is_hurrying(guard) and self._is_whole(guard):
                self._move(guard, guard.kept[guard.active])

    def _is_whole(self, guard: Guard) -> bool:
        """A tree can look whole while a `remove` is still on its way down it."""
        name = guard.channel.name
        return not self._agents.is_signalling(name) and guard.awaited <= self.tree(name).members

    def _move(self, guard: Guard, frozen: dict[str, Entry]) -> None:
        name, version = guard.channel.name, guard.active
        if name not in self._repairing or guard.kept.get(version) is not frozen:
            return
        del self._repairing[name]
        changes = guard.changes

        def change_version() -> None:
            if self.guards.get(name) is not guard:
                return
            if self.now() < guard.thaw_by and (guard.changes != changes or not self._is_whole(guard)):
                self._repairing[name] = guard
                self.reconsider(name)
                self.review()
                return
            self._frozen.discard(guard)
            self._agents.notices.extend(guard.thaw(self.now()))
            self._publish()
            self._standby.replan(guard)
            self._switches.call_later(2 * min(guard.channel.delay_bound, SECOND) + DRAIN_SLACK, retire)

        def retire() -> None:
            if guard.kept.get(version) is frozen:
                guard.retire(version)
                self._publish()
                self._unpin(name, version)

        self._switches.when_installed(change_version)

    def _unpin(self, name: str, version: int) -> None:
        for end, channel in self._pins.pop((name, version)):
            self._agents.pin(end, channel, version, held=False)

    def _pin(self, guard: Guard) -> None:
        """Keep the bandwidth that the frozen tree uses, whatever the agents release."""
        channel, version = guard.channel, guard.active
        copies, guard.detoured = walk(self._network, channel, guard.kept[version], self._is_up)
        guard.awaited &= guard.detoured
        pins = self._pins.setdefault((channel.name, version), [])
        for end, count in copies.items():
            for copy in range(count):
                pins.append(
                    (end, replace(channel, name=f"{channel.name} (copy {copy + 1})") if copy else channel)
                )
                self._agents.pin(*pins[-1], version, held=True)

    # For the planning of detours

    def now(self) -> int:
        return self._switches.now()

    def call_later(self, delay: int, action: Callable[[], None]) -> None:
        self._switches.call_later(delay, action)

    def arcs_up(self) -> Leaving:
        return self._agents.tables.leaving

    def free(self, end: Endpoint) -> int:
        return self._agents.free(end)

    def has_room(self, channel: Channel, arc: Arc) -> bool:
        return self._standby.has_room(self.guards[channel.name], arc)

    def tree(self, name: str) -> Tree:
        """The agents' tree. While the channel is frozen, it is the next version."""
        guard = self.guards[name]
        return trace(self._network, guard.channel, guard.forwarding, self._agents.links_down)

    def _is_up(self, end: Endpoint) -> bool:
        return self._network.link_at.get(end) in self._agents.links_up

    def _label_of(self, arc: Arc) -> int:
        return self._ids[arc.switch] << PORT_BITS | arc.port
