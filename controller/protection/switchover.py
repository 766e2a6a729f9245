"""How a channel moves from one version of its tree to the next, without losing or repeating a packet.

A packet is marked with a version at its source, and follows only that version. So the version in use can be
frozen while the agents build the next one beside it, and the sources can then change between two packets.

    STEADY      There is one version, and the agents' changes go straight to the switches.
    REPAIRING   The version in use is frozen, and the agents work on the next. It ends when they have
                converged: their tree reaches every member that is waited for, and no message is under way.
    REPLACING   The same, but nothing has failed: the optimizer has a better tree, the channel's settings have
                changed, or the controller has restarted. There is no hurry, so the next version gets its
                detours and its second tree before it is used.
    PLANNING    Those are being planned.
    CONFIRMING  The switches have been sent barriers. When all have answered, the sources change version.

`TRANSITIONS` lists every way between these states. After a switchover, the old version keeps its rules and
its bandwidth until its last packets have arrived.
"""

from collections.abc import Collection, Mapping
from enum import Enum, auto
from functools import partial
from typing import Protocol

from qoscast.controller.event_log import MemberEventLog
from qoscast.controller.model.channel import Channel, MemberEvent, MemberState
from qoscast.controller.model.mfib import MfibEntry, Protection, ProtectionLevel
from qoscast.controller.model.network import SwitchPort
from qoscast.controller.model.tree import Tree
from qoscast.controller.model.units import MS, SECOND
from qoscast.controller.model.walk import Walk, trace, walk
from qoscast.controller.planners.detours import STILL_PLANNING, DetourResult
from qoscast.controller.protection.detour_scheduler import BandwidthView, DetourScheduler
from qoscast.controller.protection.frozen_tree import FrozenTree, LinkState
from qoscast.controller.protection.member_reporter import WANTS_STREAM, MemberReporter, why_cut_off
from qoscast.controller.protection.reservations import VersionReservation
from qoscast.controller.protection.versioned_tree import VersionedTree
from qoscast.controller.protocols.registry import protocol_for
from qoscast.controller.runtime import Runtime

LONGEST_FREEZE = 3 * SECOND
DRAIN_SLACK = 200 * MS


class SwitchoverState(Enum):
    """The states that the top of this file explains."""

    STEADY = auto()
    REPAIRING = auto()
    REPLACING = auto()
    PLANNING = auto()
    CONFIRMING = auto()


class Trigger(Enum):
    """What makes a switchover change its state."""

    FAILURE = auto()
    """In STEADY, only a failure after which the version in use is worth keeping."""
    REPLACEMENT = auto()
    """The agents are given another tree. Outside STEADY it takes the place of the next version."""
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
        Trigger.REPLACEMENT: SwitchoverState.REPAIRING,
        Trigger.FAILURE: SwitchoverState.REPAIRING,
        Trigger.CONVERGED: SwitchoverState.CONFIRMING,
        Trigger.OVERDUE: SwitchoverState.CONFIRMING,
        Trigger.NO_ROOM: SwitchoverState.STEADY,
    },
    SwitchoverState.REPLACING: {
        Trigger.REPLACEMENT: SwitchoverState.REPLACING,
        Trigger.FAILURE: SwitchoverState.REPAIRING,
        Trigger.CONVERGED: SwitchoverState.PLANNING,
        Trigger.OVERDUE: SwitchoverState.CONFIRMING,
        Trigger.NO_ROOM: SwitchoverState.STEADY,
    },
    SwitchoverState.PLANNING: {
        Trigger.REPLACEMENT: SwitchoverState.REPLACING,
        Trigger.FAILURE: SwitchoverState.REPAIRING,
        Trigger.PLANNING_ENDED: SwitchoverState.CONFIRMING,
        Trigger.OVERDUE: SwitchoverState.CONFIRMING,
        Trigger.NO_ROOM: SwitchoverState.STEADY,
    },
    SwitchoverState.CONFIRMING: {
        Trigger.REPLACEMENT: SwitchoverState.REPLACING,
        Trigger.FAILURE: SwitchoverState.REPAIRING,
        Trigger.CONFIRMED: SwitchoverState.STEADY,
        Trigger.OUTDATED: SwitchoverState.REPAIRING,
        Trigger.NO_ROOM: SwitchoverState.STEADY,
    },
}


class ControlPlaneView(LinkState, BandwidthView, Protocol):
    """What protection needs of `ControlPlane`."""

    member_events: MemberEventLog

    def is_down(self, switch: str) -> bool: ...

    def is_signalling(self, channel: str) -> bool: ...


