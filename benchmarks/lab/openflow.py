"""The few OpenFlow 1.3 messages of the floors, as bytes, so that no library's time counts towards a floor."""

import socket
import struct
from collections.abc import Sequence

from qoscast.controller.forwarding.rules import CONTROLLER, ETH_IP, ETH_RESERVED, ETH_SIGNALLING, IP_IGMP

HELLO, ERROR, ECHO_REQUEST, ECHO_REPLY, FEATURES_REQUEST, FEATURES_REPLY = 0, 1, 2, 3, 5, 6
PACKET_IN, PORT_STATUS, PACKET_OUT, FLOW_MOD, GROUP_MOD = 10, 12, 13, 14, 15
BARRIER_REQUEST, BARRIER_REPLY = 20, 21
HEADER = struct.Struct("!BBHI")
_ANY = 0xFFFFFFFF
_IN_PORT, _ETH_TYPE, _VLAN, _IP_PROTOCOL, _IP_DESTINATION = 0, 5, 6, 10, 12
_ADD, _DELETE_STRICT, _APPLY_ACTIONS, _FAST_FAILOVER = 0, 4, 4, 3


def message(kind: int, body: bytes = b"", xid: int = 0) -> bytes:
    return HEADER.pack(4, kind, HEADER.size + len(body), xid) + body


def _field(number: int, value: bytes) -> bytes:
    return struct.pack("!HBB", 0x8000, number << 1, len(value)) + value


def output(port: int) -> bytes:
    return struct.pack("!HHIH6x", 0, 16, port, 0xFFFF)


def to_group(number: int) -> bytes:
    return struct.pack("!HHI", 22, 8, number)


_IP = _field(_ETH_TYPE, ETH_IP.to_bytes(2))
PUSH_TAG = struct.pack("!HHH2xHH6s6x", 17, 8, ETH_RESERVED, 25, 16, _field(_VLAN, (0x1000 | 100).to_bytes(2)))
"""Links choose a reserved stream's queue by this tag."""
POP_TAG = struct.pack("!HH4x", 18, 8)


def stream_match(group: str, port: int, tagged: bool) -> bytes:
    tag = _field(_VLAN, (0x1000 | 100 if tagged else 0).to_bytes(2))
    return _field(_IN_PORT, port.to_bytes(4)) + tag + _IP + _field(_IP_DESTINATION, socket.inet_aton(group))


def flow(match: bytes, actions: bytes | None, priority: int = 1) -> bytes:
    """Returns the message that adds or replaces a flow, or that deletes it if `actions` is None."""
    command = _DELETE_STRICT if actions is None else _ADD
    body = struct.pack("!16xxB4xHIII4x", command, priority, _ANY, _ANY, _ANY)
    body += struct.pack("!HH", 1, 4 + len(match)) + match + bytes(-(4 + len(match)) % 8)
    if actions:
        body += struct.pack("!HH4x", _APPLY_ACTIONS, 8 + len(actions)) + actions
    return message(FLOW_MOD, body)


def failover_group(number: int, ports: Sequence[int]) -> bytes:
    buckets = (struct.pack("!HHII4x", 32, 0, port, _ANY) + output(port) for port in ports)
    return message(GROUP_MOD, struct.pack("!HBxI", _ADD, _FAST_FAILOVER, number) + b"".join(buckets))


RELAYED_FRAME = bytes.fromhex("037163000001 020000000001") + ETH_SIGNALLING.to_bytes(2) + bytes(46)


def relay(port: int) -> bytes:
    return message(PACKET_OUT, struct.pack("!IIH6x", _ANY, CONTROLLER, 16) + output(port) + RELAYED_FRAME)


BASE_RULES = b"".join(
    flow(match, output(CONTROLLER), priority=2)
    for match in (_IP + _field(_IP_PROTOCOL, bytes([IP_IGMP])), _field(_ETH_TYPE, ETH_SIGNALLING.to_bytes(2)))
)
