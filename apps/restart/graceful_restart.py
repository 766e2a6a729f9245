"""Stores the controller's state as it changes, and after a restart takes over the running network."""

import logging
import time
from collections.abc import Callable

from os_ken.base.app_manager import OSKenApp
from os_ken.lib import hub

from qoscast.apps.agent_runtime import AgentRuntime
from qoscast.apps.discovery.link_monitor import LinkMonitor
from qoscast.apps.hosts.flooding import Flooding
from qoscast.apps.hosts.membership import Membership
from qoscast.apps.hosts.sources import SourceMonitor
from qoscast.apps.openflow.flow_manager import FlowManager
from qoscast.apps.restart.store import VERSION, Store, StoredState
from qoscast.controller.graceful_restart import adopt

LOG = logging.getLogger(__name__)
SAVE_SECONDS = 0.1
SAVING_SHARE = 0.01
"""Saving takes at most this share of the processor's time."""


class GracefulRestart(OSKenApp):
    """Saves the state at intervals. On a restart, it adopts the trees that the switches still have."""

    def __init__(
        self,
        store: Store,
        stored: StoredState | None,
        parts: tuple[FlowManager, AgentRuntime, LinkMonitor, Membership, SourceMonitor, Flooding],
    ) -> None:
        super().__init__()
        self.complete: Callable[[StoredState], StoredState] = lambda state: state
        """The stand-alone controller replaces this function, to add its topology to the stored state."""
        self._store, self._stored, self._failing = store, stored, False
        self._flow_manager, self._agents, self._discovery, self._membership, self._sources, self._flooding = (
            parts
        )
        if self._stored is not None:
            self._flow_manager.found, self._membership.recovering = {}, True

    @property
    def busy(self) -> bool:
        return self._flow_manager.found is not None

    def start(self) -> None:
        super().start()
        self.threads.append(hub.spawn(self._run))

    def save(self) -> None:
        agents, control_plane = self._agents, self._agents.control_plane
        if self.busy:
            return
        state = StoredState(
            VERSION,
            self._membership.router.members(),
            sorted(control_plane.silent_sources),
            sorted(control_plane.background.items()),
            channels=[
                each for name, each in control_plane.channels.items() if agents.configured.get(name) != each
            ],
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

    def _recover(self, stored: StoredState) -> None:
        control_plane, numbers = self._agents.control_plane, self._agents.numbers
        self._discovery.wait_for_network(streams_expected=any(stored.members.values()))
        mfib = self._agents.read_mfib_entries(self._flow_manager.found or {})
        for name, channel in control_plane.channels.items():
            if stored.numbers and stored.numbers.get(name) != numbers[name]:
                mfib[name] = {}  # Those rules were made for something else.
            served = [
                (s, port)
                for s, mfib_entry in mfib[name].items()
                if mfib_entry.forwarding
                for port in mfib_entry.forwarding.members
            ]
            # A switch that came back empty may have other hosts now, and they are being queried.
            remembered = [
                switch_port
                for switch_port in stored.members.get(name, ())
                if switch_port[0] not in self._flow_manager.came_empty
            ]
            self._membership.assume_members(channel, [*served, *remembered])
        members = self._membership.router.members()
        for name in members:  # Those whose switches have failed meanwhile must be told so.
            lost = (
                switch_port
                for switch_port in stored.members.get(name, ())
                if switch_port[0] not in control_plane.agents
            )
            members[name] += [
                switch_port for switch_port in lost if switch_port in control_plane.network.host_at
            ]
        with control_plane.batch():
            for name, source in stored.silent_sources:
                if name in control_plane.channels:
                    control_plane.set_source_active(name, source, False)
            adopt(control_plane, control_plane.network, mfib, members)
            # Background traffic comes last, so that it takes only what the trees leave free.
            for switch_port, rate in {**dict(stored.background), **control_plane.background}.items():
                control_plane.set_background(switch_port, rate)
        self._sources.adopt_silent_sources()
        self._flooding.adopt(self._flow_manager.found or {})
        self._membership.recovering = False
        self._flow_manager.end_restart()
