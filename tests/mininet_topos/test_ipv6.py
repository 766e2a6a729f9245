import json

import pytest

from qoscast.controller.model.errors import MachineError
from qoscast.controller.model.network import Host
from qoscast.mininet_topos.lab import hosts

CHANNEL = {"name": "six", "group": "FF05:0::6", "sources": "h1", "members": "h2", "rate": 1, "delay_bound": 9}


def scenario(*channels):
    return {"topology": {"links": [{"a": "s1", "b": "s2", "delay": 2}]}, "duration": 5, "channels": channels}


def test_a_stream_fills_its_rate_and_no_more(qoscast, write):
    result = qoscast("sim", write(scenario(CHANNEL | {"packet_size": 134})), "--json")
    (receiver,) = json.loads(result.stdout)["receivers"]
    assert receiver["lost"] == 0 and receiver["received"] == pytest.approx(5e6 / (200 * 8), rel=0.01)


@pytest.mark.parametrize(
    ("channels", "message"),
    [
        ([CHANNEL | {"packet_size": 1453}], "packet_size: must be at most 1452"),
        ([CHANNEL | {"group": "ff02::6"}], "group: ff02::6 is not a routable multicast group"),
        ([CHANNEL, CHANNEL | {"name": "other", "group": "ff05::6"}], "ff05::6 is already the group of six"),
    ],
)
def test_mistakes_are_named(qoscast, write, channels, message):
    result = qoscast("sim", write(scenario(*channels)))
    assert result.exit_code == 2 and message in result.stderr


def test_addresses_read_like_names():
    assert [Host("h", "s", 1, number).address6 for number in (12, 10_000)] == ["fd00::12", "fd00::1:0"]


def test_a_kernel_without_ipv6_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(hosts, "_IPV6", tmp_path / "absent")
    hosts.require_family("239.1.1.1")
    with pytest.raises(MachineError, match="no IPv6"):
        hosts.require_family("ff05::6")
