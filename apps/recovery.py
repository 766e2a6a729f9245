"""Stores the controller's state as it changes, and after a restart takes over the running network."""

import time
from collections.abc import Callable

from os_ken.base.app_manager import OSKenApp
from os_ken.lib import hub

from apps.agents import Agents
from apps.discovery import Discovery
from apps.hosts.membership import Membership
from apps.hosts.sources import SourceWatch
from apps.store import VERSION, State, Store
from apps.writer import SwitchWriter
from controller.model.deployment import Deployment
from controller.protection.adoption import adopt

SAVE_SECONDS = 0.1
SWITCH_SECONDS = 3.0
"""Open vSwitch tries to reconnect every second."""
LINK_SECONDS = 1.0


class Recovery(OSKenApp):
    def __init__(
        self,
        deployment: Deployment,
        store: Store,
        stored: State | None,
        parts: tuple[SwitchWriter, Agents, Discovery, Membership, SourceWatch],
    ) -> None:
        super().__init__()
        self._configured, self._store = {channel.name: channel for channel in deployment.channels}, store
        self._writer, self._agents, self._discovery, self._membership, self._sources = parts
        self._stored = stored
        if self._stored is not None:
            self._writer.found, self._membership.recovering = {}, True

    @property
    def busy(self) -> bool:
        return self._writer.found is not None

    def start(self) -> None:
        super().start()
        self.threads.append(hub.spawn(self._run))

    def save(self) -> None:
        fleet = self._agents.fleet
        if not self.busy:
            state = State(
                VERSION,
                self._membership.router.members(),
                sorted(fleet.silent),
                sorted(fleet.background.items()),
                channels=[
                    each for name, each in fleet.channels.items() if self._configured.get(name) != each
                ],
                deleted=[name for name, each in self._configured.items() if fleet.channels.get(name) != each],
                numbers=dict(self._agents.numbers),
            )
            self._store.save(state)

    def _run(self) -> None:
        if self._stored is not None:
            self._recover(self._stored)
        while self.is_active:
            self.save()
            hub.sleep(SAVE_SECONDS)

    def _recover(self, stored: State) -> None:
        fleet, size = self._agents.fleet, len(self._agents.fleet.network.switches)
        _wait(lambda: len(fleet.agents) == size, SWITCH_SECONDS + size / 20)
        _wait(lambda: self._discovery.complete, LINK_SECONDS + size / 20)
        plans = self._agents.read_plans(self._writer.found or {})
        for name, channel in fleet.channels.items():
            served = [
                (s, port)
                for s, plan in plans[name].items()
                if plan.forwarding
                for port in plan.forwarding.members
            ]
            self._membership.assume(channel.group, [*served, *stored.members.get(name, ())])
        with fleet.together():
            for name, source in stored.silent_sources:
                if name in fleet.channels:
                    fleet.set_sending(name, source, False)
            adopt(fleet, fleet.network, plans, self._membership.router.members())
            # Last, so that it takes only what the trees leave free.
            for end, rate in {**dict(stored.background), **fleet.background}.items():
                fleet.set_background(end, rate)
        self._sources.assume_as_fleet()
        self._membership.recovering = False
        self._writer.end_recovery()


def _wait(condition: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        hub.sleep(0.02)
