"""A strict switch that applies the OpenFlow messages the controller would send."""

import re
from functools import cache
from ipaddress import ip_address

from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from qoscast.apps.openflow.encoding import encode_change
from tests.apps.reference_messages import message_for


class FakeSwitch:
    def __init__(self):
        self.datapath = ProtocolDesc(ofp.OFP_VERSION)
        self.flows = {}
        self.groups = {}
        self.meters = {}
        self.dead = {ofp.OFPP_CONTROLLER}
        """The ports that are not live. The controller's never is, since nothing may depend on it."""
        self._unfinished = {}
        """The groups changed since the last barrier, with those that each points or pointed to."""

    def apply(self, change):
        message = message_for(self.datapath, change)
        message.serialize()
        assert encode_change(change) == message.buf
        if isinstance(message, parser.OFPFlowMod):
            key = message.priority, tuple(sorted(message.match.items()))
            if message.command == ofp.OFPFC_DELETE_STRICT:
                del self.flows[key]
            else:
                assert _groups_of(message) <= self.groups.keys(), "BAD_OUT_GROUP"
                assert all(each.meter_id in self.meters for each in message.instructions[:-1]), (
                    "UNKNOWN_METER"
                )
                self.flows[key] = message
        elif isinstance(message, parser.OFPMeterMod):
            assert (message.meter_id in self.meters) == (message.command != ofp.OFPMC_ADD), "METER_EXISTS"
            self.meters[message.meter_id] = message
        elif isinstance(message, parser.OFPBarrierRequest):
            self._unfinished.clear()
        elif isinstance(message, parser.OFPGroupMod):
            self._check_order(message)
            assert (message.group_id in self.groups) == (message.command != ofp.OFPGC_ADD), "GROUP_EXISTS"
            self.groups[message.group_id] = message
            for bucket in message.buckets:
                onward = [
                    a for a in bucket.actions if isinstance(a, parser.OFPActionOutput | parser.OFPActionGroup)
                ]
                assert len(onward) <= 1, "an action set holds one output"
                assert {getattr(a, "group_id", message.group_id) for a in onward} <= self.groups.keys(), (
                    "BAD_OUT_GROUP"
                )
            if message.command == ofp.OFPGC_DELETE:
                del self.groups[message.group_id]
                self.flows = {k: f for k, f in self.flows.items() if message.group_id not in _groups_of(f)}

    def _check_order(self, message):
        """Between two barriers, a switch may work in any order."""
        group = self.groups[message.group_id] if message.command == ofp.OFPGC_DELETE else message
        used = {a.group_id for b in group.buckets for a in b.actions if isinstance(a, parser.OFPActionGroup)}
        assert used.isdisjoint(self._unfinished), "no barrier after a group that this one points to"
        assert all(message.group_id not in each for each in self._unfinished.values()), "no barrier"
        self._unfinished[message.group_id] = used

    def _is_live(self, bucket):
        """As in Open vSwitch, where an ALL group with a bucket is always live."""
        watched = self.groups.get(bucket.watch_group)
        return bucket.watch_port not in self.dead or bool(watched and watched.buckets)

    def forward(self, in_port, vlan, **fields):
        """Where a packet comes out, as {port: its VLAN there}."""
        fields |= {"in_port": in_port, "vlan_vid": 0 if vlan is None else ofp.OFPVID_PRESENT | vlan}
        matching = [
            flow
            for flow in self.flows.values()
            if all(_matches(fields.get(name), wanted) for name, wanted in flow.match.items())
        ]
        priorities = [flow.priority for flow in matching]
        assert len(set(priorities)) == len(priorities), "overlapping flows"
        best = max(matching, key=lambda flow: flow.priority, default=None)
        return self._run(best.instructions[-1].actions, vlan, in_port) if best else {}

    def _run(self, actions, vlan, in_port):
        out = {}
        for action in actions:
            if isinstance(action, parser.OFPActionPushVlan):
                assert vlan is None, "a second tag"
                vlan = 0
            elif isinstance(action, parser.OFPActionSetField) and action.key == "vlan_vid":
                assert vlan is not None, "no tag to set"
                vlan = action.value & 0xFFF
            elif isinstance(action, parser.OFPActionPopVlan):
                assert vlan is not None, "no tag to pop"
                vlan = None
            elif isinstance(action, parser.OFPActionGroup):
                group = self.groups[action.group_id]
                live = [bucket for bucket in group.buckets if self._is_live(bucket)]
                for bucket in live[:1] if group.type == ofp.OFPGT_FF else live:
                    out |= self._run(bucket.actions, vlan, in_port)
            elif isinstance(action, parser.OFPActionOutput) and action.port != in_port:
                out[in_port if action.port == ofp.OFPP_IN_PORT else action.port] = vlan
        return out


def _groups_of(flow):
    return {
        each.group_id for each in flow.instructions[-1].actions if isinstance(each, parser.OFPActionGroup)
    }


def _matches(value, wanted):
    if value is None or not isinstance(wanted, tuple):
        return value == wanted
    return _number(value) & _number(wanted[1]) == _number(wanted[0])


@cache
def _number(value):
    if isinstance(value, int):
        return value
    return int(value.replace(":", ""), 16) if re.fullmatch("(..:){5}..", value) else int(ip_address(value))