class Switchover:
    """One channel's state machine. Nothing else freezes a version, changes it or retires it.

    `ProtectionManager` calls the public methods. They fire triggers, and `_fire` does what the new state
    needs.
    """

    def __init__(
        self,
        versioned_tree: VersionedTree,
        runtime: Runtime,
        control_plane: ControlPlaneView,
        scheduler: DetourScheduler,
    ) -> None:
        self.state = SwitchoverState.STEADY
        self.versioned_tree = versioned_tree
        self.reporter = MemberReporter(versioned_tree.channel, control_plane.member_events)
        self._runtime, self._control_plane, self._scheduler = runtime, control_plane, scheduler
        self._transitions = 0
        """Counts the transitions, so that a confirmation from an earlier state is ignored."""
        self._deadline = 0
        self._reserved: dict[int, VersionReservation] = {}
        """For each frozen or draining version."""
        # Unless the state is STEADY:
        self._frozen: FrozenTree | None = None
        self._outcomes: Mapping[SwitchPort, DetourResult] | None = None
        """What was planned for each branch of the frozen version."""
        self._protection: list[Protection] | None = None
        """What the frozen version gives its members, until something fails."""
        self._awaited: set[SwitchPort] = set()
        """The members that the next version must reach before it is used."""
        self._unreported: set[SwitchPort] = set()
        """The members whose state or route may have changed since it was reported."""

    @property
    def _channel(self) -> Channel:
        return self.versioned_tree.channel

    @property
    def busy(self) -> bool:
        return bool(self._reserved)

    def tree(self) -> Tree:
        """Gives the agents' tree. While a version is frozen, it is the next one."""
        return trace(
            self._control_plane.network,
            self._channel,
            self.versioned_tree.forwarding,
            self._control_plane.links_down,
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
        """Freezes the version in use if that helps a member. The agents hear of the failure afterwards."""
        if self._frozen is not None:
            self._protection = None
            self.sources_changed()
            self._fire(Trigger.FAILURE)
        elif self._channel.protect and self.versioned_tree.uses_any(dead):
            entries = self.versioned_tree.entries()
            frozen = FrozenTree(self._channel, entries, self._control_plane, self._runtime.now())
            frozen.remove_failed_links(self._runtime.now())
            self._outcomes = self._scheduler.outcomes(self.versioned_tree)
            members = sum(len(each.members) for each in self.versioned_tree.forwarding.values())
            if len(frozen.walk.members) < members:
                self._note_losses(
                    frozen, walk(self._control_plane.network, self._channel, entries, lambda _: True)
                )
            # If nobody is on a detour and the other branches stay, a repair in place is quicker.
            if protocol_for(self._channel).rebuilds_tree or frozen.walk.uses_protection():
                self._freeze(frozen, Trigger.FAILURE)

    def sources_changed(self) -> None:
        """Finds out anew whom the frozen version reaches."""
        if (frozen := self._frozen) is not None:
            before = frozen.walk
            frozen.remove_failed_links(self._runtime.now())
            self._note_losses(frozen, before)
            self._unreported.update(self.reporter.agent_states)
            self.versioned_tree.mark_changed()

    def switch_down(self, switch: str) -> None:
        self.versioned_tree.forget(switch)
        if self._frozen is not None:
            self._frozen.forget(switch)
            self.sources_changed()

    def replace_tree(self, reason: str = "", second: Tree | None = None, extend: bool = True) -> None:
        """The agents are about to be given another tree. `second` proposes the second tree to go with it.

        Without `extend`, members that have no stream now wait for the switchover.
        """
        self.reporter.swap_reason = reason
        if self._frozen is not None:
            self._frozen.keep_extension(self._runtime.now())
            if not extend:
                self._frozen.stop_extending()
            self.versioned_tree.clear_protection()
            self._scheduler.begin_switchover(self.versioned_tree, second or self._frozen.walk.second_tree())
            self._fire(Trigger.REPLACEMENT)
            return
        self._protection, self._outcomes = self.levels(), self._scheduler.outcomes(self.versioned_tree)
        frozen = FrozenTree(
            self._channel, self.versioned_tree.entries(), self._control_plane, self._runtime.now()
        )
        frozen.remove_failed_links(self._runtime.now())
        if not extend:
            frozen.stop_extending()
        self._freeze(frozen, Trigger.REPLACEMENT, second)

    def change_channel(self, channel: Channel) -> None:
        """The channel has new settings, and its agents are about to start afresh.

        The frozen version keeps the old settings, and its members are judged by those until the switchover.
        """
        if self._frozen is None:
            self.replace_tree()
        self.versioned_tree.change_channel(channel)
        self.replace_tree()

    def adopt(self, mfib: Mapping[str, MfibEntry], members: Collection[SwitchPort]) -> None:
        """Freezes the entries that the switches hold from before the controller started."""
        entries = self.versioned_tree.adopt(mfib)
        frozen = FrozenTree(self._channel, entries, self._control_plane, self._runtime.now())
        for version in self.versioned_tree.retained:
            self._retire_when_drained(version)
        frozen.remove_failed_links(self._runtime.now())
        reached = frozen.walk.members.keys() & members
        frozen.assume_rerouted(set(members) - reached)
        unharmed = not frozen.walk.uses_protection() and len(reached) == len(members)
        self._freeze(frozen, Trigger.REPLACEMENT if unharmed else Trigger.FAILURE)
        self._awaited, self.reporter.agent_states = reached, {}

    def on_member_event(self, member_event: MemberEvent) -> None:
        """Takes an agent's event about a member. While frozen, it describes the next version only."""
        if self._frozen is None:
            self.reporter.report(member_event)
            return
        member = member_event.switch, member_event.port
        self.reporter.agent_states[member] = member_event
        self._unreported.add(member)
        if member_event.late_for:
            self._runtime.call_later(member_event.late_for, self._wake)
        if member_event.state not in WANTS_STREAM:
            self._awaited.discard(member)
        elif member_event.state is not MemberState.WAITING or self._frozen.reaches(member):
            self._awaited.add(member)

    def report_routes(self, suspected: Collection[str]) -> None:
        """Reports the members again, because a switch that was suspected to be down has answered."""
        if self._frozen is not None:
            self.reporter.report_routes(
                self.reporter.agent_states, self._frozen.walk, suspected, self._runtime.now()
            )

    def make_room(self, switch: str) -> bool:
        """Gives up the older versions, if that switch holds any. Their last packets are lost."""
        retained = self.versioned_tree.retained
        if not any(switch in entries and not entries[switch].is_empty for entries in retained.values()):
            return False
        if self.state is not SwitchoverState.STEADY:
            self._fire(Trigger.NO_ROOM)
        for version in list(retained):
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
        """Extends the frozen version after the agents have acted, and reports what it does for the members.

        A detour through a `suspected` switch is not announced yet.
        """
        if (frozen := self._frozen) is None:
            return
        now, believed = self._runtime.now(), self.reporter.agent_states
        if frozen.extended or any(
            member_event.state in WANTS_STREAM and not frozen.reaches(member)
            for member, member_event in believed.items()
        ):
            has_room = self._reserved[self.versioned_tree.active].has_room
            if wait := frozen.extend(self.versioned_tree.forwarding, believed, has_room, now):
                self._runtime.call_later(wait, self._wake)
            self._unreported.update(believed)
            self._reserve(frozen.walk)
        self.versioned_tree.set_frozen(frozen.entries)
        unreported, self._unreported = self._unreported, set()
        self.reporter.report_routes(unreported, frozen.walk, suspected, now)

    def advance(self) -> None:
        """Fires the trigger that is due, if any. It is called once all changes have been sent to the
        switches.
        """
        if self.state in (SwitchoverState.STEADY, SwitchoverState.CONFIRMING):
            return
        if self._runtime.now() >= self._deadline:
            self._fire(Trigger.OVERDUE)
        elif self.state is not SwitchoverState.PLANNING:
            if self._has_converged():
                self._fire(Trigger.CONVERGED)
        elif not self._scheduler.is_urgent(self.versioned_tree):
            self._fire(Trigger.PLANNING_ENDED)

    # The state machine

    def _fire(self, trigger: Trigger) -> None:
        self.state = TRANSITIONS[self.state][trigger]
        self._transitions += 1
        if trigger is Trigger.FAILURE:
            self._open_second_trees_to_repair()
        if self.state is SwitchoverState.PLANNING:
            self._scheduler.plan_at_once(self.versioned_tree)
        elif self.state is SwitchoverState.CONFIRMING:
            self._runtime.when_installed(
                partial(self._on_confirmation, self._transitions, self.versioned_tree.changes)
            )
            return
        elif self.state is SwitchoverState.STEADY:
            self._switch_over()
        self.versioned_tree.mark_changed()

    def _freeze(self, frozen: FrozenTree, trigger: Trigger, second: Tree | None = None) -> None:
        versioned_tree, reported = self.versioned_tree, self.reporter.reported
        self._frozen, self._deadline = frozen, self._runtime.now() + LONGEST_FREEZE
        self.reporter.agent_states, self._unreported = dict(reported), set(reported)
        self._awaited = {
            m for m, each in reported.items() if each.state in (MemberState.SERVED, MemberState.CUT_OFF)
        }
        frozen.cut_off.update(
            member for member, each in reported.items() if each.state is MemberState.CUT_OFF
        )
        versioned_tree.freeze(frozen.entries)
        # The versions may have wrapped round before that one had drained.
        self._release(versioned_tree.pending)
        self._reserved[versioned_tree.active] = VersionReservation(
            self._control_plane, self._channel, versioned_tree.active
        )
        self._reserve(frozen.walk)
        self._scheduler.begin_switchover(versioned_tree, second or frozen.walk.second_tree())
        self._runtime.call_later(LONGEST_FREEZE, self._wake)
        self._fire(trigger)

    def _wake(self) -> None:
        if self._frozen is not None:
            self.versioned_tree.mark_changed()
            self._control_plane.run_queue()

    def _has_converged(self) -> bool:
        # A tree can look whole while a `remove` is still on its way down it.
        if self._control_plane.is_signalling(self._channel.name) or not self._awaited <= self.tree().members:
            return False
        # While the next version is in a handover, it may be late for members who are in time now.
        assert self._frozen is not None
        now, walked, bound = self._runtime.now(), self._frozen.walk, self._channel.delay_bound
        lagging = (
            member for member, each in self.reporter.agent_states.items() if now < each.time + each.late_for
        )
        return not any(route and route.delay <= bound for route in map(walked.route, lagging))

    def _on_confirmation(self, transitions: int, changes: int) -> None:
        if transitions != self._transitions:
            return
        unchanged = changes == self.versioned_tree.changes and self._has_converged()
        self._fire(
            Trigger.CONFIRMED if unchanged or self._runtime.now() >= self._deadline else Trigger.OUTDATED
        )
        self._control_plane.run_queue()

    def _switch_over(self) -> None:
        versioned_tree = self.versioned_tree
        self._retire_when_drained(versioned_tree.active)
        self._frozen = self._outcomes = self._protection = None
        versioned_tree.switch_over()
        self.reporter.channel = self._channel
        self.reporter.report_agent_states(self._runtime.now())
        self._scheduler.end_switchover(versioned_tree)

    def _retire_when_drained(self, version: int) -> None:
        entries = self.versioned_tree.retained[version]

        def retire() -> None:
            if self.versioned_tree.retained.get(version) is entries:
                self._retire(version)
                self._control_plane.run_queue()

        channel = self._reserved[version].channel if version in self._reserved else self._channel
        self._runtime.call_later(2 * min(channel.delay_bound, SECOND) + DRAIN_SLACK, retire)

    def _retire(self, version: int) -> None:
        self.versioned_tree.retire(version)
        self._release(version)

    def _note_losses(self, frozen: FrozenTree, before: Walk) -> None:
        control_plane, now = self._control_plane, self._runtime.now()
        sources = {
            s.switch
            for s in self._channel.sources
            if (self._channel.name, s.switch_port) not in control_plane.silent_sources
        }
        for member in before.members:
            route = before.route(member)
            if route is None or frozen.reaches(member):
                continue
            if (
                route.switches[0] in sources
                and all(map(control_plane.is_up, route.switch_ports))
                and frozen.extended
            ):
                continue  # The extension still reaches it.
            believed = self.reporter.agent_states.get(member) or self.reporter.reported.get(member)
            frozen.note_loss(member, route, believed, now)
            if (
                member in before.second_members
                and route.switches[0] in sources
                and not control_plane.is_down(route.switches[0])
            ):
                self.reporter.reasons[member] = "both of its paths are down"
                continue
            self.reporter.reasons[member] = why_cut_off(
                route, frozen.base_walk, self._outcomes, control_plane.is_up, control_plane.is_down
            )
        if frozen is self._frozen:
            self._reserve(frozen.base_walk)

    def _open_second_trees_to_repair(self) -> None:
        """The pending version gives up its second tree too. It gets another after the switchover."""
        if self._frozen is not None and self.versioned_tree.second.arc_into:
            self.versioned_tree.clear_protection()
            self._scheduler.begin_switchover(self.versioned_tree, self._frozen.walk.second_tree())
        for reservation in self._reserved.values():
            reservation.open_to_repair()

    def _reserve(self, walked: Walk) -> None:
        self._reserved[self.versioned_tree.active].reserve(walked)

    def _release(self, version: int) -> None:
        if reservation := self._reserved.pop(version, None):
            reservation.release()
