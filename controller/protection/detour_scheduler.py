"""Keeps each channel's detours up to date.

They are planned in small steps, one channel after another, once a tree is quiet, so they never hold up a
join. They use only bandwidth that nobody has reserved, and give way when someone does.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol

from qoscast.controller.agent.routing_tables import RoutingTables
from qoscast.controller.model.debouncer import Clock, Debouncer
from qoscast.controller.model.mfib import Protection, ProtectionLevel
from qoscast.controller.model.network import Arc, Link, Network, SwitchPort
from qoscast.controller.model.tree import Tree
from qoscast.controller.model.units import MS
from qoscast.controller.model.walk import trace
from qoscast.controller.planners.detours import DetourResult, plan_detour, protection_of
from qoscast.controller.protection.versioned_tree import VersionedTree

QUIET, LONGEST_WAIT = 100 * MS, 1000 * MS
DETOURS_AT_A_TIME, PAUSE = 3, 1 * MS
BUSY_PAUSE = 30 * MS
"""The pause between two steps while any tree is changing or frozen."""
CHURN_THRESHOLD = 12
"""With so many changes during a pause, or a frozen tree, the next step is a single detour."""


class BandwidthView(Protocol):
    """The agents, as far as the planning of detours needs them."""

    network: Network
    tables: RoutingTables

    @property
    def links_down(self) -> set[Link]: ...

    def free_bandwidth(self, switch_port: SwitchPort) -> int: ...

    def run_queue(self) -> None: ...


class DetourScheduler:
    """Plans all channels' detours, and keeps count of the bandwidth that they would need."""

    def __init__(self, clock: Clock, agents: BandwidthView, on_room: Callable[[], None]) -> None:
        self.without_failover: set[str] = set()
        """Switches that have no fast-failover groups, so that no detour can start there."""
        self.frozen: dict[VersionedTree, None] = {}
        """The channels in a switchover. Planning gives way to them."""
        self._clock, self._agents, self._on_room = clock, agents, on_room
        self._avoided: dict[VersionedTree, dict[str, str]] = {}
        """The switches that have no room for a channel's detours, each with the reason."""
        self._outcomes: defaultdict[VersionedTree, dict[Arc, DetourResult]] = defaultdict(dict)
        self._due = Debouncer(clock, self._start, QUIET, LONGEST_WAIT)
        self._jobs: dict[VersionedTree, Iterator[None]] = {}
        self._urgent: dict[VersionedTree, Iterator[None]] = {}
        """The jobs that a switchover waits for. They go first."""
        self._ticks = 0
        self._working = False
        self._busy_until = self._changes = 0
        self._users: defaultdict[SwitchPort, dict[VersionedTree, None]] = defaultdict(dict)
        self._ports_used: defaultdict[VersionedTree, set[SwitchPort]] = defaultdict(set)
        self._detour_bandwidth: Counter[SwitchPort] = Counter()
        """One failure at a time is assumed, so a channel's detours share a link's bandwidth."""
        self._short_of_room: dict[VersionedTree, None] = {}

    @property
    def busy(self) -> bool:
        return bool(self._due or self._jobs or self._urgent)

    def has_room(self, versioned_tree: VersionedTree, arc: Arc) -> bool:
        """Whether the channel fits on the arc, beside all reservations and other channels' detours."""
        if not (rate := versioned_tree.channel.rate):
            return True
        own = rate if (switch_port := arc.switch_port) in self._ports_used.get(versioned_tree, ()) else 0
        return rate + self._detour_bandwidth.get(switch_port, 0) - own <= self._agents.free_bandwidth(
            switch_port
        )

    def outcomes(self, versioned_tree: VersionedTree) -> dict[SwitchPort, DetourResult]:
        """What has been planned for each branch."""
        return {arc.switch_port: outcome for arc, outcome in self._outcomes.get(versioned_tree, {}).items()}

    def levels(self, versioned_tree: VersionedTree) -> list[Protection]:
        channel, tree = versioned_tree.channel, self._tree(versioned_tree)
        if not channel.protect:
            return [
                Protection(channel.name, m, ProtectionLevel.UNPROTECTED, "protect is off")
                for m in sorted(tree.members)
            ]
        planned = self._outcomes.get(versioned_tree, {})
        outcomes = {
            arc: each for arc, each in planned.items() if self._is_installed(versioned_tree, arc, each)
        }
        moving = {switch for switch, own in versioned_tree.forwarding.items() if len(own.iifs) > 1}
        return [protection_of(channel, tree, outcomes, moving, member) for member in sorted(tree.members)]

    def _is_installed(self, versioned_tree: VersionedTree, arc: Arc, outcome: DetourResult) -> bool:
        switches = [each.peer for each in outcome.detour.arcs] if outcome.detour else []
        return not any(map(versioned_tree.is_unpublished, [arc.switch, *switches]))

    def _tree(self, versioned_tree: VersionedTree) -> Tree:
        return trace(
            self._agents.network, versioned_tree.channel, versioned_tree.forwarding, self._agents.links_down
        )

    # What calls for new detours

    def tree_changed(self, versioned_tree: VersionedTree) -> None:
        self._busy_until = self._clock.now() + BUSY_PAUSE
        self._changes += 1
        self.replan(versioned_tree)

    def links_lost(self, dead: set[SwitchPort]) -> None:
        """A broken detour's rules do no harm, so they stay until the new ones come, after the repairs."""
        for switch_port in sorted(dead):
            for versioned_tree in list(self._users.get(switch_port, ())):
                self._drop_through(versioned_tree, switch_port)
        for versioned_tree in [*self._jobs, *self._urgent]:
            self.replan(versioned_tree)

    def bandwidth_changed(self, switch_port: SwitchPort) -> None:
        while self._detour_bandwidth.get(switch_port, 0) > self._agents.free_bandwidth(switch_port):
            latest = next(each for each in reversed(self._users[switch_port]) if each.channel.rate)
            self._drop_through(latest, switch_port)
            latest.publish()
        self._replan_those_short_of_room()

    def replan(self, versioned_tree: VersionedTree) -> None:
        if versioned_tree.channel.protect and (
            versioned_tree.forwarding or self._outcomes.get(versioned_tree)
        ):
            if self._urgent.pop(versioned_tree, None):
                versioned_tree.publish()  # Its switchover must not wait any longer.
            for waiting in self._short_of_room, self._jobs:
                waiting.pop(versioned_tree, None)
            self._due.changed(versioned_tree)

    def plan_at_once(self, versioned_tree: VersionedTree) -> None:
        """Plans for a next version that waits for its detours. Any change to the tree stops that."""
        if versioned_tree.channel.protect:
            self._due.forget(versioned_tree)
            self._urgent[versioned_tree] = self._plan(versioned_tree)
            self._clock.call_later(0, partial(self._work, self._ticks))

    def avoid(self, versioned_tree: VersionedTree, switch: str, reason: str) -> None:
        """Takes the channel's detours off that switch, and plans them without it."""
        self._avoided.setdefault(versioned_tree, {})[switch] = reason
        self._drop(versioned_tree, lambda arc: switch in (arc.switch, arc.peer))
        versioned_tree.publish()

    def stop_avoiding(self, versioned_tree: VersionedTree, switch: str) -> None:
        if self._avoided.get(versioned_tree, {}).pop(switch, None):
            self.replan(versioned_tree)

    def is_urgent(self, versioned_tree: VersionedTree) -> bool:
        return versioned_tree in self._urgent

    def begin_switchover(self, versioned_tree: VersionedTree) -> None:
        """The channel's detours now belong to its frozen version, and the next version starts with none."""
        self._forget(versioned_tree)
        self.frozen[versioned_tree] = None

    def end_switchover(self, versioned_tree: VersionedTree) -> None:
        del self.frozen[versioned_tree]
        self.replan(versioned_tree)

    def _forget(self, versioned_tree: VersionedTree) -> None:
        self._due.forget(versioned_tree)
        for known in self._outcomes, self._jobs, self._urgent, self._short_of_room:
            known.pop(versioned_tree, None)
        self._set_ports_used(versioned_tree, set())

    def remove(self, versioned_tree: VersionedTree) -> None:
        self._forget(versioned_tree)
        self._avoided.pop(versioned_tree, None)
        self.frozen.pop(versioned_tree, None)

    def _drop_through(self, versioned_tree: VersionedTree, switch_port: SwitchPort) -> None:
        self._drop(versioned_tree, lambda arc: arc.switch_port == switch_port)
        self._set_ports_used(versioned_tree, self._ports_used[versioned_tree] - {switch_port})

    def _drop(self, versioned_tree: VersionedTree, is_lost: Callable[[Arc], bool]) -> None:
        for arc, outcome in list(self._outcomes[versioned_tree].items()):
            if outcome.detour and any(map(is_lost, outcome.detour.arcs)):
                del self._outcomes[versioned_tree][arc]
                versioned_tree.set_detour(arc.switch_port, None)
        self.replan(versioned_tree)

    def _offer_room(self) -> None:
        self._replan_those_short_of_room()
        self._on_room()

    def _replan_those_short_of_room(self) -> None:
        while self._short_of_room:
            self.replan(self._short_of_room.popitem()[0])

    # Planning

    def _start(self, versioned_tree: VersionedTree) -> None:
        if not versioned_tree.frozen:  # It is planned after its switchover.
            self._jobs[versioned_tree] = self._plan(versioned_tree)
            if not self._working:
                self._work(self._ticks)

    def _work(self, tick: int) -> None:
        if tick != self._ticks:
            return
        self._ticks += 1
        self._working = bool(self._urgent or self._jobs)
        slowly = not self._urgent and (self._clock.now() < self._busy_until or bool(self.frozen))
        churning = slowly and (self._changes >= CHURN_THRESHOLD or bool(self.frozen))
        self._changes = 0
        if self._working:
            self._clock.call_later(BUSY_PAUSE if slowly else PAUSE, partial(self._work, self._ticks))
        for _ in range(1 if churning else DETOURS_AT_A_TIME):
            if jobs := self._urgent or self._jobs:
                versioned_tree = next(iter(jobs))
                try:
                    next(jobs[versioned_tree])
                except StopIteration:
                    jobs.pop(versioned_tree, None)
                    versioned_tree.publish()  # A pending version may have been waiting for its detours.
        self._agents.run_queue()

    def _plan(self, versioned_tree: VersionedTree) -> Iterator[None]:
        channel, outcomes, avoided = (
            versioned_tree.channel,
            self._outcomes[versioned_tree],
            self._avoided.get(versioned_tree, {}),
        )
        if any(len(each.iifs) > 1 for each in versioned_tree.forwarding.values()):
            return  # A detour would double the packets of a switch between two parents. Its move ends soon.
        tree = self._tree(versioned_tree)
        for arc in [arc for arc in outcomes if tree.arc_into.get(arc.peer) != arc]:
            del outcomes[arc]
            versioned_tree.set_detour(arc.switch_port, None)
        for arc in sorted(tree.arc_into.values(), key=outcomes.__contains__):  # Links without a detour first.
            links = {} if arc.switch in self.without_failover else self._agents.tables.leaving
            outcomes[arc] = plan_detour(
                links, partial(self.has_room, versioned_tree), avoided, channel, tree, arc
            )
            versioned_tree.set_detour(arc.switch_port, detour := outcomes[arc].detour)
            self._set_ports_used(
                versioned_tree,
                self._ports_used[versioned_tree].union(
                    each.switch_port for each in (detour.arcs if detour else ())
                ),
            )
            yield
        self._set_ports_used(
            versioned_tree,
            {arc.switch_port for detour in versioned_tree.detours.values() for arc in detour.arcs},
        )
        if any(outcome.short_of_room for outcome in outcomes.values()):
            self._short_of_room[versioned_tree] = None

    def _set_ports_used(self, versioned_tree: VersionedTree, switch_ports: set[SwitchPort]) -> None:
        before = self._ports_used.pop(versioned_tree, set())
        if versioned_tree.channel.rate and before - switch_ports:
            self._clock.call_later(0, self._offer_room)
        for switch_port in before - switch_ports:
            del self._users[switch_port][versioned_tree]
            self._detour_bandwidth[switch_port] -= versioned_tree.channel.rate
        for switch_port in switch_ports - before:
            self._users[switch_port][versioned_tree] = None
            self._detour_bandwidth[switch_port] += versioned_tree.channel.rate
        if switch_ports:
            self._ports_used[versioned_tree] = switch_ports
