"""Users' own os-ken apps (`--app`): what they send and see, and what happens when they are wrong."""

import sys
from types import SimpleNamespace

import pytest
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from qoscast.apps.openflow.id_ranges import FIRST_USER_GROUP, FIRST_USER_METER, USER_COOKIE, is_user_xid
from qoscast.apps.user_apps.datapath import UserDatapath, is_for_user_apps
from qoscast.apps.user_apps.loader import load_app_classes
from qoscast.controller.forwarding.capabilities import MAX_PORTS
from qoscast.controller.forwarding.labels import group_id, mark
from qoscast.controller.forwarding.rules import FIRST_STREAM_METER
from qoscast.controller.membership.senders import MAX_SENDERS
from qoscast.controller.model.errors import InputError
from qoscast.mininet_topos.scenarios.schema import MAX_CHANNELS
from tests.apps.wire_switch import WireSwitch
from tests.qoscast.test_controller import arp_request
from tests.standalone import Controller

IMPORTS = """\
import time
from os_ken.base.app_manager import OSKenApp
from os_ken.controller import dpset, ofp_event
from os_ken.controller.handler import MAIN_DISPATCHER, set_ev_cls
"""


@pytest.fixture
def datapath():
    sent, added = [], set()
    real = SimpleNamespace(
        state="main", socket=SimpleNamespace(sendall=lambda data: sent.append(bytes(data)))
    )
    datapath = UserDatapath(real, lambda: added)
    datapath.sent = sent
    return datapath


def test_the_apps_ranges_lie_above_ours():
    assert group_id(MAX_CHANNELS + MAX_SENDERS + 1, 0) < FIRST_USER_GROUP
    assert FIRST_STREAM_METER + MAX_PORTS < FIRST_USER_METER


def test_a_flow_mod_reaches_only_the_apps_flows_groups_and_meters(datapath):
    apply = parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [parser.OFPActionGroup(1)])
    flow = parser.OFPFlowMod(datapath, cookie=5, instructions=[parser.OFPInstructionMeter(2), apply])
    for _ in range(2):  # Sending leaves the app's own object as it was.
        assert datapath.send_msg(flow)
    assert datapath.sent[0] == datapath.sent[1] and (flow.cookie, flow.xid) == (5, 1)
    xid = int.from_bytes(datapath.sent[0][4:8])
    sent = parser.OFPFlowMod.parser(None, 4, ofp.OFPT_FLOW_MOD, len(datapath.sent[0]), xid, datapath.sent[0])
    assert is_user_xid(xid) and (sent.cookie, sent.cookie_mask) == (USER_COOKIE | 5, USER_COOKIE)
    assert sent.instructions[0].meter_id == FIRST_USER_METER + 2
    assert sent.instructions[1].actions[0].group_id == FIRST_USER_GROUP + 1


def test_deleting_all_groups_or_meters_deletes_the_apps_own(datapath):
    for number in 3, 4:
        datapath.send_msg(parser.OFPGroupMod(datapath, group_id=number))
        datapath.send_msg(parser.OFPMeterMod(datapath, meter_id=number + 2))
    datapath.sent.clear()
    for _ in range(2):
        datapath.send_msg(parser.OFPGroupMod(datapath, ofp.OFPGC_DELETE, group_id=ofp.OFPG_ALL))
        datapath.send_msg(parser.OFPMeterMod(datapath, ofp.OFPMC_DELETE, meter_id=ofp.OFPM_ALL))
    deleted = [int.from_bytes(each[12:16]) for each in datapath.sent]
    assert deleted == [FIRST_USER_GROUP + 3, FIRST_USER_GROUP + 4, FIRST_USER_METER + 5, FIRST_USER_METER + 6]


def test_what_would_change_our_connection_or_leave_the_range_is_not_sent(datapath):
    assert not datapath.send_msg(parser.OFPRoleRequest(datapath, ofp.OFPCR_ROLE_SLAVE, 0))
    with pytest.raises(ValueError, match="group 268435456 is too large"):
        datapath.send_msg(parser.OFPGroupMod(datapath, group_id=2**28))
    assert datapath.sent == []


