"""Every packet of real captures is read as tcpdump reads it, or ignored for the reason that tcpdump shows."""

import re
import shutil
import subprocess

import pytest
from os_ken.lib import pcaplib

from qoscast.apps.events import IgmpIn
from qoscast.apps.hosts.igmp_packets import Ignored, ParsedReport, query_frame, read_report
from qoscast.apps.packet_in import kind_of
from qoscast.controller.membership.igmp import IgmpRouter
from qoscast.controller.membership.listeners import Record, RecordType
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.groups import is_routable
from qoscast.controller.model.network import Host
from qoscast.controller.model.units import MS
from tests.apps.test_igmp_packets import GROUP, GROUP6, MLD2_BODY, V3_BODY, frame, frame6
from tests.public_data import DATA, needs_data

CAPTURES = sorted(DATA.glob("captures/*/*")) if DATA else []
TYPES = dict(zip(["is_in", "is_ex", "to_in", "to_ex", "allow", "block"], RecordType, strict=True))
OLDER = {
    "igmp v1 report": (RecordType.IS_EXCLUDE, 1),
    "igmp v2 report": (RecordType.IS_EXCLUDE, 2),
    "igmp leave": (RecordType.TO_INCLUDE, 2),
    "listener report": (RecordType.IS_EXCLUDE, 2),
    "listener done": (RecordType.TO_INCLUDE, 2),
}
pytestmark = pytest.mark.skipif(not shutil.which("tcpdump"), reason="needs tcpdump")


def packets(path):
    """Each as an Ethernet frame, with tcpdump's words for it."""
    command = ["tcpdump", "-nn", "-tt", "-vv", "-xx", "-r", "-"]
    result = subprocess.run(command, input=path.read_bytes(), capture_output=True, check=True, timeout=60)
    for text in re.split(r"^\d+\.\d+ ", result.stdout.decode(), flags=re.MULTILINE)[1:]:
        words, _, dump = text.rpartition("\t0x0000:")
        data = bytes.fromhex(re.sub(r"0x\w+:", "", dump))
        yield data[2:] if b"LINUX_SLL" in result.stderr else data, words  # That header is 2 bytes longer.


def as_tcpdump_reads(words):
    if "proto IGMP" not in words and "multicast listener" not in words:
        return ParsedReport(ignored=Ignored.OTHER)
    if "query" in words:
        return ParsedReport(ignored=Ignored.QUERY)
    if "multicast listener" in words and "rtalert" not in words:
        return ParsedReport(ignored=Ignored.OFF_LINK)
    if listed := re.findall(r"\[gaddr (\S+) (\w+) \{(.*?)\}\]", words):
        return ParsedReport(
            tuple(Record(TYPES[kind], group, frozenset(s.split())) for group, kind, s in listed)
        )
    if older := re.search(rf"({'|'.join(OLDER)})(?:.* addr:)? ([\da-f.:]+)", words):
        kind, version = OLDER[older[1]]
        return ParsedReport((Record(kind, older[2], version=version),))
    assert re.search("mtrace|igmp-255", words)
    return ParsedReport(ignored=Ignored.UNKNOWN_TYPE)


def compare(path):
    found = list(packets(path))
    assert found
    for data, words in found:
        reading = read_report(data)
        if "v3 report [invalid len 22]" in words:
            # tcpdump gives up on bytes after the last record. RFC 3376, 4.2.11, says to pass over them.
            assert [record.group for record in reading.records] == [".".join(map(str, data[50:54]))]
        else:
            assert reading == as_tcpdump_reads(words), words
        assert (kind_of(data) is IgmpIn) == (reading.ignored is not Ignored.OTHER), words
        for record in reading.records:
            source = Host("h", "s1", 1, 1)
            router = IgmpRouter([Channel("c", record.group, source, MS)])
            excluding = record.type in (RecordType.IS_EXCLUDE, RecordType.TO_EXCLUDE)
            named = source.address_for(record.group) in record.sources
            joins = is_routable(record.group) and named != excluding
            assert bool(router.report(("s2", 1), [record], 0)) == joins, words
    return [words for _, words in found]


@needs_data
@pytest.mark.parametrize("path", CAPTURES, ids=lambda path: path.name)
def test_real_captures(path):
    compare(path)


def test_our_own_packets(tmp_path):
    frames = [frame(0x12, GROUP), frame(0x17, GROUP), frame(0xFF, GROUP), frame6(132, bytes(4) + GROUP6)]
    frames += [frame(0x22, b"\0\0\0\1" + V3_BODY[-12:]), frame6(143, b"\0\0\0\1" + MLD2_BODY[-36:])]
    frames += [
        query_frame("239.1.1.1", 100 * MS, ["10.0.0.1"]),
        query_frame("ff05::1", 100 * MS, ["fd00::1"]),
    ]
    with (tmp_path / "own.pcap").open("wb") as file:
        writer = pcaplib.Writer(file)
        for each in frames:
            writer.write_pkt(each)
    *_, igmp, mld = compare(tmp_path / "own.pcap")
    assert "[gaddr 239.1.1.1 { 10.0.0.1 }]" in igmp and "bad" not in igmp
    assert "sum ok" in mld and "{ fd00::1 }" in mld
