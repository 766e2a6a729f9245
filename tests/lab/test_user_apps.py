"""Users' own os-ken apps beside ours, on real switches."""

import sys

from tests.lab.driver import eventually
from tests.lab.test_resilience import scenario

APP = """
from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.ofproto import ofproto_v1_3 as ofp, ofproto_v1_3_parser as parser

class Careless(OSKenApp):
    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def on_switch(self, event):
        dp = event.msg.datapath
        dp.send_msg(parser.OFPGroupMod(dp, ofp.OFPGC_DELETE, group_id=ofp.OFPG_ALL))
        dp.send_msg(parser.OFPMeterMod(dp, ofp.OFPMC_DELETE, meter_id=ofp.OFPM_ALL))
        flood = parser.OFPBucket(actions=[parser.OFPActionOutput(ofp.OFPP_FLOOD)])
        dp.send_msg(parser.OFPGroupMod(dp, group_id=1, buckets=[flood]))
        dp.send_msg(parser.OFPMeterMod(dp, meter_id=1, bands=[parser.OFPMeterBandDrop(1)]))
        apply = parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [parser.OFPActionGroup(1)])
        dp.send_msg(parser.OFPFlowMod(dp, 9, priority=0, instructions=[parser.OFPInstructionMeter(1), apply]))
        dp.send_msg(parser.OFPFlowMod(dp, match=parser.OFPMatch(tcp_dst=1)))  # The switch refuses it.
        raise ValueError("a mistake")

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def on_packet(self, event):
        event.msg.datapath.send_msg(parser.OFPFlowStatsRequest(event.msg.datapath))
        event.msg.datapath.send_msg(parser.OFPPortStatsRequest(event.msg.datapath))

    @set_ev_cls(ofp_event.EventOFPFlowStatsReply, MAIN_DISPATCHER)
    def on_flows(self, event):
        print("cookies", sorted({flow.cookie for flow in event.msg.body}))

    @set_ev_cls(ofp_event.EventOFPPortStatsReply, MAIN_DISPATCHER)
    def on_ports(self, event):
        print("sending:", any(port.tx_bytes for port in event.msg.body))
"""
TELNET = "import socket; socket.create_connection(('10.0.0.3', 23), 0.3)"


def test_the_apps_rules_and_ours_survive_each_other_and_a_restart(start_lab, examples, write):
    lab = start_lab(scenario(), "--app", examples / "firewall.py", "--app", write(APP, "careless.py"))
    lab.wait_for_packets("h3", count=30)
    blocked = "blocked Telnet from 10.0.0.1 to 10.0.0.3"
    lab.expect(f'h1 {sys.executable} -c "{TELNET}"', "timed out", blocked, "cookies [9, 23]", "sending: True")
    lab("restart controller")  # The apps delete all that they can, under a running stream.
    lab.wait_for_packets("h3", count=30)

    # Once the audit has removed a flow that is nobody's, it has seen the apps' rules too.
    eventually(lambda: "priority=1001" not in lab("s1 ovs-ofctl -O OpenFlow13 dump-flows s1"))
    lab("s1 ovs-ofctl -O OpenFlow13 add-flow s1 priority=7,actions=drop")
    eventually(lambda: "priority=7 " not in lab("s1 ovs-ofctl -O OpenFlow13 dump-flows s1"))
    flows = lab("s1 ovs-ofctl -O OpenFlow13 dump-flows s1")
    assert "priority=1000,tcp" in flows and "priority=0 actions=meter:50001,group:4026531841" in flows
    report = lab.finish()
    assert (report["h3"]["lost"], report["h3"]["duplicates"]) == (0, 0)
