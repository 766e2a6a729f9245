"""Discovers an unknown topology: it accepts any switch, probes every port, and records what it finds."""

import logging
import time
from collections import defaultdict
from dataclasses import replace
from typing import Any

from os_ken.controller.handler import set_ev_cls
from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3 as ofp

from qoscast.apps.discovery import log_messages
from qoscast.apps.discovery.link_monitor import LONGEST_BACKOFF_SECONDS, SWITCH_SECONDS, LinkMonitor, wait_for
from qoscast.apps.events import EdgePortChanged, HostPortChanged, ProbeIn, TopologyChanged
from qoscast.apps.openflow.flow_manager import FlowManager
from qoscast.apps.user_log import USER_LOG
from qoscast.controller.config.controller import ControllerConfig
from qoscast.controller.control_plane import ControlPlane
from qoscast.controller.discovery.port_roles import EDGE_PROBES, EDGE_TIME, PortClassifier, port_rules
from qoscast.controller.discovery.probes import differs
from qoscast.controller.discovery.topology_db import Port, SwitchId, TopologyDb
from qoscast.controller.forwarding.capabilities import MAX_PORTS
from qoscast.controller.model.network import MAX_SWITCHES, Link, SwitchPort
from qoscast.controller.model.units import MS, SECOND

PASS_SECONDS, PROBE_GAP_SECONDS, REVIEW_SECONDS = 0.01, 0.001, 0.25
QUICKEST_PROBING, LINK_PROBING, HOST_PROBING = 15 * MS, 250 * MS, SECOND
PER_HOST_PORT = 10 * MS
SETTLING = 10 * SECOND
"""Mininet shapes its links again after the switches start, so a new link's delay may change this long."""
EMPTY_NETWORK_SECONDS = 1.0


