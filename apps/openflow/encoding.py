"""Encodes the OpenFlow 1.3 messages that are sent by the thousand.

os-ken takes ten times as long over a whole message. So it encodes each distinct match field and action once,
and those pieces are put together here.
"""

import struct
from collections.abc import Iterable
from functools import lru_cache

from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from qoscast.apps.openflow.messages import encode_actions, meter_message
from qoscast.controller.forwarding.diff import Barrier, Change, DeleteFlow, DeleteGroup, PutFlow, PutGroup
from qoscast.controller.forwarding.rules import (
    Action,
    Actions,
    Match,
    MatchValue,
    Output,
    ToGroup,
    ToMeter,
    WatchPort,
)

PIECES_KEPT = 2**15
_PROTOCOL = ProtocolDesc(ofp.OFP_VERSION)
_HEADER = struct.Struct(ofp.OFP_HEADER_PACK_STR)
_FLOW = struct.Struct(ofp.OFP_FLOW_MOD_PACK_STR0)
_TYPE_AND_LENGTH = struct.Struct("!HH")
_BARRIER = _HEADER.pack(ofp.OFP_VERSION, ofp.OFPT_BARRIER_REQUEST, _HEADER.size, 0)


def encode_change(change: Change, xid: int = 0) -> bytes:
    """An error that the change causes comes back with its transaction id."""
    kind, body = _kind_and_body(change)
    return _message(kind, body, xid)


def encode_changes(steps: Iterable[Change], xids: Iterable[int]) -> bytes:
    """Nothing waits for the replies to the barriers among these, which therefore get transaction id 0."""
    return b"".join(
        _BARRIER if isinstance(change, Barrier) else encode_change(change, xid)
        for change, xid in zip(steps, xids, strict=True)
    )


def _kind_and_body(change: Change) -> tuple[int, bytes]:
    match change:
        case PutFlow(match, actions):
            return _flow_mod(ofp.OFPFC_ADD, match, 0, _instructions(actions))
        case DeleteFlow(match):
            return _flow_mod(ofp.OFPFC_DELETE_STRICT, match, ofp.OFPP_ANY, b"")
        case Barrier():
            return ofp.OFPT_BARRIER_REQUEST, b""
        case PutGroup(group, buckets, exists):
            watching = any(isinstance(each, WatchPort) for bucket in buckets for each in bucket[:1])
            command, kind = (
                ofp.OFPGC_MODIFY if exists else ofp.OFPGC_ADD,
                ofp.OFPGT_FF if watching else ofp.OFPGT_ALL,
            )
            return _group_mod(command, kind, group, b"".join(map(_bucket, buckets)))
        case DeleteGroup(group):
            return _group_mod(ofp.OFPGC_DELETE, ofp.OFPGT_ALL, group, b"")
    message = meter_message(_PROTOCOL, change)
    message.serialize()
    return ofp.OFPT_METER_MOD, bytes(message.buf[_HEADER.size :])


def encode_packet_out(in_port: int, out_port: int, data: bytes) -> bytes:
    output = _action(Output(out_port))
    head = struct.pack(ofp.OFP_PACKET_OUT_PACK_STR, ofp.OFP_NO_BUFFER, in_port, len(output))
    return _message(ofp.OFPT_PACKET_OUT, head + output + data)


def _message(kind: int, body: bytes, xid: int = 0) -> bytes:
    return _HEADER.pack(ofp.OFP_VERSION, kind, _HEADER.size + len(body), xid) + body


def _flow_mod(command: int, match: Match, out: int, instructions: bytes) -> tuple[int, bytes]:
    fields = b"".join(sorted(_field(*each) for each in match.fields))  # By type, so prerequisites come first.
    length = _TYPE_AND_LENGTH.size + len(fields)
    head = _FLOW.pack(0, 0, 0, command, 0, 0, match.priority, ofp.OFP_NO_BUFFER, out, out, 0)
    encoded = _TYPE_AND_LENGTH.pack(ofp.OFPMT_OXM, length) + fields + bytes(-length % 8)
    return ofp.OFPT_FLOW_MOD, head + encoded + instructions


def _group_mod(command: int, kind: int, group: int, buckets: bytes) -> tuple[int, bytes]:
    return ofp.OFPT_GROUP_MOD, struct.pack(ofp.OFP_GROUP_MOD_PACK_STR, command, kind, group) + buckets


def _instructions(actions: Actions) -> bytes:
    size, applied = ofp.OFP_INSTRUCTION_ACTIONS_SIZE, b"".join(map(_action, actions))
    meters = b"".join(
        struct.pack(
            ofp.OFP_INSTRUCTION_METER_PACK_STR, ofp.OFPIT_METER, ofp.OFP_INSTRUCTION_METER_SIZE, each.meter
        )
        for each in actions
        if isinstance(each, ToMeter)
    )
    head = struct.pack(ofp.OFP_INSTRUCTION_ACTIONS_PACK_STR, ofp.OFPIT_APPLY_ACTIONS, size + len(applied))
    return meters + head + applied


def _bucket(actions: Actions) -> bytes:
    port, group = ofp.OFPP_ANY, ofp.OFPG_ANY
    if actions and isinstance(watch := actions[0], WatchPort):
        port, group, actions = watch.port, group if watch.group is None else watch.group, actions[1:]
    applied = b"".join(map(_action, actions))
    return struct.pack(ofp.OFP_BUCKET_PACK_STR, ofp.OFP_BUCKET_SIZE + len(applied), 0, port, group) + applied


@lru_cache(PIECES_KEPT)
def _field(name: str, value: MatchValue) -> bytes:
    parser.OFPMatch(**{name: value}).serialize(buffer := bytearray(), 0)
    return bytes(buffer[_TYPE_AND_LENGTH.size : _TYPE_AND_LENGTH.unpack_from(buffer)[1]])


def _action(action: Action) -> bytes:
    if isinstance(action, ToGroup):  # There are too many groups to cache.
        return struct.pack(
            ofp.OFP_ACTION_GROUP_PACK_STR, ofp.OFPAT_GROUP, ofp.OFP_ACTION_GROUP_SIZE, action.group
        )
    return _common_action(action)


@lru_cache(PIECES_KEPT)
def _common_action(action: Action) -> bytes:
    buffer = bytearray()
    for each in encode_actions((action,)):
        each.serialize(buffer, len(buffer))
    return bytes(buffer)
