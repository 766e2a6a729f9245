"""Stores the controller's state as it changes, and after a restart takes over the running network."""

import logging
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
from controller.protection.adoption import adopt

LOG = logging.getLogger(__name__)
SAVE_SECONDS = 0.1
SAVING_SHARE = 0.01
"""Of the processor, at most."""


class Recovery(OSKenApp):
    def __init__(
        self,
        store: Store,
        stored: State | None,
        parts: tuple[SwitchWriter, Agents, Discovery, Membership, SourceWatch],
    ) -> None:
        super().__init__()
        self.complete: Callable[[State], State] = lambda state: state
        """Adds to what is stored."""
        self._store, self._stored, self._failing = store, stored, False
        self._writer, self._agents, self._discovery, self._membership, self._sources = parts
        if self._stored is not None:
            self._writer.found, self._membership.recovering = {}, True

    @property
    def busy(self) -> bool:
        return self._writer.found is not None

    def start(self) -> None:
        super().start()
        self.threads.append(hub.spawn(self._run))

    def save(self) -> None:
        agents, fleet = self._agents, self._agents.fleet
        if self.busy:
            return
        state = State(
            VERSION,
            self._membership.router.members(),
            sorted(fleet.silent),
            sorted(fleet.background.items()),
            channels=[each for name, each in fleet.channels.items() if agents.configured.get(name) != each],
            deleted=sorted(agents.overridden),
            numbers=dict(agents.numbers),
        )
        try:
            self._store.save(self.complete(state))
            self._failing = False
        except OSError as error:
            if not self._failing:
                LOG.warning("cannot store the state, so a restart may interrupt streams: %s", error)
            self._failing = True

    def _run(self) -> None:
        if self._stored is not None:
            self._recover(self._stored)
        while self.is_active:
            started = time.process_time()
            self.save()
            hub.sleep(max(SAVE_SECONDS, (time.process_time() - started) / SAVING_SHARE))

    def _recover(self, stored: State) -> None:
        fleet, numbers = self._agents.fleet, self._agents.numbers
        self._discovery.wait_for_network(streams_expected=any(stored.members.values()))
        plans = self._agents.read_plans(self._writer.found or {})
        for name, channel in fleet.channels.items():
            if stored.numbers and stored.numbers.get(name) != numbers[name]:
                plans[name] = {}  # Those rules were made for something else.
            served = [
                (s, port)
                for s, plan in plans[name].items()
                if plan.forwarding
                for port in plan.forwarding.members
            ]
            # A switch that came back empty may have other hosts now, and is asking them.
            remembered = [
                end for end in stored.members.get(name, ()) if end[0] not in self._writer.came_empty
            ]
            self._membership.assume_members(channel, [*served, *remembered])
        members = self._membership.router.members()
        for name in members:  # Those whose switches have failed meanwhile must be told so.
            lost = (end for end in stored.members.get(name, ()) if end[0] not in fleet.agents)
            members[name] += [end for end in lost if end in fleet.network.host_at]
        with fleet.together():
            for name, source in stored.silent_sources:
                if name in fleet.channels:
                    fleet.set_sending(name, source, False)
            adopt(fleet, fleet.network, plans, members)
            # Last, so that it takes only what the trees leave free.
            for end, rate in {**dict(stored.background), **fleet.background}.items():
                fleet.set_background(end, rate)
        self._sources.assume_as_fleet()
        self._membership.recovering = False
        self._writer.end_recovery()
