"""Discovery without a wiring plan: it takes any switch, probes every port, and charts what it finds."""

import time
from collections import defaultdict
from dataclasses import replace
from typing import Any

from os_ken.controller.handler import set_ev_cls
from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3 as ofp

from apps.discovery import LONGEST_BACKOFF_SECONDS, SWITCH_SECONDS, Discovery, wait_for
from apps.events import HostPortChanged, ProbeIn, RoutesChanged
from apps.standalone import wording
from apps.standalone.story import Story
from apps.standalone.surveyor import Surveyor
from apps.writer import SwitchWriter
from controller.agents.fleet import Fleet
from controller.charting.chart import Charter, Identity, Port
from controller.charting.probes import differs
from controller.charting.roles import Roles, port_rules
from controller.forwarding.dialect import MAX_PORTS
from controller.model.deployment import Deployment
from controller.model.network import MAX_SWITCHES, Endpoint, Link
from controller.model.units import MS, SECOND

PASS_SECONDS, PROBE_GAP_SECONDS, REVIEW_SECONDS = 0.01, 0.001, 0.25
QUICKEST_PROBING, LINK_PROBING, HOST_PROBING = 15 * MS, 250 * MS, SECOND
PER_HOST_PORT = 10 * MS
SETTLING = 10 * SECOND
"""Mininet shapes its links again once the switches have started, so a new link's delay is still in doubt."""
EMPTY_NETWORK_SECONDS = 1.0


