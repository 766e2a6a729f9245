import struct
from ipaddress import ip_address

import pytest
from os_ken.lib.packet.packet_utils import checksum

from qoscast.apps.events import IgmpIn
from qoscast.apps.hosts.igmp_packets import Ignored, query_frame, read_report
from qoscast.apps.packet_in import kind_of
from qoscast.controller.membership.listeners import Record, RecordType
from qoscast.controller.model.units import MS


def packed(*addresses):
    return b"".join(ip_address(address).packed for address in addresses)


def records_body(group, source):
    """TO_EXCLUDE with auxiliary data, a record of unknown type, and ALLOW."""
    group = packed(group)
    return b"\0\0\0\3\4\1\0\0" + group + b"aux!\x63\0\0\0" + group + b"\5\0\0\1" + group + packed(source)


GROUP, GROUP6 = packed("239.1.1.1"), packed("ff05::1:1")
V3_BODY, MLD2_BODY = records_body("239.1.1.1", "10.0.0.1"), records_body("ff05::1:1", "fd00::1")
ALERT = b"\x3a\0\5\2\0\0\1\0"


def frame(kind, body):
    message = struct.pack("!BBH", kind, 0, checksum(bytes([kind, 0, 0, 0]) + body)) + body
    ip = struct.pack("!BBH4xBBH8x", 0x46, 0, 24 + len(message), 1, 2, 0) + b"\x94\4\0\0"
    return (bytes(12) + b"\x08\0" + ip + message).ljust(60, b"\0")


def frame6(kind, body, source="fe80::2", hop_limit=1, options=ALERT):
    addresses = packed(source, "ff02::16")
    pseudo = addresses + struct.pack("!II", 4 + len(body), 58)
    rest = options + struct.pack("!BBH", kind, 0, checksum(pseudo + bytes([kind, 0, 0, 0]) + body)) + body
    ip = struct.pack("!IHBB", 6 << 28, len(rest), 0 if options else 58, hop_limit)
    return bytes(12) + b"\x86\xdd" + ip + addresses + rest


@pytest.mark.parametrize(
    ("data", "kind", "group", "version"),
    [
        (frame(0x12, GROUP), "IS_EXCLUDE", "239.1.1.1", 1),
        (frame(0x16, GROUP), "IS_EXCLUDE", "239.1.1.1", 2),
        (frame(0x16, GROUP + b"more"), "IS_EXCLUDE", "239.1.1.1", 2),
        (frame(0x17, GROUP), "TO_INCLUDE", "239.1.1.1", 2),
        (frame6(131, bytes(4) + GROUP6), "IS_EXCLUDE", "ff05::1:1", 2),
        (frame6(131, bytes(4) + GROUP6 + b"more", source="::"), "IS_EXCLUDE", "ff05::1:1", 2),
        (frame6(132, bytes(4) + GROUP6) + b"trailer", "TO_INCLUDE", "ff05::1:1", 2),
        (
            frame6(132, bytes(4) + GROUP6, options=b"\x3a\1" + bytes(10) + b"\5\2\0\0"),
            "TO_INCLUDE",
            "ff05::1:1",
            2,
        ),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_older_reports(data, kind, group, version):
    assert read_report(data).records == (Record(RecordType[kind], group, version=version),)
    assert kind_of(data) is IgmpIn


@pytest.mark.parametrize(
    ("whole", "group", "source"),
    [(frame(0x22, V3_BODY), "239.1.1.1", "10.0.0.1"), (frame6(143, MLD2_BODY), "ff05::1:1", "fd00::1")],
    ids=["igmp", "mld"],
)
def test_a_report_with_sources_is_read_whole_or_not_at_all(whole, group, source):
    assert read_report(whole).records == (
        Record(RecordType.TO_EXCLUDE, group),
        Record(RecordType.ALLOW, group, frozenset({source})),
    )
    assert [size for size in range(len(whole)) if read_report(whole[:size]).records] == []
    assert read_report(whole[:-1] + b"\7").ignored is Ignored.DAMAGED


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (frame(0x11, GROUP), "QUERY"),
        (frame(0x1F, bytes(20)), "UNKNOWN_TYPE"),
        (frame6(135, bytes(20)), "OTHER"),
        (frame6(143, MLD2_BODY, source="fd00::2"), "OFF_LINK"),
        (frame6(143, MLD2_BODY, hop_limit=64), "OFF_LINK"),
        (frame6(143, MLD2_BODY, options=b""), "OFF_LINK"),
        (frame6(143, MLD2_BODY, options=b"\x3a\0\1\4\5\5\5\5"), "OFF_LINK"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_what_is_ignored_and_why(data, reason):
    assert read_report(data).ignored is Ignored[reason]


def test_a_query_is_addressed_to_its_group():
    query = query_frame("239.129.1.2", 100 * MS, ["10.0.0.1"])
    assert query[:6].hex(":") == "01:00:5e:01:01:02"
    assert (query[38:40], query[42:46]) == (b"\x11\1", packed("239.129.1.2"))
    assert query[48:54] == b"\0\1" + packed("10.0.0.1")
    assert checksum(query[14:38]) == checksum(query[38:54]) == 0


def test_an_mld_query_is_one_that_hosts_accept():
    query = query_frame("ff05::1:1", 100 * MS, ["fd00::1"])
    assert (query[:6].hex(":"), query[21], query[22:24]) == ("33:33:00:01:00:01", 1, b"\xfe\x80")
    assert (query[38:54], query[54:62], query[66:68]) == (GROUP6, ALERT, b"\0\x64")
    assert query[88:] == b"\0\1" + packed("fd00::1")
    assert read_report(query).ignored is Ignored.QUERY  # So its checksum is right.
