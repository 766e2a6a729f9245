"""Keeps each channel's detours up to date.

They are planned in small steps, one channel after another, once a tree is quiet, so they never hold up a
join. They use only bandwidth that nobody has reserved, and give way when someone does.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol

from controller.model.network import Arc, Endpoint
from controller.model.plan import Cover, Protection
from controller.model.settling import Clock, Settling
from controller.model.tree import Tree
from controller.model.units import MS
from controller.planners.detours import Outcome, plan_detour, protection_of
from controller.planners.paths import Leaving
from controller.protection.guard import Guard

QUIET, LONGEST_WAIT = 100 * MS, 1000 * MS
DETOURS_AT_A_TIME, PAUSE = 3, 1 * MS
BUSY_PAUSE = 30 * MS
"""While any other tree is changing or frozen."""
HECTIC = 12
"""With so many changes during a pause, or a frozen tree, the next step is a single detour."""


class Surroundings(Clock, Protocol):
    without_failover: set[str]
    on_room: Callable[[], None]

    @property
    def any_frozen(self) -> bool: ...

    def tree(self, name: str) -> Tree: ...

    def arcs_up(self) -> Leaving: ...

    def free(self, end: Endpoint) -> int: ...

    def review(self) -> None: ...


class Standby:
    def __init__(self, around: Surroundings) -> None:
        self._around = around
        self._outcomes: defaultdict[Guard, dict[Arc, Outcome]] = defaultdict(dict)
        self._due = Settling(around, self._start, QUIET, LONGEST_WAIT)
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
        return rate + self._counted_on.get(end, 0) - own <= self._around.free(end)

    def protection(self, guard: Guard) -> list[Protection]:
        channel = guard.channel
        tree, planned = self._around.tree(channel.name), self._outcomes.get(guard, {})
        outcomes = {arc: each for arc, each in planned.items() if not guard.holds_back(arc.switch)}
        return [
            protection_of(channel, tree, outcomes, member)
            if channel.protect
            else Protection(channel.name, member, Cover.UNPROTECTED, "protect is off")
            for member in sorted(tree.members)
        ]

    # What calls for new detours

    def tree_changed(self, guard: Guard) -> None:
        self._busy_until = self._around.now() + BUSY_PAUSE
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
        while self._counted_on.get(end, 0) > self._around.free(end):
            latest = next(each for each in reversed(self._users[end]) if each.channel.rate)
            self._drop_through(latest, end)
            latest.publish()
        self._invite_those_short_of_room()

    def replan(self, guard: Guard) -> None:
        if guard.channel.protect and (guard.forwarding or self._outcomes.get(guard)):
            for waiting in self._short_of_room, self._jobs, self._urgent:
                waiting.pop(guard, None)
            self._due.changed(guard)

    def plan_at_once(self, guard: Guard) -> None:
        """For a next version that waits for its detours. Any change ends the hurry."""
        self._due.forget(guard)
        self._urgent[guard] = self._plan(guard)
        self._work(self._ticks)

    def is_hurrying(self, guard: Guard) -> bool:
        return guard in self._urgent

    def forget(self, guard: Guard) -> None:
        self._due.forget(guard)
        for known in self._outcomes, self._jobs, self._urgent, self._short_of_room:
            known.pop(guard, None)
        self._count_on(guard, set())

    def _drop_through(self, guard: Guard, end: Endpoint) -> None:
        for arc, outcome in list(self._outcomes[guard].items()):
            if outcome.detour and any(each.end == end for each in outcome.detour.arcs):
                del self._outcomes[guard][arc]
                guard.set_detour(arc.end, None)
        self._count_on(guard, self._ends[guard] - {end})
        self.replan(guard)

    def _offer_room(self) -> None:
        self._invite_those_short_of_room()
        self._around.on_room()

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
        slowly = not self._urgent and (self._around.now() < self._busy_until or self._around.any_frozen)
        hectic = slowly and (self._changes >= HECTIC or self._around.any_frozen)
        self._changes = 0
        if self._working:
            self._around.call_later(BUSY_PAUSE if slowly else PAUSE, partial(self._work, self._ticks))
        for _ in range(1 if hectic else DETOURS_AT_A_TIME):
            if jobs := self._urgent or self._jobs:
                guard = next(iter(jobs))
                try:
                    next(jobs[guard])
                except StopIteration:
                    jobs.pop(guard, None)
                    guard.publish()  # Its detours; and a next version may have been waiting for them.
        self._around.review()

    def _plan(self, guard: Guard) -> Iterator[None]:
        around, channel, outcomes = self._around, guard.channel, self._outcomes[guard]
        if any(len(each.inputs) > 1 for each in guard.forwarding.values()):
            return  # A detour would double the packets of a switch between two parents. Its move ends soon.
        tree = around.tree(channel.name)
        for arc in [arc for arc in outcomes if tree.arc_into.get(arc.peer) != arc]:
            del outcomes[arc]
            guard.set_detour(arc.end, None)
        for arc in sorted(tree.arc_into.values(), key=outcomes.__contains__):  # Links without a detour first.
            links = {} if arc.switch in around.without_failover else around.arcs_up()
            outcomes[arc] = plan_detour(links, partial(self.has_room, guard), channel, tree, arc)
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
            self._around.call_later(0, self._offer_room)
        for end in before - ends:
            del self._users[end][guard]
            self._counted_on[end] -= guard.channel.rate
        for end in ends - before:
            self._users[end][guard] = None
            self._counted_on[end] += guard.channel.rate
        if ends:
            self._ends[guard] = ends