class Explorer(Discovery):
    def __init__(
        self, deployment: Deployment, fleet: Fleet, writer: SwitchWriter, charter: Charter, story: Story
    ) -> None:
        super().__init__(deployment, fleet, writer)
        self.charter, self.chart = charter, charter.chart()
        self.host_ports: set[Endpoint] = set()
        self._story, self._surveyor, self._roles = story, Surveyor(writer), Roles()
        self._is_link: defaultdict[str, dict[int, bool]] = defaultdict(dict)
        """By switch and port: which rules the port has."""
        self._new_since: dict[Endpoint, int] = {}
        self._probed_at: dict[Endpoint, int] = {}
        self._found_at: dict[Endpoint, int] = {}
        self._announced: set[Link] = set()

    def start(self) -> None:
        super().start()
        self.threads += [hub.spawn(self._keep_probing), hub.spawn(self._keep_reviewing)]

    def wait_for_network(self, streams_expected: bool) -> None:
        fleet, writer = self._fleet, self._writer
        if streams_expected:
            self._story.tell("taking over from the last run: waiting for its switches")
            wait_for(lambda: bool(fleet.agents), SWITCH_SECONDS + LONGEST_BACKOFF_SECONDS)
            # If they come empty, this is a new network under the old names, and there is nothing to adopt.
            wait_for(lambda: not writer.came_empty.issuperset(fleet.agents), EMPTY_NETWORK_SECONDS)
            if not writer.came_empty.issuperset(fleet.agents):
                super().wait_for_network(streams_expected)
        self._forget_absent_switches()

    def _forget_absent_switches(self) -> None:
        """Only while no detour is planned, since their labels depend on the order of the switches."""
        homes = {source.switch for channel in self._fleet.channels.values() for source in channel.sources}
        kept = {*homes, *self._fleet.agents, *self._writer.connections}
        for switch in self.charter.switches.keys() - kept:
            self.charter.forget_switch(switch)
        self.publish()

    def publish(self) -> None:
        """Gives the agents the network as it is now charted."""
        network, fleet = self.charter.network(), self._fleet
        self.chart, links = self.charter.chart(), set(network.links)
        if network == fleet.network:
            return
        stale = fleet.links_up - links
        successors = {link: network.link_at.get(link.forward.end) for link in stale}
        changed = [new for old, new in successors.items() if new and new.back.end == old.back.end]
        self._damped = {link: due for link, due in self._damped.items() if link in links}
        self._announced &= links
        for link in changed:
            self._link_changed(link, up=True)
        with fleet.together():
            fleet.change_links(down=stale)
            fleet.set_network(network)
            fleet.change_links(up=changed)
        if stale:
            self.send_event_to_observers(RoutesChanged())

    def host_spoke(self, end: Endpoint) -> None:
        self._roles.host_spoke(end, time.monotonic_ns())
        if end in self.charter.wires:
            self.charter.cut(end)
            self.publish()

    # Switches and ports

    def _attach(self, datapath: Any) -> str | None:
        charter, local = self.charter, datapath.ports.get(ofp.OFPP_LOCAL)
        identity = Identity(datapath.id, local.name.decode(errors="replace") if local else "")
        if not (self._fleet.agents or self._writer.connections) and self._writer.found is None:
            self._forget_absent_switches()  # The last network has gone, and this may be another.
        switch = charter.name_switch(identity, self._writer.connections)
        if len(charter.switches) > MAX_SWITCHES:
            charter.forget_switch(switch)
            self._story.warn_once(f"no more than {MAX_SWITCHES:,} switches are served")
            return None
        ends = [self._chart_port(switch, description) for description in list(datapath.ports.values())]
        self._is_link[switch] = {end[1]: self._leads_to_switch(end) for end in ends if end}
        self._write_port_rules(switch)
        self.publish()
        attached = self._writer.attach(switch, datapath, charter.numbers[switch])
        connection = self._writer.connections.get(switch)
        if connection is None or connection.datapath is not datapath or connection.abilities is None:
            return None
        for shortcoming in wording.shortcomings(switch, connection.abilities):
            self._story.warn_once(shortcoming)
        if not attached:
            return None
        without = self._fleet.shield.without_failover
        (without.discard if connection.abilities.fails_over else without.add)(switch)
        self._story.tell(f"switch {switch} connects (datapath id {datapath.id:x})")
        hub.spawn(self._surveyor.time_switch, switch, connection)
        return switch

    def _bury_if_dead(self, switch: str) -> None:
        alive = switch in self._fleet.agents
        super()._bury_if_dead(switch)
        if alive and switch not in self._fleet.agents:
            self._story.tell(f"switch {switch} is gone", "bad")

    def _connection_lost(self, switch: str) -> None:
        if switch in self._fleet.agents:
            self._story.tell(f"switch {switch} has lost its connection", "bad")

    def _chart_port(self, switch: str, description: Any) -> Endpoint | None:
        if description.port_no > ofp.OFPP_MAX:
            return None
        port = Port(description.port_no, description.hw_addr, description.curr_speed * 1000)
        known = switch, self.charter.numbers[switch].inner(port.real_number)
        if self.charter.ports.get(known, port).mac != port.mac:
            self._set_port(known, None)
        if (end := self.charter.see_port(switch, port)) is None:
            self._story.warn_once(
                f"switch {switch} has had over {MAX_PORTS:,} ports; the others are not used"
            )
        elif end[1] != port.real_number:
            self._story.warn_once(
                f"port {self.charter.describe(end)} is port {end[1]} in the API and the state"
            )
        return end

    def _see_port(self, switch: str, description: Any, deleted: bool = False) -> Endpoint | None:
        end = switch, self.charter.numbers[switch].inner(description.port_no)
        before = self.charter.ports.get(end)
        if (charted := self._chart_port(switch, description)) is None:
            return None
        if self.charter.ports[charted] != before:
            self.publish()
        self._set_port(charted, None if deleted else description)
        return charted

    def _carrier_changed(self, end: Endpoint, up: bool) -> None:
        now = time.monotonic_ns()
        if up:
            self._roles.port_up(end, now)
            self._new_since[end] = now
            if end in self.charter.wires:
                self._roles.linked(end, now)
        else:
            self._roles.port_down(end)
            self._surveyor.forget(end)
            self._new_since.pop(end, None)
        self._review_role(end)

    def _leads_to_switch(self, end: Endpoint) -> bool:
        return (
            self._network.link_at.get(end) in self._fleet.links_up
            or self._roles.was_lately_linked(end, time.monotonic_ns())
            or (end in self.charter.wires and end not in self._ports_up)
        )

    def _review_role(self, end: Endpoint) -> None:
        (switch, port), is_link = end, self._leads_to_switch(end)
        if self._is_link[switch].get(port) != is_link:
            self._is_link[switch][port] = is_link
            self._write_port_rules(switch)
        faces_hosts = end in self._ports_up and not is_link
        if faces_hosts != (end in self.host_ports):
            self.host_ports ^= {end}
            self.send_event_to_observers(HostPortChanged(end, faces_hosts))

    def _write_port_rules(self, switch: str) -> None:
        self._writer.want(switch, "base", port_rules(self._is_link[switch]))

    # Links

    @set_ev_cls(ProbeIn)
    def on_probe(self, event: ProbeIn) -> None:
        now, charter, surveyor = time.monotonic_ns(), self.charter, self._surveyor
        probe = surveyor.read(event.data, event.end)
        if probe is None or not self._ports_up >= {event.end, probe.origin}:
            return
        near, far = event.end, probe.origin
        charted = near in charter.wires and charter.wires[near].peer == far
        if not charted and (objection := self._objection(near, far)):
            ends = " - ".join(sorted(map(charter.describe, (near, far))))
            self._story.warn_once(f"probes cross {ends}, but it is not taken for a link: {objection}")
            return
        surveyor.record(probe, near, now)
        for end in near, far:
            if end in self.host_ports:
                self._new_since[end] = now
            self._roles.linked(end, now)
        if not charted and (there := surveyor.delay(far, near)) is not None:
            if (back := surveyor.delay(near, far)) is not None:
                self._add_wire(far, near, there, back)
        elif charted and near in self._network.link_at:
            self._hear(near)
        for end in near, far:
            self._review_role(end)

    def _objection(self, near: Endpoint, far: Endpoint) -> str:
        describe, now = self.charter.describe, time.monotonic_ns()
        if objection := self.charter.objection(near, far):
            return objection
        if end := self._roles.host_in_the_way(near, far):
            return f"a host has spoken on {describe(end)}. If it is a link, take that port down and up"
        for end, other in (near, far), (far, near):
            in_use = self._network.link_at.get(end) in self._fleet.links_up
            courted = self._surveyor.peer(end) not in (None, other) and self._roles.was_lately_linked(
                end, now
            )
            if in_use or courted:
                return f"{describe(end)} leads elsewhere already, and a link joins just two ports"
        return ""

    def _add_wire(self, near: Endpoint, far: Endpoint, there: int, back: int) -> None:
        self.charter.connect(near, far, there, back)
        self._found_at[near] = self._found_at[far] = time.monotonic_ns()
        self.publish()
        if near[0] == far[0]:
            ends = " and ".join(sorted(map(self.charter.describe, (near, far))))
            self._story.warn_once(f"{ends} are joined to each other, and are not used")
        elif near in self._network.link_at:
            self._hear(near)
            self._hear(far)

    def _link_changed(self, link: Link, up: bool) -> None:
        if up and link not in self._announced:
            self._announced.add(link)
            self._story.tell(wording.link_terms(self.charter, link))
            if doubt := wording.doubtful_capacity(self.charter, link):
                self._story.warn_once(doubt)
        else:
            name = wording.link_name(self.charter, link)
            self._story.tell(f"{name} {'is back' if up else 'fails'}", "plain" if up else "bad")

    def _send_probe(self, end: Endpoint) -> None:
        self._probed_at[end] = time.monotonic_ns()
        self._surveyor.send(end)

    def _answers_late(self, link: Link) -> bool:
        if super()._answers_late(link):
            return True
        return self._surveyor.is_receiving([arc.end for arc in link.arcs if arc.end in self._unanswered])

    def _keep_probing(self) -> None:
        """Often at first, and then less and less. One at a time, so that probes do not hold each other up."""
        while self.is_active:
            hub.sleep(PASS_SECONDS)
            for end, since in list(self._new_since.items()):
                now = time.monotonic_ns()
                if end in self.host_ports:
                    pause = min((now - since) // 2, max(HOST_PROBING, len(self.host_ports) * PER_HOST_PORT))
                elif now - since < SETTLING or end not in self._network.link_at:
                    pause = min((now - since) // 4, LINK_PROBING)
                else:
                    continue  # It gets the keep-alive probes.
                if now - self._probed_at.get(end, 0) >= max(pause, QUICKEST_PROBING):
                    self._send_probe(end)
                    hub.sleep(PROBE_GAP_SECONDS)

    def _keep_reviewing(self) -> None:
        while self.is_active:
            hub.sleep(REVIEW_SECONDS)
            for end in list(self._ports_up):
                self._review_role(end)
            self._give_up_on_islands()
            given = self.charter.given_arcs()
            changed = False
            for link in list(self._fleet.links_up):
                for arc in link.arcs:
                    measured = self._surveyor.delay(arc.end, arc.far_end)
                    if measured is None or arc.end not in self.charter.wires:
                        continue
                    if self._surveyor.drops_full_frames(arc.end):
                        self._story.warn_once(wording.too_small(self.charter, link), about="MTU")
                    configured = given[arc.end].delay if arc.end in given else None
                    changed |= self._review_delay(link, arc.end, measured, configured)
            if changed:
                self.publish()

    def _give_up_on_islands(self) -> None:
        """Switches that vanish together report no failure, as when Mininet is killed and started again."""
        fleet, connected = self._fleet, list(self._writer.connections)
        for switch in [each for each in self._disconnected_at if each in fleet.agents and connected]:
            if all(fleet.tables.least_delay(other, switch) is None for other in connected):
                for link in self._network.links_of[switch]:
                    self._lower(link)

    def _review_delay(self, link: Link, end: Endpoint, measured: int, configured: int | None) -> bool:
        """Whether the chart has changed. A change rebuilds the branches on the link, so it can wait."""
        wire = self.charter.wires[end]
        planned = wire.delay if configured is None else configured
        if not differs(measured, self._surveyor.scatter(end), planned):
            return False
        settling = time.monotonic_ns() - self._found_at.get(end, -SETTLING) < SETTLING
        ends, guards = [arc.end for arc in link.arcs], self._fleet.shield.guards.values()
        if configured is None and (settling or not any(g.frozen or g.uses_any(ends) for g in guards)):
            self.charter.wires[end] = replace(wire, delay=measured)
            return True
        if measured > planned:
            name = wording.link_name(self.charter, link)
            self._story.warn_once(wording.slower(name, measured, planned), about=f"{name} {planned}")
        return False
