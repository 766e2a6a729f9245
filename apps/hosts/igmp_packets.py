"""IGMP on the wire."""

import struct
from ipaddress import IPv4Address

from os_ken.lib.packet import ethernet, igmp, ipv4, packet, packet_utils

from apps.packets import ETHERNET_HEADER, ROUTER_MAC
from controller.forwarding.rules import ETH_IP, IP_IGMP
from controller.membership.igmp import QUERY_INTERVAL, Record, RecordType
from controller.model.units import MS, SECOND

_ROUTER_ALERT = b"\x94\x04\x00\x00"
_ALL_HOSTS = "224.0.0.1"
_OLDER = {
    igmp.IGMP_TYPE_REPORT_V1: RecordType.IS_EXCLUDE,
    igmp.IGMP_TYPE_REPORT_V2: RecordType.IS_EXCLUDE,
    igmp.IGMP_TYPE_LEAVE: RecordType.TO_INCLUDE,
}
_KNOWN_TYPES = frozenset(RecordType)


def read_records(frame: bytes) -> list[Record] | None:
    """Nothing for a query, and None for a damaged packet."""
    try:
        _, _, payload = ipv4.ipv4.parser(frame[ETHERNET_HEADER:])
        message, _, _ = igmp.igmp.parser(payload)
    except (AssertionError, struct.error):  # os-ken's parsers check lengths with assert
        return None
    if packet_utils.checksum(payload) != 0:
        return None
    if isinstance(message, igmp.igmpv3_report):
        return [
            Record(RecordType(record.type_), record.address, frozenset(record.srcs))
            for record in message.records
            if record.type_ in _KNOWN_TYPES
        ]
    return [Record(_OLDER[message.msgtype], message.address)] if message.msgtype in _OLDER else []


def query_frame(group: str | None, response_time: int) -> bytes:
    """A version 3 query, which older hosts understand too. Without a group it is a general query."""
    destination = group or _ALL_HOSTS
    mac = (0x01005E << 24 | int(IPv4Address(destination)) & 0x7FFFFF).to_bytes(6).hex(":")
    frame = packet.Packet()
    frame.add_protocol(ethernet.ethernet(mac, ROUTER_MAC, ETH_IP))
    frame.add_protocol(
        ipv4.ipv4(
            header_length=6,
            tos=0xC0,
            ttl=1,
            proto=IP_IGMP,
            src="0.0.0.0",
            dst=destination,
            option=_ROUTER_ALERT,
        )
    )
    frame.add_protocol(
        igmp.igmpv3_query(
            maxresp=response_time // (100 * MS), address=group or "0.0.0.0", qqic=QUERY_INTERVAL // SECOND
        )
    )
    frame.serialize()
    return bytes(frame.data)
