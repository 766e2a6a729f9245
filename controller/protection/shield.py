"""The protection of all channels: it passes each event to the channels' switchovers and to the detour
planning."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from controller.model.channel import Channel, Notice
from controller.model.deployment import datapath_ids
from controller.model.network import Arc, Link, Network
from controller.model.plan import Protection
from controller.model.tree import Forwarding, Tree
from controller.protection.guard import Guard
from controller.protection.standby import Standby
from controller.protection.switchover import Agents, Switches, Switchover

PORT_BITS = 12


def _only_restamped(before: Forwarding | None, after: Forwarding | None) -> bool:
    if before is None or after is None or before.stamp == after.stamp:
        return False
    return replace(before, stamp=after.stamp) == after


class Shield:
    """Stands between the agents and the switches. It adds detours and versions to the agents' forwarding."""

    def __init__(
        self,
        channels: Iterable[Channel],
        switches: Switches,
        agents: Agents,
        on_room: Callable[[], None],
    ) -> None:
        """`on_room` is called when detours no longer count on some bandwidth."""
        self._switches, self._agents = switches, agents
        self.set_network(agents.network)
        self.standby = Standby(switches, agents, on_room)
        self.guards: dict[str, Guard] = {}
        self.switchovers: dict[str, Switchover] = {}
        self._changed: dict[str, None] = {}
        """The channels that `review` must look at."""
        self._doubted: dict[str, object] = {}
        """Switches at a link that has just failed. Until one answers, it may be the switch that has
        failed."""
        for channel in channels:
            self.add(channel)

    @property
    def busy(self) -> bool:
        return self.standby.busy or any(each.busy for each in self.switchovers.values())

    @property
    def is_at_work(self) -> bool:
        return self.standby.busy or bool(self.standby.frozen)

    @property
    def without_failover(self) -> set[str]:
        return self.standby.without_failover

    def set_network(self, network: Network) -> None:
        self._ids = datapath_ids(network)

    def add(self, channel: Channel) -> None:
        guard = self.guards[channel.name] = Guard(channel, self._label_of, self._note_change)
        self.switchovers[channel.name] = Switchover(guard, self._switches, self._agents, self.standby)

    def remove(self, name: str) -> None:
        self.switchovers.pop(name).close()
        guard = self.guards.pop(name)
        self._publish(guard)
        self._changed.pop(name, None)
        self.standby.remove(guard)

    def set_forwarding(self, switch: str, channel: str, forwarding: Forwarding | None) -> None:
        guard = self.guards[channel]
        before = guard.forwarding.get(switch)
        guard.set_forwarding(switch, forwarding)
        if not _only_restamped(before, forwarding):
            self.standby.tree_changed(guard)

    def hear(self, notice: Notice) -> None:
        self.switchovers[notice.channel].hear(notice)
        self.reconsider(notice.channel)

    def protection(self, only: str | None = None) -> list[Protection]:
        switchovers = self.switchovers.values() if only is None else [self.switchovers[only]]
        return [each for switchover in switchovers for each in switchover.protection()]

    def tree(self, name: str) -> Tree:
        return self.switchovers[name].tree()

    def has_room(self, channel: Channel, arc: Arc) -> bool:
        return self.standby.has_room(self.guards[channel.name], arc)

    def links_changed(self, up: list[Link], down: list[Link]) -> None:
        """Called before the agents hear of it."""
        dead = {arc.end for link in down for arc in link.arcs}
        for switchover in self.switchovers.values():
            if dead:
                switchover.links_failed(dead)
            if up:
                self.standby.replan(switchover.guard)
        self.standby.links_lost(dead)
        for link in up:
            for switch in link.switches:
                self._doubted.pop(switch, None)
        if self.standby.frozen:
            for switch in sorted({switch for switch, _ in dead}):
                question = self._doubted[switch] = object()
                self._switches.when_answered(switch, partial(self._on_answer, switch, question))

    def switch_down(self, switch: str) -> None:
        for switchover in self.switchovers.values():
            switchover.switch_down(switch)

    def reconsider(self, name: str) -> None:
        if name in self.guards and self.guards[name].frozen:
            self._changed[name] = None

    def review(self) -> None:
        """Called after the agents have acted. It sends the changes to the switches, and moves switchovers
        on."""
        while self._changed:
            name = next(iter(self._changed))
            switchover = self.switchovers[name]
            switchover.update_frozen_version(self._doubted)
            del self._changed[name]
            self._publish(switchover.guard)
            switchover.advance()

    def _on_answer(self, switch: str, question: object) -> None:
        if self._doubted.get(switch) is question:
            del self._doubted[switch]
            for guard in self.standby.frozen:
                self.switchovers[guard.channel.name].retell(self._doubted)

    def _note_change(self, guard: Guard) -> None:
        self._changed[guard.channel.name] = None

    def _publish(self, guard: Guard) -> None:
        for switch, plan in guard.take_changes():
            self._switches.install(switch, guard.channel.name, plan)

    def _label_of(self, arc: Arc) -> int:
        return self._ids[arc.switch] << PORT_BITS | arc.port
