"""Ordinary traffic between hosts. ARP goes from edge to edge through the controller, so it cannot storm."""

from collections.abc import Iterable

from os_ken.base.app_manager import OSKenApp
from os_ken.controller.handler import set_ev_cls
from os_ken.lib.packet import arp, packet

from apps.events import ArpIn, HostPortChanged, RoutesChanged, SwitchGone, UnicastIn
from apps.writer import SwitchWriter
from controller.forwarding.rules import NO_RULES
from controller.forwarding.unicast import Unicast, Update
from controller.model.network import Endpoint, Network
from controller.protocols.tables import RoutingTables


class UnicastRouter(OSKenApp):
    def __init__(self, network: Network, tables: RoutingTables, writer: SwitchWriter) -> None:
        super().__init__()
        self._unicast = Unicast(network.hosts, tables)
        self.malformed = 0
        self._writer = writer
        self._host_ports: set[Endpoint] = set()

    @set_ev_cls(HostPortChanged)
    def on_port(self, event: HostPortChanged) -> None:
        (self._host_ports.add if event.up else self._host_ports.discard)(event.end)

    @set_ev_cls(RoutesChanged)
    def on_routes(self, event: RoutesChanged) -> None:
        self._install(self._unicast.reroute())

    @set_ev_cls(SwitchGone)
    def on_switch_gone(self, event: SwitchGone) -> None:
        for mac in self._unicast.forget_switch(event.switch):
            self._writer.want(event.switch, ("unicast", mac), NO_RULES)

    @set_ev_cls(ArpIn)
    def on_arp(self, event: ArpIn) -> None:
        message = packet.Packet(event.data).get_protocol(arp.arp)
        self.malformed += message is None
        if message is None or event.end not in self._host_ports:
            return
        for address in message.src_mac, message.src_ip:
            self._install(self._unicast.learn(address, event.end))
        wanted = message.dst_ip if message.opcode == arp.ARP_REQUEST else message.dst_mac
        known = self._unicast.locations.get(wanted)
        for end in self._host_ports if known is None else [known]:
            if end != event.end:
                self._writer.packet_out(*end, event.data)

    @set_ev_cls(UnicastIn)
    def on_miss(self, event: UnicastIn) -> None:
        switch, mac = event.end[0], event.data[:6].hex(":")
        self._install(self._unicast.route(switch, mac))
        port = self._unicast.port(switch, mac)
        if port is not None and port != event.end[1]:
            self._writer.packet_out(switch, port, event.data)

    def _install(self, updates: Iterable[Update]) -> None:
        for switch, mac, rules in updates:
            self._writer.want(switch, ("unicast", mac), rules)
