"""How a channel moves from one version of its tree to the next, without losing or repeating a packet.

A packet is marked with a version at its source, and follows only that version. So the version in use can be
frozen while the agents build the next one beside it, and the sources can then change between two packets.

    STEADY      There is one version, and the agents' changes go straight to the switches.
    REPAIRING   The version in use is frozen, and the agents work on the next. It ends when they have
                converged: their tree reaches every member that is waited for, and no message is under way.
    REPLACING   The same, but nothing has failed: the optimizer has a better tree, or the controller has
                restarted. There is no hurry, so the next version gets its detours before it is used.
    PLANNING    Those detours are being planned.
    CONFIRMING  The switches have been sent barriers. When all have answered, the sources change version.

`TRANSITIONS` lists every way between these states. After a switchover, the old version keeps its rules and
its bandwidth until its last packets have arrived.
"""

from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from typing import Protocol

from controller.model.channel import Channel, Notice, Standing
from controller.model.network import Endpoint
from controller.model.notices import NoticeLog
from controller.model.plan import Cover, Entry, Plan, Protection
from controller.model.settling import Clock
from controller.model.tree import Tree, trace
from controller.model.units import MS, SECOND
from controller.model.walk import Walk, walk
from controller.planners.detours import STILL_PLANNING, Outcome
from controller.protection.frozen_tree import FrozenTree, LinkState
from controller.protection.guard import Guard
from controller.protection.member_news import WANTS_STREAM, MemberNews, why_cut_off
from controller.protection.standby import Agents as DetourAgents
from controller.protection.standby import Standby
from controller.protocols.registry import protocol_for

LONGEST_FREEZE = 3 * SECOND
DRAIN_SLACK = 200 * MS


class State(Enum):
    STEADY = auto()
    REPAIRING = auto()
    REPLACING = auto()
    PLANNING = auto()
    CONFIRMING = auto()


class Event(Enum):
    FAILURE = auto()
    """In STEADY, only a failure after which the version in use is worth keeping."""
    REPLACEMENT = auto()
    CONVERGED = auto()
    PLANNING_ENDED = auto()
    OVERDUE = auto()
    """The version in use has been frozen for LONGEST_FREEZE."""
    CONFIRMED = auto()
    OUTDATED = auto()
    """The switches have answered, but the next version has changed since they were asked."""
    NO_ROOM = auto()
    """A switch cannot hold the rules of both versions."""


TRANSITIONS = {
    State.STEADY: {Event.FAILURE: State.REPAIRING, Event.REPLACEMENT: State.REPLACING},
    State.REPAIRING: {
        Event.FAILURE: State.REPAIRING,
        Event.CONVERGED: State.CONFIRMING,
        Event.OVERDUE: State.CONFIRMING,
        Event.NO_ROOM: State.STEADY,
    },
    State.REPLACING: {
        Event.FAILURE: State.REPAIRING,
        Event.CONVERGED: State.PLANNING,
        Event.OVERDUE: State.CONFIRMING,
        Event.NO_ROOM: State.STEADY,
    },
    State.PLANNING: {
        Event.FAILURE: State.REPAIRING,
        Event.PLANNING_ENDED: State.CONFIRMING,
        Event.OVERDUE: State.CONFIRMING,
        Event.NO_ROOM: State.STEADY,
    },
    State.CONFIRMING: {
        Event.FAILURE: State.REPAIRING,
        Event.CONFIRMED: State.STEADY,
        Event.OUTDATED: State.REPAIRING,
        Event.NO_ROOM: State.STEADY,
    },
}


class Switches(Clock, Protocol):
    """The switches, as far as protection needs them."""

    def install(self, switch: str, channel: str, plan: Plan) -> None: ...

    def when_installed(self, action: Callable[[], None]) -> None:
        """Calls the action once the switches have applied all that they were sent."""

    def when_answered(self, switch: str, action: Callable[[], None]) -> None:
        """Calls the action once that switch has shown that it is alive, and never if it is not."""

    def when_accepting(self, switch: str, action: Callable[[], None]) -> None:
        """Calls the action once a switch that has refused a rule would take one again."""


