"""Decides when to plan detours, when to freeze a tree, and when to move to its repair.

Detours are planned in small steps once a tree is quiet, so they never hold up a join. They use only bandwidth
that nobody has reserved, and give way when someone does. A detour in use is reserved like any branch.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Protocol

from controller.model.channel import Channel, Notice
from controller.model.deployment import datapath_ids
from controller.model.network import Arc, Endpoint, Link, Network
from controller.model.plan import Cover, Entry, Plan, Protection, walk
from controller.model.tree import Forwarding, Tree, trace
from controller.model.units import MS, SECOND
from controller.planners.detours import Outcome, plan_detour, protection_of
from controller.protection.guard import Guard

QUIET = 100 * MS
STEP = 1 * MS
LONGEST_FREEZE = 3 * SECOND
DRAIN_SLACK = 200 * MS
PORT_BITS = 12


class Switches(Protocol):
    def now(self) -> int: ...
    def call_later(self, delay: int, action: Callable[[], None]) -> None: ...
    def install(self, switch: str, channel: str, plan: Plan) -> None: ...

    def when_installed(self, action: Callable[[], None]) -> None:
        """Once the switches have applied all that they were sent."""


class Agents(Protocol):
    links_up: set[Link]
    notices: list[Notice]

    @property
    def links_down(self) -> set[Link]: ...
    def is_signalling(self, channel: str) -> bool: ...
    def free(self, end: Endpoint) -> int: ...
    def pin(self, end: Endpoint, channel: Channel, holder: Hashable, held: bool) -> None: ...


class Shield:
    def __init__(
        self, network: Network, channels: Iterable[Channel], switches: Switches, agents: Agents
    ) -> None:
        self._switches, self._agents = switches, agents
        self.set_network(network)
        self.guards = {channel.name: Guard(channel, self._label_of, switches.install) for channel in channels}
        self.without_failover: set[str] = set()
        """Switches that have no fast-failover groups, so that no detour can start there."""
        self._outcomes: defaultdict[str, dict[Arc, Outcome]] = defaultdict(dict)
        self._planning: dict[str, object] = {}
        """Channel -> a token for its latest planning, which the next change supersedes."""
        self._standby: defaultdict[Endpoint, dict[str, int]] = defaultdict(dict)
        self._short_of_room: dict[str, None] = {}
        self._repairing: dict[str, Guard] = {}
        self._swaps: dict[str, object] = {}
        """Channels whose next version waits for its detours -> the token of that planning."""
        self._pins: dict[tuple[str, int], list[tuple[Endpoint, Channel]]] = {}

    @property
    def busy(self) -> bool:
        return bool(self._planning or self._pins)

    def set_network(self, network: Network) -> None:
        self._network, self._ids = network, datapath_ids(network)

    def add(self, channel: Channel) -> None:
        self.guards[channel.name] = Guard(channel, self._label_of, self._switches.install)

    def remove(self, name: str) -> None:
        self.guards[name].clear()
        self._short_of_room.pop(name, None)
        self._repairing.pop(name, None)
        self._swaps.pop(name, None)
        self._forget_detours(name)
        for _, version in [key for key in self._pins if key[0] == name]:
            self._unpin(name, version)
        del self.guards[name], self._outcomes[name]

    def set_forwarding(self, switch: str, channel: str, forwarding: Forwarding | None) -> None:
        guard = self.guards[channel]
        before = guard.forwarding.get(switch)
        guard.set_forwarding(switch, forwarding)
        if before is None or forwarding is None or replace(before, stamp=forwarding.stamp) != forwarding:
            self._replan(channel)

    def bandwidth_changed(self, end: Endpoint) -> None:
        while self._standby.get(end) and sum(self._standby[end].values()) > self._agents.free(end):
            name, _ = self._standby[end].popitem()
            guard = self.guards[name]
            for arc, outcome in list(self._outcomes[name].items()):
                if outcome.detour and any(each.end == end for each in outcome.detour.arcs):
                    del self._outcomes[name][arc]
                    guard.set_detour(arc.end, None)
            self._replan(name)
        for name in list(self._short_of_room):
            self._replan(name)

    def protection(self, only: str | None = None) -> list[Protection]:
        found = []
        for name in self.guards if only is None else [only]:
            guard = self.guards[name]
            channel, tree = guard.channel, self.tree(guard.channel.name)
            for member in sorted(tree.members):
                off = Protection(name, member, Cover.UNPROTECTED, "protect is off")
                found.append(
                    protection_of(channel, tree, self._outcomes[name], member) if channel.protect else off
                )
        return found

    # Failures

    def links_changed(self, down: list[Link]) -> None:
        """Before the agents hear of it."""
        dead = {arc.end for link in down for arc in link.arcs}
        for name, guard in self.guards.items():
            if guard.frozen:
                self._pin(guard) if dead else None
            elif guard.channel.protect and guard.uses_any(dead):
                self.freeze(guard, guard.entries())
            self._replan(name)

    def switch_down(self, switch: str) -> None:
        for guard in self.guards.values():
            guard.forget(switch)

    def freeze(self, guard: Guard, entries: Mapping[str, Entry]) -> None:
        name = guard.channel.name
        guard.freeze(entries)
        self._forget_detours(name)
        self._pin(guard)
        guard.awaited = set(guard.detoured)
        self._repairing[name] = guard
        self._switches.call_later(LONGEST_FREEZE, partial(self._move, guard, guard.kept[guard.active]))

    @contextmanager
    def swapping(self, name: str) -> Iterator[None]:
        """The tree that the agents get in this block takes over once it has its detours."""
        guard = self.guards[name]
        self.freeze(guard, guard.entries())
        if guard.channel.protect:
            self._swaps[name] = None
        yield
        if guard.channel.protect:
            token = self._swaps[name] = self._planning[name] = object()
            self._begin_planning(guard, token)

    def review(self) -> None:
        """After the agents have acted: has a repair reached everyone who would otherwise lose the stream?"""
        for guard in list(self._repairing.values()):
            # A tree can look whole while a `remove` is still on its way down it.
            if (
                guard.channel.name not in self._swaps
                and not self._agents.is_signalling(guard.channel.name)
                and guard.awaited <= self.tree(guard.channel.name).members
            ):
                self._move(guard, guard.kept[guard.active])

    def _move(self, guard: Guard, frozen: dict[str, Entry]) -> None:
        name, version = guard.channel.name, guard.active
        if name not in self._repairing or guard.kept.get(version) is not frozen:
            return
        del self._repairing[name]

        def change_version() -> None:
            if self.guards.get(name) is not guard:
                return
            self._agents.notices += guard.thaw(self._switches.now())
            self._replan(name)
            self._switches.call_later(2 * min(guard.channel.delay_bound, SECOND) + DRAIN_SLACK, retire)

        def retire() -> None:
            if guard.kept.get(version) is frozen:
                guard.retire(version)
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

    # Planning

    def _replan(self, name: str) -> None:
        guard = self.guards[name]
        if self._swaps.get(name):  # A join or a repair must not wait for detours.
            del self._swaps[name]
        if guard.channel.protect and (guard.forwarding or self._outcomes[name]):
            self._short_of_room.pop(name, None)
            token = self._planning[name] = object()
            self._switches.call_later(QUIET, partial(self._begin_planning, guard, token))

    def _begin_planning(self, guard: Guard, token: object) -> None:
        name = guard.channel.name
        if self._planning.get(name) is not token:
            return
        tree, outcomes = self.tree(guard.channel.name), self._outcomes[name]
        todo = [] if guard.frozen and name not in self._swaps else list(tree.arc_into.values())[::-1]
        for arc in [arc for arc in outcomes if arc not in todo]:
            del outcomes[arc]
            guard.set_detour(arc.end, None)
        links = [arc for link in self._network.links if link in self._agents.links_up for arc in link.arcs]

        has_room = partial(self.has_room, guard.channel)

        def step() -> None:
            if self._planning.get(name) is not token:
                return
            if not todo:
                del self._planning[name]
                self._count_standby(guard)
                if any(outcome.short_of_room for outcome in outcomes.values()):
                    self._short_of_room[name] = None
                if self._swaps.pop(name, None):
                    self.review()
                return
            arc = todo.pop()
            outcomes[arc] = plan_detour(
                [] if arc.switch in self.without_failover else links, has_room, guard.channel, tree, arc
            )
            guard.set_detour(arc.end, detour := outcomes[arc].detour)
            for each in detour.arcs if detour and guard.channel.rate else ():
                self._standby[each.end][name] = guard.channel.rate
            self._switches.call_later(STEP, step)

        step()

    def has_room(self, channel: Channel, arc: Arc) -> bool:
        """Beside the reservations, and the detours of other channels."""
        if not channel.rate:
            return True
        standby = self._standby.get(arc.end, {})
        return channel.rate + sum(standby.values()) - standby.get(channel.name, 0) <= self._agents.free(
            arc.end
        )

    def _count_standby(self, guard: Guard) -> None:
        """One failure at a time is assumed, so a channel's detours share a link's bandwidth."""
        used = {arc.end for detour in guard.detours.values() for arc in detour.arcs}
        name = guard.channel.name
        released = [end for end, rates in self._standby.items() if name in rates and end not in used]
        for end in released:
            del self._standby[end][name]
        if released and not used:
            for other in list(self._short_of_room):
                self._replan(other)

    def _forget_detours(self, name: str) -> None:
        self._outcomes[name].clear()
        self._planning.pop(name, None)
        self._count_standby(self.guards[name])

    def tree(self, name: str) -> Tree:
        """The agents' tree. While the channel is frozen, it is the next version."""
        guard = self.guards[name]
        return trace(self._network, guard.channel, guard.forwarding, self._agents.links_down)

    def _is_up(self, end: Endpoint) -> bool:
        return self._network.link_at.get(end) in self._agents.links_up

    def _label_of(self, arc: Arc) -> int:
        return self._ids[arc.switch] << PORT_BITS | arc.port
