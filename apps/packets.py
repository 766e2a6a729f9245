"""Sorts packet-ins by kind, so that each wakes only the app that wants it."""

from typing import Any, ClassVar

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import MAIN_DISPATCHER, set_ev_cls

from apps.events import ArpIn, IgmpIn, PacketIn, ProbeIn, SignalIn, UnicastIn
from apps.writer import SwitchWriter
from controller.forwarding.rules import ETH_ARP, ETH_IP, ETH_LLDP, ETH_SIGNALLING, IP_IGMP

ETHERNET_HEADER = 14
ROUTER_MAC = "02:71:63:00:00:01"
_BY_TYPE: dict[int, type[PacketIn]] = {ETH_LLDP: ProbeIn, ETH_SIGNALLING: SignalIn, ETH_ARP: ArpIn}


def kind_of(data: bytes) -> type[PacketIn]:
    eth_type = int.from_bytes(data[12:ETHERNET_HEADER])
    if eth_type == ETH_IP and data[23:24] == bytes([IP_IGMP]):
        return IgmpIn
    return _BY_TYPE.get(eth_type, UnicastIn)


class PacketSorter(OSKenApp):
    _EVENTS: ClassVar = [ArpIn, IgmpIn, ProbeIn, SignalIn, UnicastIn]

    def __init__(self, writer: SwitchWriter) -> None:
        super().__init__()
        self._writer = writer

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def on_packet(self, event: Any) -> None:
        switch, data = self._writer.names.get(event.msg.datapath), bytes(event.msg.data)
        if switch is not None and len(data) >= ETHERNET_HEADER:
            self.send_event_to_observers(kind_of(data)((switch, event.msg.match["in_port"]), data))
