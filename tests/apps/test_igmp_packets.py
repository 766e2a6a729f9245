import struct

import pytest
from os_ken.lib.packet.packet_utils import checksum

from apps.hosts.igmp_packets import query_frame, read_records
from controller.membership.igmp import Record, RecordType
from controller.model.units import MS

GROUP = bytes([239, 1, 1, 1])
V3_BODY = (
    b"\0\0\0\3" + b"\4\0\0\0" + GROUP + b"\x63\0\0\0" + GROUP + b"\5\0\0\1" + GROUP + bytes([10, 0, 0, 1])
)


def frame(kind, body):
    message = struct.pack("!BBH", kind, 0, checksum(bytes([kind, 0, 0, 0]) + body)) + body
    ip = struct.pack("!BBH4xBBH8x", 0x46, 0, 24 + len(message), 1, 2, 0) + b"\x94\4\0\0"
    return (bytes(12) + b"\x08\0" + ip + message).ljust(60, b"\0")


@pytest.mark.parametrize(
    ("kind", "meaning"), [(0x12, "IS_EXCLUDE"), (0x16, "IS_EXCLUDE"), (0x17, "TO_INCLUDE")]
)
def test_older_reports(kind, meaning):
    assert read_records(frame(kind, GROUP)) == [Record(RecordType[meaning], "239.1.1.1")]


def test_version_three_skips_records_of_unknown_type():
    assert read_records(frame(0x22, V3_BODY)) == [
        Record(RecordType.TO_EXCLUDE, "239.1.1.1"),
        Record(RecordType.ALLOW, "239.1.1.1", frozenset({"10.0.0.1"})),
    ]


def test_truncated_and_corrupt_reports_say_nothing():
    whole = frame(0x22, V3_BODY)
    assert [size for size in range(len(whole)) if read_records(whole[:size])] == []
    assert read_records(whole[:-1] + b"\7") is None


def test_a_query_is_addressed_to_its_group():
    query = query_frame("239.129.1.2", 100 * MS)
    assert query[:6].hex(":") == "01:00:5e:01:01:02"
    assert (query[38:40], query[42:46]) == (b"\x11\1", bytes([239, 129, 1, 2]))
    assert checksum(query[14:38]) == checksum(query[38:50]) == 0
    assert read_records(query) == []
