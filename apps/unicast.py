"""Forwards unicast between hosts. The controller relays ARP between host ports, so ARP cannot loop."""

import time
from collections.abc import Callable, Iterable
from ipaddress import IPv4Address

from os_ken.base.app_manager import OSKenApp
from os_ken.controller.handler import set_ev_cls
from os_ken.lib.packet import arp, ethernet, packet

from qoscast.apps.events import (
    ArpIn,
    HostPortChanged,
    IgmpIn,
    PacketIn,
    StreamIn,
    SwitchGone,
    TopologyChanged,
    UnicastIn,
)
from qoscast.apps.openflow.flow_manager import FlowManager
from qoscast.apps.packet_in import ROUTER_MAC, eth_type_of
from qoscast.controller.agent.routing_tables import RoutingTables
from qoscast.controller.forwarding.rules import ETH_ARP, ETH_IP, MARK_PREFIX, NO_RULES
from qoscast.controller.forwarding.unicast import LoopDetector, Unicast, Update
from qoscast.controller.model.network import Host, Network, SwitchPort

ARP_FRAME, IP_DESTINATION = 42, slice(30, 34)
NO_ADDRESS = "0.0.0.0"
MAX_BUFFERED = 256


def arp_probe(address: str) -> bytes:
    """Builds an ARP request with no sender address (RFC 5227), which changes no host's cache."""
    frame = packet.Packet()
    frame.add_protocol(ethernet.ethernet("ff:ff:ff:ff:ff:ff", ROUTER_MAC, ETH_ARP))
    frame.add_protocol(arp.arp_ip(arp.ARP_REQUEST, ROUTER_MAC, NO_ADDRESS, "00:00:00:00:00:00", address))
    frame.serialize()
    return bytes(frame.data)


class UnicastRouter(OSKenApp):
    """Learns the hosts' ports, and installs a flow when a switch has none for a destination."""

    def __init__(self, network: Network, tables: RoutingTables, flow_manager: FlowManager) -> None:
        super().__init__()
        self._unicast = Unicast(network.hosts, tables)
        self.malformed = 0
        self._flow_manager = flow_manager
        self.host_watchers: list[Callable[[str, str, SwitchPort], None]] = []
        """Each is called with the IP address, MAC address and port of every host that sends ARP."""
        self._host_ports: set[SwitchPort] = set()
        self._loop_detector = LoopDetector()
        self._buffered: dict[str, UnicastIn] = {}
        """Holds, by address, the first packet to a host that has sent no ARP, as with static ARP tables."""

    def ask_for(self, address: str, switch_ports: Iterable[SwitchPort] | None = None) -> None:
        probe = arp_probe(address)
        for switch_port in self._host_ports if switch_ports is None else switch_ports:
            self._flow_manager.packet_out(*switch_port, probe)

    def forget(self, host: Host) -> None:
        self._install(self._unicast.forget_host(host))

    @set_ev_cls(HostPortChanged)
    def on_port(self, event: HostPortChanged) -> None:
        if event.up:
            self._host_ports.add(event.switch_port)
        else:
            self._host_ports.discard(event.switch_port)
        if event.up:
            for address in self._buffered:
                self.ask_for(address, [event.switch_port])

    @set_ev_cls(TopologyChanged)
    def on_routes(self, event: TopologyChanged) -> None:
        self._install(self._unicast.reroute())

    @set_ev_cls(SwitchGone)
    def on_switch_gone(self, event: SwitchGone) -> None:
        for mac in self._unicast.forget_switch(event.switch):
            self._flow_manager.set_rules(event.switch, ("unicast", mac), NO_RULES)

    @set_ev_cls(ArpIn)
    def on_arp(self, event: ArpIn) -> None:
        message = packet.Packet(event.data).get_protocol(arp.arp)
        self.malformed += message is None
        if message is None or event.switch_port not in self._host_ports or message.src_mac == ROUTER_MAC:
            return
        earlier = self._loop_detector.origin(event.data[:ARP_FRAME], event.switch_port, time.monotonic_ns())
        if earlier not in (None, event.switch_port):
            return
        for address in message.src_mac, message.src_ip:
            self._install(self._unicast.learn(address, event.switch_port))
        for watcher in self.host_watchers if message.src_ip != NO_ADDRESS else ():
            watcher(message.src_ip, message.src_mac, event.switch_port)
        if (buffered := self._buffered.pop(message.src_ip, None)) and self._unicast.reaches(
            buffered.switch_port, event.switch_port
        ):
            self._flow_manager.packet_out(*event.switch_port, buffered.data)
        if message.opcode != arp.ARP_REQUEST and message.dst_mac == ROUTER_MAC:
            return
        wanted = message.dst_ip if message.opcode == arp.ARP_REQUEST else message.dst_mac
        known = self._unicast.locations.get(wanted)
        # A request that is repeated has had no answer, so the host may have moved.
        unanswered = earlier is not None and message.opcode == arp.ARP_REQUEST
        for switch_port in [known] if known in self._host_ports and not unanswered else self._host_ports:
            # While there is no path, ARP is not relayed: the host asks again, and loses no data packet.
            if switch_port != event.switch_port and self._unicast.reaches(event.switch_port, switch_port):
                self._flow_manager.packet_out(*switch_port, event.data)

    @set_ev_cls([IgmpIn, StreamIn])
    def on_host_frame(self, event: PacketIn) -> None:
        """Learns the hosts that send no ARP: IPv6 hosts by their MLD, and DHCP clients by their requests."""
        source = event.data[6:12]
        ours = int.from_bytes(source[:2]) == MARK_PREFIX  # It has crossed a link that is not yet known.
        if event.switch_port in self._host_ports and not ours:
            self._install(self._unicast.learn(source.hex(":"), event.switch_port))

    @set_ev_cls(UnicastIn)
    def on_miss(self, event: UnicastIn) -> None:
        if event.data[6:12].hex(":") not in self._unicast.locations:
            self.on_host_frame(event)
        switch, mac = event.switch_port[0], event.data[:6].hex(":")
        self._install(self._unicast.route(switch, mac, event.priority_tagged))
        port = self._unicast.port(switch, mac)
        if port is not None and port != event.switch_port[1]:
            self._flow_manager.packet_out(switch, port, event.data)
        elif mac not in self._unicast.locations and eth_type_of(event.data) == ETH_IP:
            self._buffer(event)

    def _buffer(self, event: UnicastIn) -> None:
        if event.switch_port in self._host_ports and len(event.data) >= IP_DESTINATION.stop:
            address = str(IPv4Address(event.data[IP_DESTINATION]))
            self._buffered[address] = event
            if len(self._buffered) > MAX_BUFFERED:
                del self._buffered[next(iter(self._buffered))]
            self.ask_for(address)

    def _install(self, updates: Iterable[Update]) -> None:
        for switch, mac, rules in updates:
            self._flow_manager.set_rules(switch, ("unicast", mac), rules)
