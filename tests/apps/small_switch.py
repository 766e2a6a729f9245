"""A switch with little room, joined to the real flow manager. It works only when a test lets it."""

import struct
from collections import deque
from types import SimpleNamespace

from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from qoscast.apps.openflow.encoding import encode_changes
from qoscast.controller.forwarding.diff import (
    DeleteFlow,
    DeleteGroup,
    DeleteMeter,
    PutFlow,
    PutGroup,
    PutMeter,
)
from qoscast.controller.forwarding.rules import Rules, ToGroup, ToMeter
from tests.apps.reference_messages import message_for

GROUP, METER = ofp.OFPET_GROUP_MOD_FAILED, ofp.OFPET_METER_MOD_FAILED


class SmallSwitch(ProtocolDesc):
    """It is also its own datapath and socket. Like Open vSwitch, it lets a group point to a missing one."""

    def __init__(self, flow_manager, monkeypatch):
        super().__init__(ofp.OFP_VERSION)
        self.rules, self.socket, self.flow_manager = Rules(), self, flow_manager
        self.room = {"flows": 10**6, "groups": 10**6, "meters": 10**6}
        self.ignores = lambda change: False
        self.changes, self.errors = [], []
        self._inbox, self._by_xid = deque(), {}

        def encode_and_note(steps, xids):
            self._by_xid.update(zip(xids, steps, strict=True))
            return encode_changes(steps, xids)

        monkeypatch.setattr("qoscast.apps.openflow.connection.encode_changes", encode_and_note)

    def sendall(self, data):
        while data:
            _, kind, length, xid = struct.unpack_from("!BBHI", data)
            self._inbox.append((kind, xid, int.from_bytes(data[8:10])))
            data = data[length:]

    def work(self, messages=10_000):
        """Until nothing is left, or that many are done."""
        for _ in range(messages):
            for _ in range(5):
                hub.sleep(0)
            if not self._inbox:
                return
            self._handle(*self._inbox.popleft())
        assert messages < 10_000, "the controller never stops sending"

    def finish(self, function, *arguments):
        thread = hub.spawn(function, *arguments)
        self.work()
        return thread.wait()

    def _handle(self, kind, xid, question):
        def event(**fields):
            return SimpleNamespace(msg=SimpleNamespace(datapath=self, xid=xid, msg_type=kind + 1, **fields))

        if kind == ofp.OFPT_BARRIER_REQUEST:
            if xid:
                self.flow_manager.on_reply(event())
        elif kind == ofp.OFPT_MULTIPART_REQUEST:
            self.flow_manager.on_reply(event(body=self._listing(question)))
        else:
            self.changes.append(change := self._by_xid.pop(xid))
            if not self.ignores(change) and (error := self._apply(change)):
                self.errors.append(error)
                self.flow_manager.on_error(event(type=error[0], code=error[1]))

    def _listing(self, question):
        put, held = {
            ofp.OFPMP_FLOW: (PutFlow, self.rules.flows),
            ofp.OFPMP_GROUP_DESC: (PutGroup, self.rules.groups),
            ofp.OFPMP_METER_CONFIG: (PutMeter, self.rules.meters),
        }[question]
        return [message_for(self, put(name, rule, False)) for name, rule in held.items()]

    def _apply(self, change):
        flows, groups, meters = self.rules.flows, self.rules.groups, self.rules.meters
        match change:
            case PutFlow(match, actions):
                if any(isinstance(each, ToGroup) and each.group not in groups for each in actions):
                    return ofp.OFPET_BAD_ACTION, ofp.OFPBAC_BAD_OUT_GROUP
                if any(isinstance(each, ToMeter) and each.meter not in meters for each in actions):
                    return METER, ofp.OFPMMFC_INVALID_METER
                if match not in flows and len(flows) >= self.room["flows"]:
                    return ofp.OFPET_FLOW_MOD_FAILED, ofp.OFPFMFC_TABLE_FULL
                flows[match] = actions
            case PutGroup(group, buckets, exists):
                if exists != (group in groups):
                    return GROUP, ofp.OFPGMFC_UNKNOWN_GROUP if exists else ofp.OFPGMFC_GROUP_EXISTS
                if not exists and len(groups) >= self.room["groups"]:
                    return GROUP, ofp.OFPGMFC_OUT_OF_GROUPS
                groups[group] = buckets
            case PutMeter(number, meter, exists):
                if exists != (number in meters):
                    return METER, ofp.OFPMMFC_UNKNOWN_METER if exists else ofp.OFPMMFC_METER_EXISTS
                if not exists and len(meters) >= self.room["meters"]:
                    return METER, ofp.OFPMMFC_OUT_OF_METERS
                meters[number] = meter
            case DeleteFlow(match):
                flows.pop(match, None)
            case DeleteGroup(group):
                self._delete(groups, group, ToGroup(group))
            case DeleteMeter(number):
                self._delete(meters, number, ToMeter(number))
        return None

    def _delete(self, table, number, pointer):
        table.pop(number, None)
        for match in [match for match, actions in self.rules.flows.items() if pointer in actions]:
            del self.rules.flows[match]