class Agents(LinkState, DetourAgents, Protocol):
    """The agents, as far as protection needs them."""

    notices: NoticeLog

    def is_down(self, switch: str) -> bool: ...

    def is_signalling(self, channel: str) -> bool: ...

    def pin(self, end: Endpoint, channel: Channel, holder: Hashable, held: bool) -> None: ...


class Switchover:
    """One channel's state machine. Nothing else freezes a version, changes it or retires it."""

    def __init__(self, guard: Guard, switches: Switches, agents: Agents, standby: Standby) -> None:
        self.state = State.STEADY
        self.guard, self.news = guard, MemberNews(guard.channel, agents.notices)
        self._channel, self._switches, self._agents, self._standby = guard.channel, switches, agents, standby
        self._transitions = self._deadline = 0
        self._reserved: dict[int, set[tuple[Endpoint, int]]] = {}
        """For each frozen or draining version: its links, each with the number of the copy on it."""
        # Unless the state is STEADY:
        self._frozen: FrozenTree | None = None
        self._outcomes: Mapping[Endpoint, Outcome] | None = None
        """The plans of the frozen version's detours."""
        self._protection: list[Protection] | None = None
        """What the frozen version gives its members, until something fails."""
        self._awaited: set[Endpoint] = set()
        self._untold: set[Endpoint] = set()
        """The members whose news may have changed."""

    @property
    def busy(self) -> bool:
        return bool(self._reserved)

    def tree(self) -> Tree:
        """The agents' tree. While a version is frozen, it is the next one."""
        return trace(self._agents.network, self._channel, self.guard.forwarding, self._agents.links_down)

    def protection(self) -> list[Protection]:
        if self._frozen is None:
            return self._standby.protection(self.guard)
        name, claimed = self._channel.name, {each.member: each for each in self._protection or ()}
        reason = STILL_PLANNING if self._channel.protect else "protect is off"
        return [
            claimed.get(member) or Protection(name, member, Cover.UNPROTECTED, reason)
            for member in sorted(self._frozen.walk.members)
            if member in self.news.told
        ]

    # What happens to the channel

    def links_failed(self, dead: Collection[Endpoint]) -> None:
        """Called before the agents hear of it."""
        if self._frozen is not None:
            self.sources_changed()
            self._protection = None
            self._fire(Event.FAILURE)
        elif self._channel.protect and self.guard.uses_any(dead):
            entries = self.guard.entries()
            frozen = FrozenTree(self._channel, entries, self._agents, self._switches.now())
            frozen.remove_failed_links()
            self._outcomes = self._standby.outcomes(self.guard)
            members = sum(len(each.members) for each in self.guard.forwarding.values())
            if len(frozen.walk.members) < members:
                self._note_losses(frozen, walk(self._agents.network, self._channel, entries, lambda _: True))
            routes = map(frozen.walk.route, frozen.walk.members)
            # Otherwise a repair disturbs nobody who still has the stream, and is quickest in place.
            if protocol_for(self._channel).rebuilds_tree or any(each and each.on_detour for each in routes):
                self._freeze(frozen, Event.FAILURE)

    def sources_changed(self) -> None:
        """Finds out anew whom the frozen version reaches."""
        if (frozen := self._frozen) is not None:
            before = frozen.walk
            frozen.remove_failed_links()
            self._note_losses(frozen, before)
            self._untold.update(self.news.believed)
            self.guard.publish()

    def switch_down(self, switch: str) -> None:
        self.guard.forget(switch)
        if self._frozen is not None:
            self._frozen.forget(switch)
            self.sources_changed()

    def replace_tree(self) -> None:
        """The agents are about to be given another tree."""
        self._protection, self._outcomes = self.protection(), self._standby.outcomes(self.guard)
        frozen = FrozenTree(self._channel, self.guard.entries(), self._agents, self._switches.now())
        frozen.remove_failed_links()
        self._freeze(frozen, Event.REPLACEMENT)

    def adopt(self, version: int, entries: Mapping[str, Entry], members: Collection[Endpoint]) -> None:
        """The switches hold this version from before the controller started."""
        self.guard.active = version
        frozen = FrozenTree(self._channel, entries, self._agents, self._switches.now())
        frozen.remove_failed_links()
        reached = frozen.walk.members.keys() & members
        unharmed = len(reached) == len(members) and not any(hop.on_detour for hop in frozen.walk.hops)
        self._freeze(frozen, Event.REPLACEMENT if unharmed else Event.FAILURE)
        self._awaited, self.news.believed = reached, {}

    def hear(self, notice: Notice) -> None:
        """An agent has news of a member."""
        if self._frozen is None:
            self.news.tell(notice)
            return
        member = notice.switch, notice.port
        self.news.believed[member] = notice
        self._untold.add(member)
        if notice.standing not in WANTS_STREAM:
            self._awaited.discard(member)
        elif notice.standing is not Standing.WAITING:
            self._awaited.add(member)

    def retell(self, doubted: Collection[str]) -> None:
        """A switch is no longer doubted."""
        if self._frozen is not None:
            self.news.tell_routes(self.news.believed, self._frozen.walk, doubted, self._switches.now())

    def make_room(self, switch: str) -> bool:
        """Gives up the older versions, if that switch holds any. Their last packets are lost."""
        kept = self.guard.kept
        if not any(switch in entries and not entries[switch].is_empty for entries in kept.values()):
            return False
        if self.state is not State.STEADY:
            self._fire(Event.NO_ROOM)
        for version in list(kept):
            self._retire(version)
        return True

    def note_refusal(self, switch: str, reason: str) -> None:
        """That switch refuses the tree's rules, which cuts off the members behind it."""
        self.news.reasons.update((m, reason) for m, notice in self.news.told.items() if switch in notice.path)

    def close(self) -> None:
        """The channel is being deleted."""
        self.state, self._frozen = State.STEADY, None
        self._transitions += 1
        for version in list(self._reserved):
            self._retire(version)
        self.guard.clear()

    def update_frozen_version(self, doubted: Collection[str]) -> None:
        """Called after the agents have acted. A detour through a `doubted` switch is not announced yet."""
        if (frozen := self._frozen) is None:
            return
        now, believed = self._switches.now(), self.news.believed
        if frozen.extended or any(
            notice.standing in WANTS_STREAM and not frozen.reaches(member)
            for member, notice in believed.items()
        ):
            if wait := frozen.extend(self.guard.forwarding, self.tree(), self._has_room, now):
                self._switches.call_later(wait, self._wake)
            self._untold.update(believed)
            self._reserve(frozen.walk)
        self.guard.set_frozen(frozen.entries)
        untold, self._untold = self._untold, set()
        self.news.tell_routes(untold, frozen.walk, doubted, now)

    def advance(self) -> None:
        """Called once all changes have been sent to the switches."""
        if self.state in (State.STEADY, State.CONFIRMING):
            return
        if self._switches.now() >= self._deadline:
            self._fire(Event.OVERDUE)
        elif self.state is not State.PLANNING:
            if self._has_converged():
                self._fire(Event.CONVERGED)
        elif not self._standby.is_hurrying(self.guard):
            self._fire(Event.PLANNING_ENDED)

    # The machine

    def _fire(self, event: Event) -> None:
        self.state = TRANSITIONS[self.state][event]
        self._transitions += 1
        if self.state is State.PLANNING:
            self._standby.plan_at_once(self.guard)
        elif self.state is State.CONFIRMING:
            self._switches.when_installed(
                partial(self._on_confirmation, self._transitions, self.guard.changes)
            )
            return
        elif self.state is State.STEADY:
            self._switch_over()
        self.guard.publish()

    def _freeze(self, frozen: FrozenTree, event: Event) -> None:
        guard, told = self.guard, self.news.told
        self._frozen, self._deadline = frozen, self._switches.now() + LONGEST_FREEZE
        self.news.believed, self._untold = dict(told), set(told)
        self._awaited = {
            m for m, each in told.items() if each.standing in (Standing.SERVED, Standing.CUT_OFF)
        }
        frozen.cut_off.update(member for member, each in told.items() if each.standing is Standing.CUT_OFF)
        guard.freeze(frozen.entries)
        self._release(guard.working)  # The versions may have wrapped round before that one had drained.
        self._standby.forget(guard)
        self._standby.frozen[guard] = None
        self._reserve(frozen.walk)
        self._switches.call_later(LONGEST_FREEZE, self._wake)
        self._fire(event)

    def _wake(self) -> None:
        if self._frozen is not None:
            self.guard.publish()
            self._agents.run_queue()

    def _has_converged(self) -> bool:
        """A tree can look whole while a `remove` is still on its way down it."""
        return not self._agents.is_signalling(self._channel.name) and self._awaited <= self.tree().members

    def _on_confirmation(self, transitions: int, changes: int) -> None:
        if transitions != self._transitions:
            return
        unchanged = changes == self.guard.changes and self._has_converged()
        self._fire(Event.CONFIRMED if unchanged or self._switches.now() >= self._deadline else Event.OUTDATED)
        self._agents.run_queue()

    def _switch_over(self) -> None:
        guard, version = self.guard, self.guard.active
        entries = guard.kept[version]
        self._frozen = self._outcomes = self._protection = None
        guard.thaw()
        del self._standby.frozen[guard]
        self.news.tell_beliefs(self._switches.now())
        self._standby.replan(guard)

        def retire() -> None:
            if guard.kept.get(version) is entries:
                self._retire(version)
                self._agents.run_queue()

        self._switches.call_later(2 * min(self._channel.delay_bound, SECOND) + DRAIN_SLACK, retire)

    def _retire(self, version: int) -> None:
        self.guard.retire(version)
        self._release(version)

    def _note_losses(self, frozen: FrozenTree, before: Walk) -> None:
        agents, now = self._agents, self._switches.now()
        sources = {
            s.switch for s in self._channel.sources if (self._channel.name, s.end) not in agents.silent
        }
        for member in before.members:
            route = before.route(member)
            if route is None or frozen.reaches(member):
                continue
            if route.switches[0] in sources and all(map(agents.is_up, route.ends)) and frozen.extended:
                continue  # The extension still reaches it.
            believed = self.news.believed.get(member) or self.news.told.get(member)
            rerouted = believed is None or route.on_detour or believed.path != route.switches
            frozen.note_loss(member, route, rerouted, now)
            self.news.reasons[member] = why_cut_off(
                route, frozen.base_walk, self._outcomes, agents.is_up, agents.is_down
            )
        if frozen is self._frozen:
            self._reserve(frozen.base_walk)

    # The bandwidth of the frozen version stays reserved, whatever the agents release.

    def _has_room(self, end: Endpoint, copies: int) -> bool:
        """The agents have reserved for one copy. A detour on the same link needs another."""
        reserved = self._reserved[self.guard.active]
        missing = sum((end, copy) not in reserved for copy in range(2, copies + 1))
        return missing * self._channel.rate <= self._agents.free(end)

    def _reserve(self, walked: Walk) -> None:
        version = self.guard.active
        reserved = self._reserved.setdefault(version, set())
        for end, copies in walked.copies().items():
            for copy in range(1, copies + 1):
                if (end, copy) not in reserved:
                    reserved.add((end, copy))
                    self._agents.pin(end, self._copy(copy), version, held=True)

    def _release(self, version: int) -> None:
        for end, copy in sorted(self._reserved.pop(version, ())):
            self._agents.pin(end, self._copy(copy), version, held=False)

    def _copy(self, number: int) -> Channel:
        """A channel pays for a link once, so each further copy goes under another name."""
        channel = self._channel
        return channel if number == 1 else replace(channel, name=f"{channel.name} (copy {number})")
