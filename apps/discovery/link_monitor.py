"""Decides which switches and links are up.

A link is up once LLDP probes have crossed it both ways. It is down when either end loses carrier, or when
probes stop crossing it. A BFD failure only triggers such probes, because a busy machine can cause a false
one. Probes go out the moment that a port comes up, whereas os-ken's own discovery takes 50 ms for each port.

A switch that loses its control connection is not yet down: its neighbours must lose their links to it too.
"""

import logging
import time
from collections.abc import Callable
from typing import Any, ClassVar

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import DEAD_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3 as ofp

from qoscast.apps.discovery.link_prober import LinkProber
from qoscast.apps.events import (
    EdgePortChanged,
    HostPortChanged,
    ProbeIn,
    SwitchGone,
    SwitchReturned,
    TopologyChanged,
)
from qoscast.apps.openflow.flow_manager import FlowManager
from qoscast.controller.config.controller import ControllerConfig
from qoscast.controller.control_plane import ControlPlane
from qoscast.controller.discovery.damping import Damping
from qoscast.controller.model.loss import probe_copies
from qoscast.controller.model.network import Link, Network, SwitchPort, datapath_ids
from qoscast.controller.model.units import SECOND

LOG = logging.getLogger(__name__)
DOWN_PROBE_SECONDS = 0.25
KEEPALIVE_SECONDS, KEEPALIVES_PER_SECOND = 1.0, 100
SUSPECT_PROBES, SUSPECT_SECONDS = 6, 0.06
LATE_SECONDS, BUSY_ROUNDS = 0.015, 10
SAME_FAILURE = SECOND
SWITCH_SECONDS, LONGEST_BACKOFF_SECONDS = 3.0, 8.0
"""Open vSwitch tries to reconnect after a second, and then waits longer each time."""
LINK_SECONDS = 2.0