def test_a_reply_shows_the_apps_own_groups_under_their_own_numbers(datapath):
    datapath.send_msg(request := parser.OFPGroupDescStatsRequest(datapath))
    groups = [parser.OFPGroupDescStats(0, number, []) for number in (group_id(1, 0), FIRST_USER_GROUP + 7)]
    reply = parser.OFPGroupDescStatsReply(None, body=groups)
    reply.xid = int.from_bytes(datapath.sent[0][4:8])
    assert is_for_user_apps(reply)
    seen = datapath.received(reply)
    assert ([each.group_id for each in seen.body], seen.xid, seen.datapath) == ([7], request.xid, datapath)
    reply.xid = 2**31 + 1
    assert not is_for_user_apps(reply)


@pytest.mark.parametrize(
    ("cookie", "source", "theirs"),
    [
        (USER_COOKIE, "02:00:00:00:00:01", True),
        (USER_COOKIE, mark(1), False),
        (0, "02:00:00:00:00:01", False),
        (2**64 - 1, "02:00:00:00:00:01", False),
    ],
)
def test_an_app_gets_the_packets_of_its_flows_but_never_a_channels(cookie, source, theirs):
    frame = bytes(6) + bytes.fromhex(source.replace(":", "")) + bytes(2)
    assert is_for_user_apps(parser.OFPPacketIn(None, cookie=cookie, data=frame)) == theirs


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\nfrom ryu.base import app_manager", "line 2: it imports ryu; os-ken is the successor"),
        ("import os, ryu.app", "line 1: it imports ryu"),
        ("\n\nclass App(", "line 3: SyntaxError"),
        (b"\x00\xff", "(Syntax|Value)Error"),
        (IMPORTS, "defines no subclass"),
        ("from os_ken.base import app_manager\napp_manager.RyuApp", "line 2: .* `OSKenApp` for `RyuApp`"),
        ("raise SystemExit(0)", "line 1: SystemExit"),
        (IMPORTS + "class Old(OSKenApp): OFP_VERSIONS = [1]", "Old.OFP_VERSIONS must include OpenFlow 1.3"),
    ],
)
def test_a_bad_file_gets_one_error_with_its_place(write, monkeypatch, text, message):
    monkeypatch.setattr(sys, "path", list(sys.path))
    with pytest.raises(InputError, match=rf"^--app: \S+json\.py.*{message}"):
        load_app_classes(write(text, "json.py"))  # It has a library's name, and must still be the one read.


@pytest.mark.parametrize("command", ["controller", "lab"])
def test_a_missing_file_ends_the_command_before_anything_starts(qoscast, tmp_path, command):
    result = qoscast(command, "--app", tmp_path / "gone.py")
    assert result.exit_code == 2 and len(result.output.splitlines()) == 1
    assert f"--app: {tmp_path / 'gone.py'}: no such file" in result.output


STUCK = """
class HostTracker(OSKenApp):  # One of ours has that name too.
    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def on_packet(self, event):
        time.sleep(1000)
"""
MONITOR = """
class Monitor(OSKenApp):
    _CONTEXTS = {"switches": dpset.DPSet}

    def __init__(self, switches):
        super().__init__()
        self.switches = switches

    @set_ev_cls(dpset.EventDP)
    def on_switch(self, event):
        datapath = self.switches.get(event.dp.id)
        datapath.send_msg(datapath.ofproto_parser.OFPMeterStatsRequest(datapath))
        raise KeyError("a mistake")

    @set_ev_cls(ofp_event.EventOFPErrorMsg, MAIN_DISPATCHER)
    def on_error(self, event):
        self.logger.info("error for request %d of switch %d", event.msg.xid, event.msg.datapath.id)
"""


def test_apps_that_hang_or_raise_do_not_stop_the_controller(tmp_path, write):
    apps = "--app", write(IMPORTS + STUCK, "stuck.py"), "--app", write(IMPORTS + MONITOR, "my monitor.py")
    controller = Controller(tmp_path, "--listen", "0", *apps)
    try:
        switch = WireSwitch(int(controller.says(r"switches on 127\.0\.0\.1:(\d+)")[1]), 7, "s7", [1, 2])
        for text in "switch s7 connects", "KeyError: 'a mistake'", "error for request 1 of switch 7":
            controller.says(text)
        for _ in range(1100):
            switch.packet_in(2, arp_request(2), cookie=USER_COOKIE)
        controller.says("app HostTracker does not keep up")
        switch.packet_in(1, arp_request(1))
        controller.says("host 10.0.0.1 is at s7:1")
        assert "10.0.0.2" not in controller.output, "the apps' packets are not ours"
        assert controller.output.count("error for request") == 1, "our errors are not the apps'"
    finally:
        controller.kill()
