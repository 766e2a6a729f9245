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

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Mapping
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from typing import Protocol

from qoscast.controller.event_log import MemberEventLog
from qoscast.controller.model.channel import Channel, MemberEvent, MemberState
from qoscast.controller.model.debouncer import Clock
from qoscast.controller.model.mfib import MfibEntry, Protection, ProtectionLevel, VersionEntry
from qoscast.controller.model.network import SwitchPort
from qoscast.controller.model.tree import Tree
from qoscast.controller.model.units import MS, SECOND
from qoscast.controller.model.walk import Walk, trace, walk
from qoscast.controller.planners.detours import STILL_PLANNING, DetourResult
from qoscast.controller.protection.detour_scheduler import BandwidthView, DetourScheduler
from qoscast.controller.protection.frozen_tree import FrozenTree, LinkState
from qoscast.controller.protection.member_reporter import WANTS_STREAM, MemberReporter, why_cut_off
from qoscast.controller.protection.versioned_tree import VersionedTree
from qoscast.controller.protocols.registry import protocol_for

LONGEST_FREEZE = 3 * SECOND
DRAIN_SLACK = 200 * MS


class SwitchoverState(Enum):
    STEADY = auto()
    REPAIRING = auto()
    REPLACING = auto()
    PLANNING = auto()
    CONFIRMING = auto()


class Trigger(Enum):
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
    SwitchoverState.STEADY: {
        Trigger.FAILURE: SwitchoverState.REPAIRING,
        Trigger.REPLACEMENT: SwitchoverState.REPLACING,
    },
    SwitchoverState.REPAIRING: {
        Trigger.FAILURE: SwitchoverState.REPAIRING,
        Trigger.CONVERGED: SwitchoverState.CONFIRMING,
        Trigger.OVERDUE: SwitchoverState.CONFIRMING,
        Trigger.NO_ROOM: SwitchoverState.STEADY,
    },
    SwitchoverState.REPLACING: {
        Trigger.FAILURE: SwitchoverState.REPAIRING,
        Trigger.CONVERGED: SwitchoverState.PLANNING,
        Trigger.OVERDUE: SwitchoverState.CONFIRMING,
        Trigger.NO_ROOM: SwitchoverState.STEADY,
    },
    SwitchoverState.PLANNING: {
        Trigger.FAILURE: SwitchoverState.REPAIRING,
        Trigger.PLANNING_ENDED: SwitchoverState.CONFIRMING,
        Trigger.OVERDUE: SwitchoverState.CONFIRMING,
        Trigger.NO_ROOM: SwitchoverState.STEADY,
    },
    SwitchoverState.CONFIRMING: {
        Trigger.FAILURE: SwitchoverState.REPAIRING,
        Trigger.CONFIRMED: SwitchoverState.STEADY,
        Trigger.OUTDATED: SwitchoverState.REPAIRING,
        Trigger.NO_ROOM: SwitchoverState.STEADY,
    },
}


class DataPlane(Clock, Protocol):
    """The switches, as far as protection needs them."""

    def install(self, switch: str, channel: str, mfib_entry: MfibEntry) -> None: ...

    def when_installed(self, action: Callable[[], None]) -> None:
        """Calls the action once the switches have applied all that they were sent."""

    def when_answered(self, switch: str, action: Callable[[], None]) -> None:
        """Calls the action once that switch has shown that it is alive, and never if it is not."""

    def when_accepting(self, switch: str, action: Callable[[], None]) -> None:
        """Calls the action once a switch that has refused a rule would take one again."""


class AgentSet(LinkState, BandwidthView, Protocol):
    """The agents, as far as protection needs them."""

    member_events: MemberEventLog

    def is_down(self, switch: str) -> bool: ...

    def is_signalling(self, channel: str) -> bool: ...

    def set_reserved(
        self, switch_port: SwitchPort, channel: Channel, owner: Hashable, reserved: bool
    ) -> None: ...


