"""Finds hosts by their ARP and IGMP, and opens each configured channel once a source of it is found."""

from dataclasses import dataclass
from ipaddress import IPv4Address

from os_ken.base.app_manager import OSKenApp
from os_ken.controller.handler import set_ev_cls
from os_ken.lib import hub

from qoscast.apps.discovery.topology_discovery import TopologyDiscovery
from qoscast.apps.events import HostPortChanged, IgmpIn
from qoscast.apps.packet_in import ROUTER_MAC, eth_type_of
from qoscast.apps.rpc.lab_routes import Apps
from qoscast.apps.unicast import NO_ADDRESS
from qoscast.apps.user_log import USER_LOG
from qoscast.controller.discovery.topology_db import HostLocation, locate_sources
from qoscast.controller.forwarding.rules import ETH_IP
from qoscast.controller.model.network import SwitchPort

TICK_SECONDS = 0.02
TICKS_BETWEEN_PROBES, PROBES_BEFORE_A_MOVE = 25, 3
ADDRESSES_AT_ONCE = 8
IP_SOURCE = slice(26, 30)


@dataclass
class PendingMove:
    """An address has been seen at a new port. The move counts only if the old port stops answering."""

    location: HostLocation
    probes: int = 0


class HostTracker(OSKenApp):
    """Records which port each host is on, and sends ARP probes for sources that are not yet located.

    When a source is found, moves or is lost, it updates the channels of that source.
    """

    def __init__(self, apps: Apps, discovery: TopologyDiscovery) -> None:
        super().__init__()
        self._agents, self._unicast = apps.agents, apps.unicast
        self._discovery, self._topology_db = discovery, discovery.topology_db
        self._channels = self._topology_db.settings.channels
        self._pending_moves: dict[str, PendingMove] = {}
        self._missing_sources: list[str] = []
        self._followed_network = apps.agents.control_plane.network
        self._hosts_changed = False
        apps.unicast.host_watchers.append(self._see)

    def start(self) -> None:
        super().start()
        self.threads.append(hub.spawn(self._keep_looking))

    @set_ev_cls(IgmpIn)
    def on_report(self, event: IgmpIn) -> None:
        mac, source = event.data[6:12].hex(":"), event.data[IP_SOURCE]
        if eth_type_of(event.data) == ETH_IP and mac != ROUTER_MAC and len(source) == 4:
            self._see(str(IPv4Address(source)), mac, event.switch_port)

    @set_ev_cls(HostPortChanged)
    def on_port(self, event: HostPortChanged) -> None:
        if event.up:
            for address in self._missing_sources[:ADDRESSES_AT_ONCE]:
                self._unicast.ask_for(address, [event.switch_port])
        else:
            for host in self._agents.control_plane.network.hosts:
                if host.switch_port == event.switch_port:
                    self._unicast.forget(host)  # It may move to another port without sending ARP.

    def _see(self, address: str, mac: str, switch_port: SwitchPort) -> None:
        if switch_port not in self._discovery.host_ports or address == NO_ADDRESS:
            return
        self._discovery.host_spoke(switch_port)
        known = self._topology_db.hosts.get(address)
        if known and known.end != switch_port and known.end in self._discovery.host_ports:
            self._pending_moves.setdefault(address, PendingMove(HostLocation(switch_port, mac)))
            return
        if move := self._pending_moves.pop(address, None):
            here, there = map(self._topology_db.describe, (switch_port, move.location.end))
            USER_LOG.warning(
                f"a host at {there} uses {address}, which still answers at {here}", extra={"about": address}
            )
        self._locate(address, HostLocation(switch_port, mac))

    def _locate(self, address: str, location: HostLocation) -> None:
        known = self._topology_db.hosts.get(address)
        if self._topology_db.see_host(address, location):
            self._hosts_changed = True
            if known is None or known.end != location.end:
                given = self._topology_db.settings.hosts.get(address)
                name = f"{given.name} ({address})" if given and given.name != address else address
                USER_LOG.info(f"host {name} is at {self._topology_db.describe(location.end)}")

    def _keep_looking(self) -> None:
        while self.is_active:
            self._list_missing_sources()
            for _ in range(TICKS_BETWEEN_PROBES):
                if self._hosts_changed:
                    self._hosts_changed = False
                    self._discovery.publish()
                if self._followed_network is not self._agents.control_plane.network:
                    self._follow_hosts()
                hub.sleep(TICK_SECONDS)
            self._send_probes()

    def _send_probes(self) -> None:
        for address, move in list(self._pending_moves.items()):
            move.probes += 1
            known = self._topology_db.hosts.get(address)
            if known and move.probes <= PROBES_BEFORE_A_MOVE:
                self._unicast.ask_for(address, [known.end])
            elif self._pending_moves.pop(address).location.end in self._discovery.host_ports:
                self._locate(address, move.location)
        asked = self._missing_sources[:ADDRESSES_AT_ONCE]
        self._missing_sources = self._missing_sources[len(asked) :] + asked
        for address in asked:
            self._unicast.ask_for(address)

    def _follow_hosts(self) -> None:
        agents, control_plane = self._agents, self._agents.control_plane
        before, self._followed_network = self._followed_network, control_plane.network
        hosts = control_plane.network.hosts
        if before.hosts == hosts:
            return
        locations = {(host.address, host.switch_port) for host in hosts}
        for host in before.hosts:
            if (host.address, host.switch_port) not in locations:
                self._unicast.forget(host)
        wanted = locate_sources(self._channels, hosts)
        for channel in self._channels:
            agents.configure(channel.name, wanted.get(channel.name))
        made = [
            each
            for each in control_plane.channels.values()
            if not each.automatic and each != wanted.get(each.name)
        ]
        for name, moved in locate_sources(made, hosts).items():
            if moved != control_plane.channels[name] and len(moved.sources) == len(
                control_plane.channels[name].sources
            ):
                control_plane.remove_channel(name)
                control_plane.add_channel(moved)

    def _list_missing_sources(self) -> None:
        """Lists the sources that are not located.

        A source need never send ARP, so it is probed for at each new port, and at all ports in turn.
        """
        control_plane = self._agents.control_plane
        channels = (
            *self._channels,
            *(each for each in control_plane.channels.values() if not each.automatic),
        )
        located = {
            host.address
            for host in control_plane.network.hosts
            if host.switch_port in self._discovery.host_ports
        }
        missing = {source.address for channel in channels for source in channel.sources} - located
        self._missing_sources = [each for each in self._missing_sources if each in missing] + sorted(
            missing - {*self._missing_sources}
        )
