"""Passes each event to the channels' switchovers and to the planning of detours."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from qoscast.controller.model.channel import Channel, MemberEvent
from qoscast.controller.model.mfib import Protection
from qoscast.controller.model.network import Arc, Link, Network, SwitchPort, datapath_ids
from qoscast.controller.model.tree import Forwarding, Tree
from qoscast.controller.protection.detour_scheduler import DetourScheduler
from qoscast.controller.protection.switchover import ControlPlaneView, Switchover
from qoscast.controller.protection.versioned_tree import VersionedTree
from qoscast.controller.runtime import Runtime

PORT_BITS = 12


def _only_restamped(before: Forwarding | None, after: Forwarding | None) -> bool:
    if before is None or after is None or before.stamp == after.stamp:
        return False
    return replace(before, stamp=after.stamp) == after


class ProtectionManager:
    """Stands between the agents and the switches. It adds detours and versions to the agents' forwarding."""

    def __init__(
        self,
        channels: Iterable[Channel],
        runtime: Runtime,
        control_plane: ControlPlaneView,
        on_room: Callable[[], None],
    ) -> None:
        """`on_room` is called when detours no longer count on some bandwidth."""
        self._runtime, self._control_plane = runtime, control_plane
        self.set_network(control_plane.network)
        self.scheduler = DetourScheduler(runtime, control_plane, on_room, self._on_second_path)
        self.versioned_trees: dict[str, VersionedTree] = {}
        self.switchovers: dict[str, Switchover] = {}
        self._changed: dict[str, None] = {}
        """The channels that `review` must look at."""
        self._suspected: dict[str, object] = {}
        """Switches at a link that has just failed. Until one answers, it may itself be down."""
        for channel in channels:
            self.add(channel)

    @property
    def busy(self) -> bool:
        return self.scheduler.busy or any(each.busy for each in self.switchovers.values())

    @property
    def is_at_work(self) -> bool:
        return self.scheduler.busy or bool(self.scheduler.frozen)

    @property
    def without_failover(self) -> set[str]:
        return self.scheduler.without_failover

    def set_network(self, network: Network) -> None:
        self._ids = datapath_ids(network)

    def add(self, channel: Channel) -> None:
        versioned_tree = self.versioned_trees[channel.name] = VersionedTree(
            channel, self._label_of, self._note_change
        )
        self.switchovers[channel.name] = Switchover(
            versioned_tree, self._runtime, self._control_plane, self.scheduler
        )

    def remove(self, name: str) -> None:
        self.switchovers.pop(name).close()
        versioned_tree = self.versioned_trees.pop(name)
        self._install_changes(versioned_tree)
        self._changed.pop(name, None)
        self.scheduler.remove(versioned_tree)

    def set_forwarding(self, switch: str, channel: str, forwarding: Forwarding | None) -> None:
        versioned_tree = self.versioned_trees[channel]
        before = versioned_tree.forwarding.get(switch)
        versioned_tree.set_forwarding(switch, forwarding)
        if not _only_restamped(before, forwarding):
            self.scheduler.tree_changed(versioned_tree)

    def on_member_event(self, member_event: MemberEvent) -> None:
        self.switchovers[member_event.channel].on_member_event(member_event)
        self.reconsider(member_event.channel)

    def levels(self, only: str | None = None) -> list[Protection]:
        switchovers = self.switchovers.values() if only is None else [self.switchovers[only]]
        return [each for switchover in switchovers for each in switchover.levels()]

    def tree(self, name: str) -> Tree:
        return self.switchovers[name].tree()

    def links_changed(self, up: list[Link], down: list[Link]) -> list[str]:
        """Gives the channels that have lost a detour or a second path. The agents hear of it afterwards."""
        dead = {arc.switch_port for link in down for arc in link.arcs}
        for switchover in self.switchovers.values():
            if dead:
                switchover.links_failed(dead)
            if up:
                self.scheduler.replan(switchover.versioned_tree)
        less_protected = self.scheduler.links_lost(dead)
        for link in up:
            for switch in link.switches:
                self._suspected.pop(switch, None)
        if self.scheduler.frozen:
            for switch in sorted({switch for switch, _ in dead}):
                request = self._suspected[switch] = object()
                self._runtime.when_answered(switch, partial(self._on_answer, switch, request))
        return [each.channel.name for each in less_protected]

    def switch_down(self, switch: str) -> None:
        for switchover in self.switchovers.values():
            switchover.switch_down(switch)

    def reconsider(self, name: str) -> None:
        if name in self.versioned_trees and self.versioned_trees[name].frozen:
            self._changed[name] = None

    def review(self) -> None:
        """Sends the changes to the switches, and moves switchovers on. It is called after the agents have
        acted.
        """
        while self._changed:
            name = next(iter(self._changed))
            switchover = self.switchovers[name]
            switchover.update_frozen_version(self._suspected)
            del self._changed[name]
            self._install_changes(switchover.versioned_tree)
            switchover.advance()

    def _on_answer(self, switch: str, request: object) -> None:
        if self._suspected.get(switch) is request:
            del self._suspected[switch]
            for versioned_tree in self.scheduler.frozen:
                self.switchovers[versioned_tree.channel.name].report_routes(self._suspected)

    def _on_second_path(self, versioned_tree: VersionedTree, member: SwitchPort, path: list[Arc]) -> None:
        reporter = self.switchovers[versioned_tree.channel.name].reporter
        reporter.report_second_path(member, path, self._runtime.now())

    def _note_change(self, versioned_tree: VersionedTree) -> None:
        self._changed[versioned_tree.channel.name] = None

    def _install_changes(self, versioned_tree: VersionedTree) -> None:
        for switch, mfib_entry in versioned_tree.take_changes():
            self._runtime.install(switch, versioned_tree.channel.name, mfib_entry)

    def _label_of(self, arc: Arc) -> int:
        return self._ids[arc.switch] << PORT_BITS | arc.port
