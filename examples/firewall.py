"""An ordinary os-ken app that runs beside qoscast. It blocks Telnet, and logs who tries it.

sudo python3 mininet_topos/run.py --cli --app examples/firewall.py
mininet> h1 bash -c 'timeout 1 cat < /dev/tcp/10.0.0.2/23'
"""

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.lib.packet import ipv4, packet
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

TELNET = {"eth_type": 0x0800, "ip_proto": 6, "tcp_dst": 23}
COOKIE = 23
PRIORITY = 1000  # qoscast's own flows have priorities from 49 to 401.


class Firewall(OSKenApp):
    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def on_switch(self, event):
        datapath = event.msg.datapath
        # This deletes the flows of the app's last run. It cannot delete those of qoscast.
        everything = {"table_id": ofp.OFPTT_ALL, "out_port": ofp.OFPP_ANY, "out_group": ofp.OFPG_ANY}
        datapath.send_msg(parser.OFPFlowMod(datapath, command=ofp.OFPFC_DELETE, **everything))
        datapath.send_barrier()
        to_controller = parser.OFPActionOutput(ofp.OFPP_CONTROLLER, ofp.OFPCML_NO_BUFFER)
        self.add_flow(datapath, PRIORITY, TELNET, [to_controller])

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def on_packet(self, event):
        if event.msg.cookie != COOKIE:
            return  # Another app's flow has sent it.
        datapath, header = event.msg.datapath, packet.Packet(event.msg.data).get_protocol(ipv4.ipv4)
        self.logger.info("firewall: blocked Telnet from %s to %s", header.src, header.dst)
        # For the next minute, the switch drops this host's attempts by itself.
        self.add_flow(datapath, PRIORITY + 1, TELNET | {"ipv4_src": header.src}, [], hard_timeout=60)

    def add_flow(self, datapath, priority, fields, actions, **options):
        instructions = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions)]
        flow = {"priority": priority, "match": parser.OFPMatch(**fields), "instructions": instructions}
        datapath.send_msg(parser.OFPFlowMod(datapath, COOKIE, **flow, **options))