class TopologyDiscovery(LinkMonitor):
    """Fills the `TopologyDb` with switches, ports, links and delays, and passes them to the agents.

    It also decides which ports face hosts, and gives each port the rules for its role.
    """

    def __init__(
        self,
        config: ControllerConfig,
        control_plane: ControlPlane,
        flow_manager: FlowManager,
        topology_db: TopologyDb,
    ) -> None:
        super().__init__(config, control_plane, flow_manager)
        self.topology_db, self.snapshot = topology_db, topology_db.snapshot()
        self.host_ports: set[SwitchPort] = set()
        self._edge_ports: set[SwitchPort] = set()
        self._roles = PortClassifier()
        self._is_link: defaultdict[str, dict[int, bool]] = defaultdict(dict)
        """For each switch and port, says whether the port has the rules of a link or those of a host port."""
        self._new_since: dict[SwitchPort, int] = {}
        self._probed_at: dict[SwitchPort, int] = {}
        self._found_at: dict[SwitchPort, int] = {}
        self._announced: set[Link] = set()

    def start(self) -> None:
        super().start()
        self.threads += [hub.spawn(self._keep_probing), hub.spawn(self._keep_reviewing)]

    def wait_for_network(self, streams_expected: bool) -> None:
        control_plane, flow_manager = self._control_plane, self._flow_manager
        if streams_expected:
            USER_LOG.info("taking over from the last run: waiting for its switches")
            wait_for(lambda: bool(control_plane.agents), SWITCH_SECONDS + LONGEST_BACKOFF_SECONDS)
            # If they come empty, this is a new network under the old names, and there is nothing to adopt.
            wait_for(
                lambda: not flow_manager.came_empty.issuperset(control_plane.agents), EMPTY_NETWORK_SECONDS
            )
            if not flow_manager.came_empty.issuperset(control_plane.agents):
                super().wait_for_network(streams_expected)
        self._forget_absent_switches()

    def _forget_absent_switches(self) -> None:
        """Call it only while no detour exists, since detours' labels depend on the switches' order."""
        source_switches = {
            source.switch for channel in self._control_plane.channels.values() for source in channel.sources
        }
        kept = {*source_switches, *self._control_plane.agents, *self._flow_manager.connections}
        for switch in self.topology_db.switches.keys() - kept:
            self.topology_db.forget_switch(switch)
        self.publish()

    def publish(self) -> None:
        """Gives the agents the network as the topology database now has it."""
        network, control_plane = self.topology_db.network(), self._control_plane
        self.snapshot, links = self.topology_db.snapshot(), set(network.links)
        if network == control_plane.network:
            return
        stale = control_plane.links_up - links
        successors = {link: network.link_at.get(link.forward.switch_port) for link in stale}
        changed = [
            new for old, new in successors.items() if new and new.back.switch_port == old.back.switch_port
        ]
        self._damped = {link: due for link, due in self._damped.items() if link in links}
        self._announced &= links
        for link in changed:
            self._link_changed(link, up=True)
        with control_plane.batch():
            control_plane.change_links(down=stale)
            control_plane.set_network(network)
            control_plane.change_links(up=changed)
        if stale:
            self.send_event_to_observers(TopologyChanged())

    def host_spoke(self, switch_port: SwitchPort) -> None:
        self._roles.host_spoke(switch_port, time.monotonic_ns())
        if switch_port in self.topology_db.links:
            self.topology_db.cut(switch_port)
            self.publish()

    # Switches and ports

    def _attach(self, datapath: Any) -> str | None:
        topology_db, local = self.topology_db, datapath.ports.get(ofp.OFPP_LOCAL)
        identity = SwitchId(datapath.id, local.name.decode(errors="replace") if local else "")
        if (
            not (self._control_plane.agents or self._flow_manager.connections)
            and self._flow_manager.found is None
        ):
            self._forget_absent_switches()  # The last network has gone, and this may be another.
        switch = topology_db.name_switch(identity, self._flow_manager.connections)
        if len(topology_db.switches) > MAX_SWITCHES:
            topology_db.forget_switch(switch)
            USER_LOG.warning(f"no more than {MAX_SWITCHES:,} switches are served")
            return None
        switch_ports = [
            self._record_port(switch, description) for description in list(datapath.ports.values())
        ]
        self._is_link[switch] = {end[1]: self._leads_to_switch(end) for end in switch_ports if end}
        self._write_port_rules(switch)
        self.publish()
        attached = self._flow_manager.attach(switch, datapath, topology_db.numbers[switch])
        connection = self._flow_manager.connections.get(switch)
        if connection is None or connection.datapath is not datapath or connection.features is None:
            return None
        for shortcoming in log_messages.shortcomings(switch, connection.features):
            USER_LOG.warning(shortcoming)
        if not attached:
            return None
        without = self._control_plane.protection.without_failover
        if connection.features.fails_over:
            without.discard(switch)
        else:
            without.add(switch)
        USER_LOG.info(f"switch {switch} connects (datapath id {datapath.id:x})")
        hub.spawn(self._prober.time_switch, switch, connection)
        return switch

    def _check_switch_down(self, switch: str) -> None:
        alive = switch in self._control_plane.agents
        super()._check_switch_down(switch)
        if alive and switch not in self._control_plane.agents:
            USER_LOG.error(f"switch {switch} is gone")

    def _connection_lost(self, switch: str) -> None:
        if switch in self._control_plane.agents:
            USER_LOG.error(f"switch {switch} has lost its connection")

    def _record_port(self, switch: str, description: Any) -> SwitchPort | None:
        if description.port_no > ofp.OFPP_MAX:
            return None
        port = Port(description.port_no, description.hw_addr, description.curr_speed * 1000)
        known = switch, self.topology_db.numbers[switch].inner(port.real_number)
        if self.topology_db.ports.get(known, port).mac != port.mac:
            self._set_port(known, None)
        if (end := self.topology_db.see_port(switch, port)) is None:
            USER_LOG.warning(f"switch {switch} has had over {MAX_PORTS:,} ports; the others are not used")
        elif end[1] != port.real_number:
            USER_LOG.warning(
                f"port {self.topology_db.describe(end)} is port {end[1]} in the API and the state"
            )
        return end

    def _see_port(self, switch: str, description: Any, deleted: bool = False) -> SwitchPort | None:
        switch_port = switch, self.topology_db.numbers[switch].inner(description.port_no)
        before = self.topology_db.ports.get(switch_port)
        if (recorded := self._record_port(switch, description)) is None:
            return None
        if self.topology_db.ports[recorded] != before:
            self.publish()
        self._set_port(recorded, None if deleted else description)
        return recorded

    def _carrier_changed(self, switch_port: SwitchPort, up: bool) -> None:
        now = time.monotonic_ns()
        if up:
            self._roles.port_up(switch_port, now)
            self._new_since[switch_port] = now
            if switch_port in self.topology_db.links:
                self._roles.linked(switch_port, now)
        else:
            self._roles.port_down(switch_port)
            self._prober.forget(switch_port)
            self._new_since.pop(switch_port, None)
        self._review_role(switch_port)

    def _leads_to_switch(self, switch_port: SwitchPort) -> bool:
        return (
            self._network.link_at.get(switch_port) in self._control_plane.links_up
            or self._roles.was_lately_linked(switch_port, time.monotonic_ns())
            or (switch_port in self.topology_db.links and switch_port not in self._ports_up)
        )

    def _review_role(self, switch_port: SwitchPort) -> None:
        (switch, port), is_link = switch_port, self._leads_to_switch(switch_port)
        if self._is_link[switch].get(port) != is_link:
            self._is_link[switch][port] = is_link
            self._write_port_rules(switch)
        faces_hosts = switch_port in self._ports_up and not is_link
        if faces_hosts != (switch_port in self.host_ports):
            self.host_ports ^= {switch_port}
            self.send_event_to_observers(HostPortChanged(switch_port, faces_hosts))
        self._review_edge(switch_port)

    def _review_edge(self, switch_port: SwitchPort) -> None:
        is_edge = (
            switch_port in self.host_ports
            and switch_port not in self.topology_db.links  # A silent link may come back at any moment.
            and self._roles.leads_nowhere(switch_port, time.monotonic_ns())
        )
        if is_edge != (switch_port in self._edge_ports):
            self._edge_ports ^= {switch_port}
            self.send_event_to_observers(EdgePortChanged(switch_port, is_edge))

    def _write_port_rules(self, switch: str) -> None:
        self._flow_manager.set_rules(switch, "base", port_rules(self._is_link[switch]))

    # Links

    @set_ev_cls(ProbeIn)
    def on_probe(self, event: ProbeIn) -> None:
        now, topology_db, prober = time.monotonic_ns(), self.topology_db, self._prober
        probe = prober.read(event.data, event.switch_port)
        if probe is None or not self._ports_up >= {event.switch_port, probe.origin}:
            return
        near, far = event.switch_port, probe.origin
        for switch_port in near, far:
            self._roles.probe_crossed(switch_port)
            self._review_edge(switch_port)
        known = near in topology_db.links and topology_db.links[near].peer == far
        if not known and (objection := self._objection(near, far)):
            ends = " - ".join(sorted(map(topology_db.describe, (near, far))))
            USER_LOG.warning(f"probes cross {ends}, but it is not used as a link: {objection}")
            return
        prober.record(probe, near, now)
        for switch_port in near, far:
            if switch_port in self.host_ports:
                self._new_since[switch_port] = now
            self._roles.linked(switch_port, now)
        if not known and (there := prober.delay(far, near)) is not None:
            if (back := prober.delay(near, far)) is not None:
                self._add_link(far, near, there, back)
        elif known and near in self._network.link_at:
            self._on_probe_heard(near)
        for switch_port in near, far:
            self._review_role(switch_port)

    def _objection(self, near: SwitchPort, far: SwitchPort) -> str:
        describe, now = self.topology_db.describe, time.monotonic_ns()
        if objection := self.topology_db.objection(near, far):
            return objection
        if end := self._roles.host_in_the_way(near, far):
            return f"a host has sent packets on {describe(end)}. If it is a link, turn that port off and on"
        for end, other in (near, far), (far, near):
            in_use = self._network.link_at.get(end) in self._control_plane.links_up
            has_other_peer = self._prober.peer(end) not in (None, other) and self._roles.was_lately_linked(
                end, now
            )
            if in_use or has_other_peer:
                return f"{describe(end)} leads elsewhere already, and a link joins just two ports"
        return ""

    def _add_link(self, near: SwitchPort, far: SwitchPort, there: int, back: int) -> None:
        self.topology_db.connect(near, far, there, back)
        self._found_at[near] = self._found_at[far] = time.monotonic_ns()
        self.publish()
        if near[0] == far[0]:
            ends = " and ".join(sorted(map(self.topology_db.describe, (near, far))))
            USER_LOG.warning(f"{ends} are joined to each other, and are not used")
        elif near in self._network.link_at:
            self._on_probe_heard(near)
            self._on_probe_heard(far)

    def _link_changed(self, link: Link, up: bool) -> None:
        if up and link not in self._announced:
            self._announced.add(link)
            USER_LOG.info(log_messages.link_summary(self.topology_db, link))
            if warning := log_messages.capacity_warning(self.topology_db, link):
                USER_LOG.warning(warning)
        else:
            name = log_messages.link_name(self.topology_db, link)
            USER_LOG.log(logging.INFO if up else logging.ERROR, f"{name} {'is back' if up else 'fails'}")

    def _send_probe(self, switch_port: SwitchPort) -> None:
        self._probed_at[switch_port] = time.monotonic_ns()
        self._prober.send(switch_port)
        if switch_port[0] in self._flow_manager.connections:
            self._roles.probe_sent(switch_port, time.monotonic_ns())

    def _answers_late(self, link: Link) -> bool:
        if super()._answers_late(link):
            return True
        return self._prober.is_receiving(
            [arc.switch_port for arc in link.arcs if arc.switch_port in self._unanswered]
        )

    def _keep_probing(self) -> None:
        """Probes new ports often, then less and less. Probes go one at a time, so none delays another."""
        while self.is_active:
            hub.sleep(PASS_SECONDS)
            for switch_port, since in list(self._new_since.items()):
                now = time.monotonic_ns()
                if switch_port in self.host_ports and self._is_being_tested(switch_port):
                    pause = min((now - since) // 2, EDGE_TIME // EDGE_PROBES)
                elif switch_port in self.host_ports:
                    pause = min((now - since) // 2, max(HOST_PROBING, len(self.host_ports) * PER_HOST_PORT))
                elif now - since < SETTLING or switch_port not in self._network.link_at:
                    pause = min((now - since) // 4, LINK_PROBING)
                else:
                    continue  # It gets the keep-alive probes.
                if now - self._probed_at.get(switch_port, 0) >= max(pause, QUICKEST_PROBING):
                    self._send_probe(switch_port)
                    hub.sleep(PROBE_GAP_SECONDS)

    def _is_being_tested(self, switch_port: SwitchPort) -> bool:
        return self._roles.is_untested(switch_port) and switch_port[0] in self._flow_manager.connections

    def _keep_reviewing(self) -> None:
        while self.is_active:
            hub.sleep(REVIEW_SECONDS)
            for switch_port in list(self._ports_up):
                self._review_role(switch_port)
            self._fail_unreachable_switches()
            given = self.topology_db.configured_arcs()
            changed = False
            for link in list(self._control_plane.links_up):
                for arc in link.arcs:
                    measured = self._prober.delay(arc.switch_port, arc.peer_switch_port)
                    if measured is None or arc.switch_port not in self.topology_db.links:
                        continue
                    if self._prober.drops_full_frames(arc.switch_port):
                        USER_LOG.warning(
                            log_messages.too_small(self.topology_db, link), extra={"about": "MTU"}
                        )
                    configured = given[arc.switch_port].delay if arc.switch_port in given else None
                    changed |= self._review_delay(link, arc.switch_port, measured, configured)
            if changed:
                self.publish()

    def _fail_unreachable_switches(self) -> None:
        """Takes down the links of disconnected switches that no connected switch can reach.

        Switches that vanish together report no failure, as when Mininet is killed and started again.
        """
        control_plane, connected = self._control_plane, list(self._flow_manager.connections)
        for switch in [each for each in self._disconnected_at if each in control_plane.agents and connected]:
            if all(control_plane.tables.least_delay(other, switch) is None for other in connected):
                for link in self._network.links_of[switch]:
                    self._link_down(link)

    def _review_delay(
        self, link: Link, switch_port: SwitchPort, measured: int, configured: int | None
    ) -> bool:
        """Stores a link's new delay, and returns whether it did.

        A change rebuilds the branches on the link, so it waits while a tree uses the link.
        """
        discovered = self.topology_db.links[switch_port]
        planned = discovered.delay if configured is None else configured
        if not differs(measured, self._prober.jitter(switch_port), planned):
            return False
        settling = time.monotonic_ns() - self._found_at.get(switch_port, -SETTLING) < SETTLING
        switch_ports, versioned_trees = (
            [arc.switch_port for arc in link.arcs],
            self._control_plane.protection.versioned_trees.values(),
        )
        if configured is None and (
            settling or not any(tree.frozen or tree.uses_any(switch_ports) for tree in versioned_trees)
        ):
            self.topology_db.links[switch_port] = replace(discovered, delay=measured)
            return True
        if measured > planned:
            name = log_messages.link_name(self.topology_db, link)
            USER_LOG.warning(
                log_messages.slower(name, measured, planned), extra={"about": f"{name} {planned}"}
            )
        return False
