"""Which switches and links are up.

A link is up once LLDP probes have crossed it both ways, and down when either end loses carrier or its switch.
Probes go out the moment a port comes up: os-ken's own discovery takes 50 ms a port.
"""

import logging
from typing import Any, ClassVar

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import DEAD_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.lib import hub
from os_ken.lib.packet import ethernet, lldp, packet
from os_ken.ofproto import ofproto_v1_3 as ofp

from apps.events import HostPortChanged, ProbeIn, RoutesChanged, SwitchGone
from apps.packets import ROUTER_MAC
from apps.writer import SwitchWriter
from controller.forwarding.rules import ETH_LLDP
from controller.model.deployment import datapath_ids
from controller.model.network import Endpoint, Network
from controller.protocols.fleet import Fleet

LOG = logging.getLogger(__name__)
PROBE_SECONDS = 0.25


def probe_frame(datapath_id: int, port: int) -> bytes:
    fields = [
        lldp.ChassisID(subtype=lldp.ChassisID.SUB_LOCALLY_ASSIGNED, chassis_id=b"dpid:%016x" % datapath_id),
        lldp.PortID(subtype=lldp.PortID.SUB_PORT_COMPONENT, port_id=port.to_bytes(4)),
        lldp.TTL(ttl=120),
        lldp.End(),
    ]
    frame = packet.Packet()
    frame.add_protocol(ethernet.ethernet(lldp.LLDP_MAC_NEAREST_BRIDGE, ROUTER_MAC, ETH_LLDP))
    frame.add_protocol(lldp.lldp(fields))
    frame.serialize()
    return bytes(frame.data)


class Discovery(OSKenApp):
    _EVENTS: ClassVar = [HostPortChanged, RoutesChanged, SwitchGone]

    def __init__(self, network: Network, fleet: Fleet, writer: SwitchWriter) -> None:
        super().__init__()
        self._network, self._fleet, self._writer = network, fleet, writer
        ids = datapath_ids(network)
        self._switches = {number: switch for switch, number in ids.items()}
        self._probes = {(switch, port): probe_frame(ids[switch], port) for switch, port in network.arcs}
        self._ports_up: set[Endpoint] = set()
        self._heard: set[Endpoint] = set()

    def start(self) -> None:
        super().start()
        self.threads.append(hub.spawn(self._keep_probing))

    @set_ev_cls(ofp_event.EventOFPStateChange, [MAIN_DISPATCHER, DEAD_DISPATCHER])
    def on_connection(self, event: Any) -> None:
        datapath = event.datapath
        if event.state == DEAD_DISPATCHER:
            if datapath in self._writer.names:
                self._lose(self._writer.names[datapath])
        elif (switch := self._switches.get(datapath.id)) is None:
            LOG.warning("ignoring switch %016x, which is not in the topology", datapath.id)
        else:
            if switch in self._writer.connections:
                self._lose(switch)
            self._writer.attach(switch, datapath)
            self._fleet.switch_up(switch)
            for description in list(datapath.ports.values()):
                self._set_port((switch, description.port_no), _is_up(description))

    @set_ev_cls(ofp_event.EventOFPPortStatus, MAIN_DISPATCHER)
    def on_port(self, event: Any) -> None:
        status = event.msg
        if (switch := self._writer.names.get(status.datapath)) is not None:
            up = status.reason != ofp.OFPPR_DELETE and _is_up(status.desc)
            self._set_port((switch, status.desc.port_no), up)

    @set_ev_cls(ProbeIn)
    def on_probe(self, event: ProbeIn) -> None:
        arc = self._network.arcs.get(event.end)
        if arc is None or event.data != self._probes[arc.far_end]:
            return
        if arc.end in self._ports_up and arc.far_end in self._ports_up and arc.end not in self._heard:
            self._heard.add(arc.end)
            if arc.far_end in self._heard:
                self._fleet.change_links(up=[self._network.link_at[arc.end]])
                self.send_event_to_observers(RoutesChanged())

    def _lose(self, switch: str) -> None:
        self._writer.detach(switch)
        self._fleet.switch_down(switch)
        self.send_event_to_observers(SwitchGone(switch))
        for end in [end for end in self._ports_up if end[0] == switch]:
            self._set_port(end, up=False)

    def _set_port(self, end: Endpoint, up: bool) -> None:
        if up == (end in self._ports_up) or end[1] > ofp.OFPP_MAX:
            return
        (self._ports_up.add if up else self._ports_up.remove)(end)
        arc = self._network.arcs.get(end)
        if arc is None:
            self.send_event_to_observers(HostPortChanged(end, up))
        elif up:
            self._probe(arc.end)
            self._probe(arc.far_end)
        else:
            self._heard -= {arc.end, arc.far_end}
            self._fleet.change_links(down=[self._network.link_at[end]])
            self.send_event_to_observers(RoutesChanged())

    def _probe(self, end: Endpoint) -> None:
        far_end = self._network.arcs[end].far_end
        if end in self._ports_up and far_end in self._ports_up and far_end not in self._heard:
            self._writer.packet_out(*end, self._probes[end])

    def _keep_probing(self) -> None:
        while self.is_active:
            hub.sleep(PROBE_SECONDS)
            for end in self._probes:
                self._probe(end)


def _is_up(description: Any) -> bool:
    return not (description.state & ofp.OFPPS_LINK_DOWN or description.config & ofp.OFPPC_PORT_DOWN)