def wait_for(condition: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        hub.sleep(0.02)


def _wait_for_probe(seconds: float, heard: Callable[[], bool]) -> None:
    """Waits for a probe's arrival. Time in which the controller was too busy to read does not count."""
    for _ in range(BUSY_ROUNDS):
        due = time.monotonic() + seconds
        hub.sleep(seconds)
        if heard() or time.monotonic() < due + LATE_SECONDS:
            return


class LinkMonitor(OSKenApp):
    """Tells the control plane when the switches and links of a known topology go up and down.

    `TopologyDiscovery` extends it for a network whose topology is not known.
    """

    _EVENTS: ClassVar = [EdgePortChanged, HostPortChanged, TopologyChanged, SwitchGone, SwitchReturned]

    def __init__(
        self, config: ControllerConfig, control_plane: ControlPlane, flow_manager: FlowManager
    ) -> None:
        super().__init__()
        self._bfd, self._control_plane, self._flow_manager = config.bfd, control_plane, flow_manager
        self._switches = {number: switch for switch, number in datapath_ids(self._network).items()}
        self._prober = LinkProber(flow_manager)
        self._ports_up: set[SwitchPort] = set()
        self._ports_live: set[SwitchPort] = set()
        self._heard: set[SwitchPort] = set()
        self._unanswered: set[SwitchPort] = set()
        self._suspected: set[Link] = set()
        self._damping = Damping()
        self._damped: dict[Link, int] = {}
        self._disconnected_at: dict[str, int] = {}
        self._link_lost_at: dict[str, int] = {}

    def start(self) -> None:
        super().start()
        self.threads += [hub.spawn(self._probe_down_links), hub.spawn(self._keep_alive)]

    @property
    def busy(self) -> bool:
        return bool(self._damped or self._suspected)

    @property
    def complete(self) -> bool:
        """Whether every link with carrier at both ends is up."""
        plugged = (
            link
            for link in self._network.links
            if all(arc.switch_port in self._ports_up for arc in link.arcs)
        )
        return self._control_plane.links_up.issuperset(plugged)

    @property
    def _network(self) -> Network:
        return self._control_plane.network

    def wait_for_network(self, streams_expected: bool) -> None:
        """Waits, after a restart, until the switches and links have had time to come back."""
        size = len(self._network.switches)
        wait_for(lambda: len(self._control_plane.agents) == size, SWITCH_SECONDS + size / 20)
        wait_for(lambda: not self._expects_a_switch(), LONGEST_BACKOFF_SECONDS)
        slowest = max((arc.delay for arc in self._network.arcs.values()), default=0) / SECOND
        wait_for(lambda: self.complete, LINK_SECONDS + slowest + size / 20)

    def _expects_a_switch(self) -> bool:
        """Whether no switch has connected yet, or one is missing though its neighbour's port has carrier."""
        agents, arcs = self._control_plane.agents, self._network.arcs.values()
        return not agents or any(arc.peer not in agents and arc.switch_port in self._ports_up for arc in arcs)

    # Switches

    @set_ev_cls(ofp_event.EventOFPStateChange, [MAIN_DISPATCHER, DEAD_DISPATCHER])
    def on_connection(self, event: Any) -> None:
        datapath = event.datapath
        if event.state == DEAD_DISPATCHER:
            if (switch := self._flow_manager.names.get(datapath)) is not None:
                self._disconnected_at[switch] = time.monotonic_ns()
                self._flow_manager.detach(switch)
                self._connection_lost(switch)
                self._check_switch_down(switch)
        else:
            hub.spawn(self._on_switch_up, datapath)

    def _attach(self, datapath: Any) -> str | None:
        """Hands a switch to the flow manager. Returns its name, or None if the switch is not served."""
        if (switch := self._switches.get(datapath.id)) is None:
            LOG.warning("ignoring switch %016x, which is not in the topology", datapath.id)
        return switch if switch is not None and self._flow_manager.attach(switch, datapath) else None

    def _on_switch_up(self, datapath: Any) -> None:
        if (switch := self._attach(datapath)) is not None:
            self._disconnected_at.pop(switch, None)
            if switch in self._control_plane.agents:
                self.send_event_to_observers(SwitchReturned(switch))
            self._control_plane.switch_up(switch)
            switch_ports = {
                self._see_port(switch, description) for description in list(datapath.ports.values())
            }
            for switch_port in [
                switch_port
                for switch_port in self._ports_up
                if switch_port[0] == switch and switch_port not in switch_ports
            ]:
                self._set_port(switch_port, None)

    def _connection_lost(self, switch: str) -> None:
        """A subclass may report this. The switch keeps forwarding its streams."""

    def _check_switch_down(self, switch: str) -> None:
        if switch not in self._disconnected_at or switch not in self._control_plane.agents:
            return
        together = (
            abs(self._link_lost_at.get(switch, -SAME_FAILURE) - self._disconnected_at[switch]) < SAME_FAILURE
        )
        links = self._network.links_of[switch]
        if together or self._control_plane.links_up.isdisjoint(links):
            self._control_plane.switch_down(switch)
            self.send_event_to_observers(SwitchGone(switch))
            for switch_port in [switch_port for switch_port in self._ports_up if switch_port[0] == switch]:
                self._set_port(switch_port, None)
            self.send_event_to_observers(TopologyChanged())

    # Links

    @set_ev_cls(ofp_event.EventOFPPortStatus, MAIN_DISPATCHER)
    def on_port(self, event: Any) -> None:
        status = event.msg
        if (switch := self._flow_manager.names.get(status.datapath)) in self._control_plane.agents:
            self._see_port(switch, status.desc, deleted=status.reason == ofp.OFPPR_DELETE)

    @set_ev_cls(ProbeIn)
    def on_probe(self, event: ProbeIn) -> None:
        arc, probe = (
            self._network.arcs.get(event.switch_port),
            self._prober.read(event.data, event.switch_port),
        )
        if (
            arc is not None
            and probe is not None
            and probe.origin == arc.peer_switch_port
            and self._ports_up >= {arc.switch_port, arc.peer_switch_port}
        ):
            self._on_probe_heard(arc.switch_port)

    def _on_probe_heard(self, switch_port: SwitchPort) -> None:
        self._unanswered.discard(switch_port)
        self._heard.add(switch_port)
        self._link_up_if_ready(self._network.link_at[switch_port])

    def _see_port(self, switch: str, description: Any, deleted: bool = False) -> SwitchPort | None:
        switch_port = switch, description.port_no
        self._set_port(switch_port, None if deleted else description)
        return switch_port

    def _carrier_changed(self, switch_port: SwitchPort, up: bool) -> None:
        if switch_port not in self._network.link_at and switch_port[1] <= ofp.OFPP_MAX:
            self.send_event_to_observers(HostPortChanged(switch_port, up))
        if switch_port in self._network.host_at:
            self.send_event_to_observers(EdgePortChanged(switch_port, up))

    def _link_changed(self, link: Link, up: bool) -> None:
        """A subclass may report this. It is called before the agents learn of the change."""

    def _send_probe(self, switch_port: SwitchPort) -> None:
        self._prober.send(switch_port)

    def _set_port(self, switch_port: SwitchPort, description: Any) -> None:
        up = description is not None and not (
            description.state & ofp.OFPPS_LINK_DOWN or description.config & ofp.OFPPC_PORT_DOWN
        )
        live, was_up = (
            up and bool(not self._bfd or description.state & ofp.OFPPS_LIVE),
            switch_port in self._ports_up,
        )
        if up:
            self._ports_up.add(switch_port)
        else:
            self._ports_up.discard(switch_port)
        if live:
            self._ports_live.add(switch_port)
        else:
            self._ports_live.discard(switch_port)
        if up != was_up:
            self._carrier_changed(switch_port, up)
        if (link := self._network.link_at.get(switch_port)) is None:
            return
        if not up:
            self._link_down(link)
        elif link not in self._control_plane.links_up:
            self._probe(link)
            self._link_up_if_ready(link)
        elif not live:
            self._suspect(link)

    def _link_up_if_ready(self, link: Link) -> None:
        switch_ports, now = {arc.switch_port for arc in link.arcs}, time.monotonic_ns()
        if link in self._control_plane.links_up or not switch_ports <= self._heard & self._ports_live:
            return
        if self._network.link_at.get(link.forward.switch_port) != link:
            return  # It has been replaced.
        if now >= self._damped.setdefault(link, now + self._damping.wait(link, now)):
            del self._damped[link]
            self._link_changed(link, up=True)
            self._control_plane.change_links(up=[link])
            self.send_event_to_observers(TopologyChanged())

    def _link_down(self, link: Link) -> None:
        now = time.monotonic_ns()
        self._heard.difference_update(arc.switch_port for arc in link.arcs)
        if self._damped.pop(link, None) is not None or link in self._control_plane.links_up:
            self._damping.failed(link, now)
        if link in self._control_plane.links_up:
            self._link_changed(link, up=False)
            self._link_lost_at.update(dict.fromkeys(link.switches, now))
            for switch in link.switches:
                self._check_switch_down(switch)
            self._control_plane.change_links(down=[link])
            self.send_event_to_observers(TopologyChanged())
            for switch in link.switches:
                self._check_switch_down(switch)

    def _probe(self, link: Link) -> None:
        if all(arc.switch_port in self._ports_up for arc in link.arcs):
            for arc in link.arcs:
                self._unanswered.add(arc.peer_switch_port)
                for _ in range(probe_copies(arc.loss, SUSPECT_PROBES)):
                    self._send_probe(arc.switch_port)

    def _suspect(self, link: Link) -> None:
        if link not in self._suspected:
            self._suspected.add(link)
            hub.spawn(self._test_link, link)

    def _test_link(self, link: Link) -> None:
        """Probes a suspect link. It counts probes, not time, so that a stalled controller fails no link."""
        switch_ports = {arc.switch_port for arc in link.arcs}
        silent = set(switch_ports)

        def heard() -> bool:
            return not silent & self._unanswered

        for _ in range(SUSPECT_PROBES):
            self._probe(link)
            _wait_for_probe(SUSPECT_SECONDS + max(arc.delay for arc in link.arcs) / SECOND, heard)
            if not (silent := silent & self._unanswered):
                break
        # A switch without its connection cannot send or report probes; then only BFD can tell.
        reachable = all(switch in self._flow_manager.connections for switch in link.switches)
        if silent and (reachable or not switch_ports <= self._ports_live) and not self._answers_late(link):
            self._link_down(link)
        self._suspected.discard(link)

    def _answers_late(self, link: Link) -> bool:
        """Whether the probes arrive once both switches have worked through all that they were sent."""
        connections = [self._flow_manager.connections.get(switch) for switch in link.switches]
        barriers = [hub.spawn(connection.confirm) for connection in connections if connection]

        def answered() -> bool:
            return self._unanswered.isdisjoint(arc.switch_port for arc in link.arcs)

        for _ in range(SUSPECT_PROBES):
            if not all(each.dead for each in barriers):
                _wait_for_probe(SUSPECT_SECONDS, answered)
        _wait_for_probe(SUSPECT_SECONDS, answered)
        return answered()

    def _probe_down_links(self) -> None:
        while self.is_active:
            hub.sleep(DOWN_PROBE_SECONDS)
            for link in self._network.links:
                if link not in self._control_plane.links_up:
                    self._probe(link)
                    self._link_up_if_ready(link)

    def _keep_alive(self) -> None:
        while self.is_active:
            links = self._network.links
            pause = max(KEEPALIVE_SECONDS / max(1, len(links)), 2 / KEEPALIVES_PER_SECOND)
            if not links:
                hub.sleep(pause)
            for link in links:
                hub.sleep(pause)
                if link in self._control_plane.links_up and link not in self._suspected:
                    connected = all(switch in self._flow_manager.connections for switch in link.switches)
                    if connected and not self._unanswered.isdisjoint(arc.switch_port for arc in link.arcs):
                        self._suspect(link)
                    elif connected:
                        self._probe(link)
