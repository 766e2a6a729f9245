"""Replaces a settled tree by a clearly cheaper one.

The agents serve joins at once, with what they can see. When their tree has been left alone for a while,
`search` looks at the whole network, a few steps at a time. A better tree goes in as a new version, with its
reservations and detours, and the source changes version between two packets.
"""

from collections.abc import Generator, Iterator
from contextlib import AbstractContextManager
from itertools import islice
from typing import Protocol

from qoscast.controller.agent import events
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.debouncer import Debouncer
from qoscast.controller.model.network import Arc
from qoscast.controller.model.tree import Tree, TreePosition
from qoscast.controller.model.units import MS, SECOND
from qoscast.controller.planners.problem import Problem
from qoscast.controller.planners.search import TreeSearch, default_steps
from qoscast.controller.protection.manager import ProtectionManager
from qoscast.controller.protection.switchover import AgentSet
from qoscast.controller.runtime import Runtime

SETTLED_AFTER = SECOND
LEAST_GAIN = 0.05
STEPS_AT_A_TIME, PAUSE = 4, 1 * MS
STEPS_PER_MEMBER = 15
BUSY_PAUSE = 100 * MS
"""The pause while any channel has joins, repairs or detours to see to."""
SEED = 1


class ManagedAgents(AgentSet, Protocol):
    """The agents, as far as the optimizer needs them."""

    channels: dict[str, Channel]
    refusing: dict[tuple[str, str], str]

    def is_at_rest(self, channel: str) -> bool: ...

    def batch(self) -> AbstractContextManager[None]: ...

    def dispatch(self, switch: str, event: events.Event) -> None: ...


class Optimizer:
    """Searches for a better tree for one channel after another, in the controller's idle time."""

    def __init__(self, agents: ManagedAgents, protection: ProtectionManager, runtime: Runtime) -> None:
        self._agents, self._protection, self._runtime = agents, protection, runtime
        self._due = Debouncer(runtime, self._start, SETTLED_AFTER)
        self._ready: dict[str, Iterator[None]] = {}
        """Searches in order of arrival. Only the first runs."""
        self._running = self._swapping = False
        self._busy_until = 0
        self._short_of_room: dict[str, None] = {}

    def tree_changed(self, name: str) -> None:
        if not self._swapping:
            self._busy_until = self._runtime.now() + BUSY_PAUSE
        if self._agents.channels[name].optimize:
            self._ready.pop(name, None)
            self._due.changed(name)

    def links_returned(self) -> None:
        for name, channel in self._agents.channels.items():
            if channel.optimize and self._protection.versioned_trees[name].forwarding:
                self._look_again(name)

    def bandwidth_changed(self) -> None:
        while self._short_of_room:
            self._look_again(self._short_of_room.popitem()[0])

    def forget(self, name: str) -> None:
        self._due.forget(name)
        for waiting in self._ready, self._short_of_room:
            waiting.pop(name, None)

    def _look_again(self, name: str) -> None:
        if name not in self._due:
            self._due.changed(name)

    def _start(self, name: str) -> None:
        self._ready[name] = self._improve(self._agents.channels[name])
        if not self._running:
            self._work()

    def _work(self) -> None:
        self._running = bool(self._ready)
        for name, job in list(islice(self._ready.items(), 1)):
            busy = self._runtime.now() < self._busy_until or self._protection.is_at_work
            self._runtime.call_later(BUSY_PAUSE if busy else PAUSE, self._work)
            try:
                for _ in range(1 if busy else STEPS_AT_A_TIME):
                    next(job)
            except StopIteration:
                self._ready.pop(name, None)
            except Exception as error:
                self._ready.pop(name, None)
                self._runtime.fault(name, error)

    def _improve(self, channel: Channel) -> Iterator[None]:
        agents, name = self._agents, channel.name
        if not agents.is_at_rest(name):
            self._look_again(name)
            return
        old = new = self._protection.tree(name)
        # Sources do not change version in the same instant, so each member stays with its own.
        for root in old.roots:
            new = yield from self._improve_part(channel, new, root)
        if new.cost >= (1 - LEAST_GAIN) * old.cost:
            return
        if self._can_swap(channel, old, new):
            self._swapping = True
            try:
                self._swap(name, old, new)
            finally:
                self._swapping = False
        else:
            self._look_again(name)

    def _improve_part(self, channel: Channel, forest: Tree, root: str) -> Generator[None, None, Tree]:
        own = {root, *(switch for switch in forest.arc_into if forest.root_of(switch) == root)}
        taken = {*forest.arc_into, *(source.switch for source in channel.sources)} - own
        arcs = [arc for arc in self._agents.tables.arcs if arc.peer not in taken]
        usable = [arc for arc in arcs if self._has_room(channel, forest, arc)]
        if len(usable) < len(arcs):
            self._short_of_room[channel.name] = None
        members = sorted(member for member in forest.members if member[0] in own)
        problem = Problem(usable, [root], members, channel.delay_bound)
        search = TreeSearch(problem, SEED)
        yield from search.run(min(default_steps(problem), STEPS_PER_MEMBER * len(members)))
        rest = {switch: arc for switch, arc in forest.arc_into.items() if switch not in own}
        found = Tree(forest.roots, rest | (part := search.tree).arc_into, forest.members)
        return found if len(part.members) == len(members) and found.cost < forest.cost else forest

    def _has_room(self, channel: Channel, tree: Tree, arc: Arc) -> bool:
        """Saving cost is no reason to take another channel's detour away."""
        if tree.arc_into.get(arc.peer) == arc:
            return True
        refused = (arc.peer, channel.name) in self._agents.refusing
        return not refused and self._protection.has_room(channel, arc)

    def _can_swap(self, channel: Channel, old: Tree, new: Tree) -> bool:
        agents = self._agents
        return (
            agents.is_at_rest(channel.name)
            and self._protection.tree(channel.name) == old
            and all(map(self._runtime.is_connected, (*new.roots, *new.arc_into)))
            and all(
                agents.is_up(arc.switch_port)
                and agents.network.arcs[arc.switch_port] == arc
                and self._has_room(channel, old, arc)
                for arc in new.arc_into.values()
            )
        )

    def _swap(self, name: str, old: Tree, new: Tree) -> None:
        agents = self._agents
        with agents.batch():
            self._protection.switchovers[name].replace_tree()
            for switch in dict.fromkeys([*new.roots, *new.arc_into, *old.arc_into]):
                path, on_tree = new.path_to(switch), switch in new.roots or switch in new.arc_into
                position = (
                    TreePosition(new.delay_to(switch), tuple(arc.switch for arc in path)) if on_tree else None
                )
                children = tuple(arc.port for arc in new.arc_into.values() if arc.switch == switch)
                agents.dispatch(
                    switch, events.ReplaceTree(name, path[-1].peer_port if path else None, position, children)
                )
        self._due.forget(name)