class Switchover:
    """One channel's state machine. Nothing else freezes a version, changes it or retires it."""

    def __init__(
        self, versioned_tree: VersionedTree, switches: DataPlane, agents: AgentSet, scheduler: DetourScheduler
    ) -> None:
        self.state = SwitchoverState.STEADY
        self.versioned_tree, self.reporter = (
            versioned_tree,
            MemberReporter(versioned_tree.channel, agents.member_events),
        )
        self._channel, self._switches, self._agents, self._scheduler = (
            versioned_tree.channel,
            switches,
            agents,
            scheduler,
        )
        self._transitions = self._deadline = 0
        self._reserved: dict[int, set[tuple[SwitchPort, int]]] = {}
        """For each frozen or draining version: its links, each with the number of the copy on it."""
        # Unless the state is STEADY:
        self._frozen: FrozenTree | None = None
        self._outcomes: Mapping[SwitchPort, DetourResult] | None = None
        """The plans of the frozen version's detours."""
        self._protection: list[Protection] | None = None
        """What the frozen version gives its members, until something fails."""
        self._awaited: set[SwitchPort] = set()
        self._unreported: set[SwitchPort] = set()
        """The members whose news may have changed."""

    @property
    def busy(self) -> bool:
        return bool(self._reserved)

    def tree(self) -> Tree:
        """The agents' tree. While a version is frozen, it is the next one."""
        return trace(
            self._agents.network, self._channel, self.versioned_tree.forwarding, self._agents.links_down
        )

    def levels(self) -> list[Protection]:
        if self._frozen is None:
            return self._scheduler.levels(self.versioned_tree)
        name, claimed = self._channel.name, {each.member: each for each in self._protection or ()}
        reason = STILL_PLANNING if self._channel.protect else "protect is off"
        return [
            claimed.get(member) or Protection(name, member, ProtectionLevel.UNPROTECTED, reason)
            for member in sorted(self._frozen.walk.members)
            if member in self.reporter.reported
        ]

    # What happens to the channel

    def links_failed(self, dead: Collection[SwitchPort]) -> None:
        """Called before the agents hear of it."""
        if self._frozen is not None:
            self.sources_changed()
            self._protection = None
            self._fire(Trigger.FAILURE)
        elif self._channel.protect and self.versioned_tree.uses_any(dead):
            entries = self.versioned_tree.entries()
            frozen = FrozenTree(self._channel, entries, self._agents, self._switches.now())
            frozen.remove_failed_links()
            self._outcomes = self._scheduler.outcomes(self.versioned_tree)
            members = sum(len(each.members) for each in self.versioned_tree.forwarding.values())
            if len(frozen.walk.members) < members:
                self._note_losses(frozen, walk(self._agents.network, self._channel, entries, lambda _: True))
            routes = map(frozen.walk.route, frozen.walk.members)
            # Otherwise a repair disturbs nobody who still has the stream, and is quickest in place.
            if protocol_for(self._channel).rebuilds_tree or any(each and each.on_detour for each in routes):
                self._freeze(frozen, Trigger.FAILURE)

    def sources_changed(self) -> None:
        """Finds out anew whom the frozen version reaches."""
        if (frozen := self._frozen) is not None:
            before = frozen.walk
            frozen.remove_failed_links()
            self._note_losses(frozen, before)
            self._unreported.update(self.reporter.agent_states)
            self.versioned_tree.publish()

    def switch_down(self, switch: str) -> None:
        self.versioned_tree.forget(switch)
        if self._frozen is not None:
            self._frozen.forget(switch)
            self.sources_changed()

    def replace_tree(self) -> None:
        """The agents are about to be given another tree."""
        self._protection, self._outcomes = self.levels(), self._scheduler.outcomes(self.versioned_tree)
        frozen = FrozenTree(self._channel, self.versioned_tree.entries(), self._agents, self._switches.now())
        frozen.remove_failed_links()
        self._freeze(frozen, Trigger.REPLACEMENT)

    def adopt(self, mfib: Mapping[str, MfibEntry], members: Collection[SwitchPort]) -> None:
        """The switches hold these plans from before the controller started."""
        versions: defaultdict[int, dict[str, VersionEntry]] = defaultdict(dict)
        for switch, mfib_entry in mfib.items():
            self.versioned_tree.active = mfib_entry.active
            for version, entry in mfib_entry.entries.items():
                versions[version][switch] = entry
        frozen = FrozenTree(
            self._channel, versions.pop(self.versioned_tree.active), self._agents, self._switches.now()
        )
        for version, entries in versions.items():
            self.versioned_tree.retained[version] = entries
            self._retire_when_drained(version)
        frozen.remove_failed_links()
        reached = frozen.walk.members.keys() & members
        unharmed = len(reached) == len(members) and not any(hop.on_detour for hop in frozen.walk.hops)
        self._freeze(frozen, Trigger.REPLACEMENT if unharmed else Trigger.FAILURE)
        self._awaited, self.reporter.agent_states = reached, {}

    def on_member_event(self, member_event: MemberEvent) -> None:
        """An agent has news of a member."""
        if self._frozen is None:
            self.reporter.report(member_event)
            return
        member = member_event.switch, member_event.port
        self.reporter.agent_states[member] = member_event
        self._unreported.add(member)
        if member_event.late_for:
            self._switches.call_later(member_event.late_for, self._wake)
        if member_event.state not in WANTS_STREAM:
            self._awaited.discard(member)
        elif member_event.state is not MemberState.WAITING or self._frozen.reaches(member):
            self._awaited.add(member)

    def report_routes(self, suspected: Collection[str]) -> None:
        """A switch is no longer doubted."""
        if self._frozen is not None:
            self.reporter.report_routes(
                self.reporter.agent_states, self._frozen.walk, suspected, self._switches.now()
            )

    def make_room(self, switch: str) -> bool:
        """Gives up the older versions, if that switch holds any. Their last packets are lost."""
        kept = self.versioned_tree.retained
        if not any(switch in entries and not entries[switch].is_empty for entries in kept.values()):
            return False
        if self.state is not SwitchoverState.STEADY:
            self._fire(Trigger.NO_ROOM)
        for version in list(kept):
            self._retire(version)
        return True

    def note_refusal(self, switch: str, reason: str) -> None:
        """That switch refuses the tree's rules, which cuts off the members behind it."""
        self.reporter.reasons.update(
            (m, reason) for m, member_event in self.reporter.reported.items() if switch in member_event.path
        )

    def close(self) -> None:
        """The channel is being deleted."""
        self.state, self._frozen = SwitchoverState.STEADY, None
        self._transitions += 1
        for version in list(self._reserved):
            self._retire(version)
        self.versioned_tree.clear()

    def update_frozen_version(self, suspected: Collection[str]) -> None:
        """Called after the agents have acted. A detour through a `doubted` switch is not announced yet."""
        if (frozen := self._frozen) is None:
            return
        now, believed = self._switches.now(), self.reporter.agent_states
        if frozen.extended or any(
            member_event.state in WANTS_STREAM and not frozen.reaches(member)
            for member, member_event in believed.items()
        ):
            if wait := frozen.extend(self.versioned_tree.forwarding, believed, self._has_room, now):
                self._switches.call_later(wait, self._wake)
            self._unreported.update(believed)
            self._reserve(frozen.walk)
        self.versioned_tree.set_frozen(frozen.entries)
        untold, self._unreported = self._unreported, set()
        self.reporter.report_routes(untold, frozen.walk, suspected, now)

    def advance(self) -> None:
        """Called once all changes have been sent to the switches."""
        if self.state in (SwitchoverState.STEADY, SwitchoverState.CONFIRMING):
            return
        if self._switches.now() >= self._deadline:
            self._fire(Trigger.OVERDUE)
        elif self.state is not SwitchoverState.PLANNING:
            if self._has_converged():
                self._fire(Trigger.CONVERGED)
        elif not self._scheduler.is_urgent(self.versioned_tree):
            self._fire(Trigger.PLANNING_ENDED)

    # The machine

    def _fire(self, event: Trigger) -> None:
        self.state = TRANSITIONS[self.state][event]
        self._transitions += 1
        if self.state is SwitchoverState.PLANNING:
            self._scheduler.plan_at_once(self.versioned_tree)
        elif self.state is SwitchoverState.CONFIRMING:
            self._switches.when_installed(
                partial(self._on_confirmation, self._transitions, self.versioned_tree.changes)
            )
            return
        elif self.state is SwitchoverState.STEADY:
            self._switch_over()
        self.versioned_tree.publish()

    def _freeze(self, frozen: FrozenTree, event: Trigger) -> None:
        versioned_tree, told = self.versioned_tree, self.reporter.reported
        self._frozen, self._deadline = frozen, self._switches.now() + LONGEST_FREEZE
        self.reporter.agent_states, self._unreported = dict(told), set(told)
        self._awaited = {
            m for m, each in told.items() if each.state in (MemberState.SERVED, MemberState.CUT_OFF)
        }
        frozen.cut_off.update(member for member, each in told.items() if each.state is MemberState.CUT_OFF)
        versioned_tree.freeze(frozen.entries)
        self._release(
            versioned_tree.pending
        )  # The versions may have wrapped round before that one had drained.
        self._scheduler.forget(versioned_tree)
        self._scheduler.frozen[versioned_tree] = None
        self._reserve(frozen.walk)
        self._switches.call_later(LONGEST_FREEZE, self._wake)
        self._fire(event)

    def _wake(self) -> None:
        if self._frozen is not None:
            self.versioned_tree.publish()
            self._agents.run_queue()

    def _has_converged(self) -> bool:
        # A tree can look whole while a `remove` is still on its way down it.
        if self._agents.is_signalling(self._channel.name) or not self._awaited <= self.tree().members:
            return False
        # While the next version is in a handover, it may be late for members who are in time now.
        assert self._frozen is not None
        now, walked, bound = self._switches.now(), self._frozen.walk, self._channel.delay_bound
        lagging = (
            member for member, each in self.reporter.agent_states.items() if now < each.time + each.late_for
        )
        return not any(route and route.delay <= bound for route in map(walked.route, lagging))

    def _on_confirmation(self, transitions: int, changes: int) -> None:
        if transitions != self._transitions:
            return
        unchanged = changes == self.versioned_tree.changes and self._has_converged()
        self._fire(
            Trigger.CONFIRMED if unchanged or self._switches.now() >= self._deadline else Trigger.OUTDATED
        )
        self._agents.run_queue()

    def _switch_over(self) -> None:
        versioned_tree = self.versioned_tree
        self._retire_when_drained(versioned_tree.active)
        self._frozen = self._outcomes = self._protection = None
        versioned_tree.switch_over()
        del self._scheduler.frozen[versioned_tree]
        self.reporter.report_agent_states(self._switches.now())
        self._scheduler.replan(versioned_tree)

    def _retire_when_drained(self, version: int) -> None:
        entries = self.versioned_tree.retained[version]

        def retire() -> None:
            if self.versioned_tree.retained.get(version) is entries:
                self._retire(version)
                self._agents.run_queue()

        self._switches.call_later(2 * min(self._channel.delay_bound, SECOND) + DRAIN_SLACK, retire)

    def _retire(self, version: int) -> None:
        self.versioned_tree.retire(version)
        self._release(version)

    def _note_losses(self, frozen: FrozenTree, before: Walk) -> None:
        agents, now = self._agents, self._switches.now()
        sources = {
            s.switch
            for s in self._channel.sources
            if (self._channel.name, s.switch_port) not in agents.silent_sources
        }
        for member in before.members:
            route = before.route(member)
            if route is None or frozen.reaches(member):
                continue
            if (
                route.switches[0] in sources
                and all(map(agents.is_up, route.switch_ports))
                and frozen.extended
            ):
                continue  # The extension still reaches it.
            believed = self.reporter.agent_states.get(member) or self.reporter.reported.get(member)
            frozen.note_loss(member, route, believed, now)
            self.reporter.reasons[member] = why_cut_off(
                route, frozen.base_walk, self._outcomes, agents.is_up, agents.is_down
            )
        if frozen is self._frozen:
            self._reserve(frozen.base_walk)

    # The bandwidth of the frozen version stays reserved, whatever the agents release.

    def _has_room(self, switch_port: SwitchPort, copies: int) -> bool:
        """The agents have reserved for one copy. A detour on the same link needs another."""
        reserved = self._reserved[self.versioned_tree.active]
        missing = sum((switch_port, copy) not in reserved for copy in range(2, copies + 1))
        return missing * self._channel.rate <= self._agents.free_bandwidth(switch_port)

    def _reserve(self, walked: Walk) -> None:
        version = self.versioned_tree.active
        reserved = self._reserved.setdefault(version, set())
        for switch_port, copies in walked.copies().items():
            for copy in range(1, copies + 1):
                if (switch_port, copy) not in reserved:
                    reserved.add((switch_port, copy))
                    self._agents.set_reserved(switch_port, self._copy(copy), version, reserved=True)

    def _release(self, version: int) -> None:
        for switch_port, copy in sorted(self._reserved.pop(version, ())):
            self._agents.set_reserved(switch_port, self._copy(copy), version, reserved=False)

    def _copy(self, number: int) -> Channel:
        """A channel pays for a link once, so each further copy goes under another name."""
        channel = self._channel
        return channel if number == 1 else replace(channel, name=f"{channel.name} (copy {number})")
