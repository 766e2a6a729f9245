"""Keeps each channel's detours up to date.

They are planned in small steps, one channel after another, once a tree is quiet, so they never hold up a
join. They use only bandwidth that nobody has reserved, and give way when someone does.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol

from controller.model.network import Arc, Endpoint, Link, Network
from controller.model.plan import Cover, Protection
from controller.model.settling import Clock, Settling
from controller.model.tree import Tree, trace
from controller.model.units import MS
from controller.planners.detours import Outcome, plan_detour, protection_of
from controller.protection.guard import Guard
from controller.station.tables import RoutingTables

QUIET, LONGEST_WAIT = 100 * MS, 1000 * MS
DETOURS_AT_A_TIME, PAUSE = 3, 1 * MS
BUSY_PAUSE = 30 * MS
"""While any other tree is changing or frozen."""
HECTIC = 12
"""With so many changes during a pause, or a frozen tree, the next step is a single detour."""


class Agents(Protocol):
    """The agents, as far as the planning of detours needs them."""

    network: Network
    tables: RoutingTables

    @property
    def links_down(self) -> set[Link]: ...

    def free(self, end: Endpoint) -> int: ...

    def run_queue(self) -> None: ...


class Standby:
    """Plans all channels' detours, and keeps count of the bandwidth that they would need."""

    def __init__(self, clock: Clock, agents: Agents, on_room: Callable[[], None]) -> None:
        self.without_failover: set[str] = set()
        """Switches that have no fast-failover groups, so that no detour can start there."""
        self.frozen: dict[Guard, None] = {}
        """The channels in a switchover. Planning gives way to them."""
        self._clock, self._agents, self._on_room = clock, agents, on_room
        self._avoided: dict[Guard, dict[str, str]] = {}
        """The switches that have no room for a channel's detours, each with the reason."""
        self._outcomes: defaultdict[Guard, dict[Arc, Outcome]] = defaultdict(dict)
        self._due = Settling(clock, self._start, QUIET, LONGEST_WAIT)
        self._jobs: dict[Guard, Iterator[None]] = {}
        self._urgent: dict[Guard, Iterator[None]] = {}
        self._ticks = 0
        self._working = False
        self._busy_until = self._changes = 0
        self._users: defaultdict[Endpoint, dict[Guard, None]] = defaultdict(dict)
        self._ends: defaultdict[Guard, set[Endpoint]] = defaultdict(set)
        self._counted_on: Counter[Endpoint] = Counter()
        """One failure at a time is assumed, so a channel's detours share a link's bandwidth."""
        self._short_of_room: dict[Guard, None] = {}

    @property
    def busy(self) -> bool:
        return bool(self._due or self._jobs or self._urgent)

    def has_room(self, guard: Guard, arc: Arc) -> bool:
        """Beside the reservations, and the detours of other channels."""
        if not (rate := guard.channel.rate):
            return True
        own = rate if (end := arc.end) in self._ends.get(guard, ()) else 0
        return rate + self._counted_on.get(end, 0) - own <= self._agents.free(end)

    def outcomes(self, guard: Guard) -> dict[Endpoint, Outcome]:
        """What has been planned for each branch."""
        return {arc.end: outcome for arc, outcome in self._outcomes.get(guard, {}).items()}

    def protection(self, guard: Guard) -> list[Protection]:
        channel, tree = guard.channel, self._tree(guard)
        if not channel.protect:
            return [
                Protection(channel.name, m, Cover.UNPROTECTED, "protect is off") for m in sorted(tree.members)
            ]
        planned = self._outcomes.get(guard, {})
        outcomes = {arc: each for arc, each in planned.items() if self._is_installed(guard, arc, each)}
        moving = {switch for switch, own in guard.forwarding.items() if len(own.inputs) > 1}
        return [protection_of(channel, tree, outcomes, moving, member) for member in sorted(tree.members)]

    def _is_installed(self, guard: Guard, arc: Arc, outcome: Outcome) -> bool:
        switches = [each.peer for each in outcome.detour.arcs] if outcome.detour else []
        return not any(map(guard.holds_back, [arc.switch, *switches]))

    def _tree(self, guard: Guard) -> Tree:
        return trace(self._agents.network, guard.channel, guard.forwarding, self._agents.links_down)

    # What calls for new detours

    def tree_changed(self, guard: Guard) -> None:
        self._busy_until = self._clock.now() + BUSY_PAUSE
        self._changes += 1
        self.replan(guard)

    def links_lost(self, dead: set[Endpoint]) -> None:
        """A broken detour's rules do no harm, so they stay until the new ones come, after the repairs."""
        for end in sorted(dead):
            for guard in list(self._users.get(end, ())):
                self._drop_through(guard, end)
        for guard in [*self._jobs, *self._urgent]:
            self.replan(guard)

    def bandwidth_changed(self, end: Endpoint) -> None:
        while self._counted_on.get(end, 0) > self._agents.free(end):
            latest = next(each for each in reversed(self._users[end]) if each.channel.rate)
            self._drop_through(latest, end)
            latest.publish()
        self._invite_those_short_of_room()

    def replan(self, guard: Guard) -> None:
        if guard.channel.protect and (guard.forwarding or self._outcomes.get(guard)):
            if self._urgent.pop(guard, None):
                guard.publish()  # Its switchover must not wait any longer.
            for waiting in self._short_of_room, self._jobs:
                waiting.pop(guard, None)
            self._due.changed(guard)

    def plan_at_once(self, guard: Guard) -> None:
        """Plans for a next version that waits for its detours. Any change to the tree stops that."""
        if guard.channel.protect:
            self._due.forget(guard)
            self._urgent[guard] = self._plan(guard)
            self._clock.call_later(0, partial(self._work, self._ticks))

    def avoid(self, guard: Guard, switch: str, reason: str) -> None:
        """Takes the channel's detours off that switch, and plans them without it."""
        self._avoided.setdefault(guard, {})[switch] = reason
        self._drop(guard, lambda arc: switch in (arc.switch, arc.peer))
        guard.publish()

    def stop_avoiding(self, guard: Guard, switch: str) -> None:
        if self._avoided.get(guard, {}).pop(switch, None):
            self.replan(guard)

    def is_hurrying(self, guard: Guard) -> bool:
        return guard in self._urgent

    def forget(self, guard: Guard) -> None:
        self._due.forget(guard)
        for known in self._outcomes, self._jobs, self._urgent, self._short_of_room:
            known.pop(guard, None)
        self._count_on(guard, set())

    def remove(self, guard: Guard) -> None:
        self.forget(guard)
        self._avoided.pop(guard, None)
        self.frozen.pop(guard, None)

    def _drop_through(self, guard: Guard, end: Endpoint) -> None:
        self._drop(guard, lambda arc: arc.end == end)
        self._count_on(guard, self._ends[guard] - {end})

    def _drop(self, guard: Guard, is_lost: Callable[[Arc], bool]) -> None:
        for arc, outcome in list(self._outcomes[guard].items()):
            if outcome.detour and any(map(is_lost, outcome.detour.arcs)):
                del self._outcomes[guard][arc]
                guard.set_detour(arc.end, None)
        self.replan(guard)

    def _offer_room(self) -> None:
        self._invite_those_short_of_room()
        self._on_room()

    def _invite_those_short_of_room(self) -> None:
        while self._short_of_room:
            self.replan(self._short_of_room.popitem()[0])

    # Planning

    def _start(self, guard: Guard) -> None:
        if not guard.frozen:  # It is planned again when it thaws.
            self._jobs[guard] = self._plan(guard)
            if not self._working:
                self._work(self._ticks)

    def _work(self, tick: int) -> None:
        if tick != self._ticks:
            return
        self._ticks += 1
        self._working = bool(self._urgent or self._jobs)
        slowly = not self._urgent and (self._clock.now() < self._busy_until or bool(self.frozen))
        hectic = slowly and (self._changes >= HECTIC or bool(self.frozen))
        self._changes = 0
        if self._working:
            self._clock.call_later(BUSY_PAUSE if slowly else PAUSE, partial(self._work, self._ticks))
        for _ in range(1 if hectic else DETOURS_AT_A_TIME):
            if jobs := self._urgent or self._jobs:
                guard = next(iter(jobs))
                try:
                    next(jobs[guard])
                except StopIteration:
                    jobs.pop(guard, None)
                    guard.publish()  # Its detours; and a next version may have been waiting for them.
        self._agents.run_queue()

    def _plan(self, guard: Guard) -> Iterator[None]:
        channel, outcomes, avoided = guard.channel, self._outcomes[guard], self._avoided.get(guard, {})
        if any(len(each.inputs) > 1 for each in guard.forwarding.values()):
            return  # A detour would double the packets of a switch between two parents. Its move ends soon.
        tree = self._tree(guard)
        for arc in [arc for arc in outcomes if tree.arc_into.get(arc.peer) != arc]:
            del outcomes[arc]
            guard.set_detour(arc.end, None)
        for arc in sorted(tree.arc_into.values(), key=outcomes.__contains__):  # Links without a detour first.
            links = {} if arc.switch in self.without_failover else self._agents.tables.leaving
            outcomes[arc] = plan_detour(links, partial(self.has_room, guard), avoided, channel, tree, arc)
            guard.set_detour(arc.end, detour := outcomes[arc].detour)
            self._count_on(
                guard, self._ends[guard].union(each.end for each in (detour.arcs if detour else ()))
            )
            yield
        self._count_on(guard, {arc.end for detour in guard.detours.values() for arc in detour.arcs})
        if any(outcome.short_of_room for outcome in outcomes.values()):
            self._short_of_room[guard] = None

    def _count_on(self, guard: Guard, ends: set[Endpoint]) -> None:
        before = self._ends.pop(guard, set())
        if guard.channel.rate and before - ends:
            self._clock.call_later(0, self._offer_room)
        for end in before - ends:
            del self._users[end][guard]
            self._counted_on[end] -= guard.channel.rate
        for end in ends - before:
            self._users[end][guard] = None
            self._counted_on[end] += guard.channel.rate
        if ends:
            self._ends[guard] = ends
