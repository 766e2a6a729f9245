"""`qoscast controller` without root, on switches that are only sockets."""

import socket
import struct
import time

import pytest

from qoscast.controller.forwarding.flooding import EDGE_GROUP
from qoscast.controller.model.errors import InputError
from qoscast.standalone.listener import parse_listen
from qoscast.standalone.state_file import claimed, default_state_file
from tests.apps.wire_switch import ALL, METER_MOD, WireSwitch
from tests.lab.driver import eventually
from tests.standalone import Controller

BIG_PORT = 0xABCDEF01


def arp_request(number, wanted=99):
    mac, address = bytes([2, 0, 0, 0, 0, number]), bytes([10, 0, 0, number])
    message = struct.pack("!HHBBH", 1, 0x800, 6, 4, 1) + mac + address + bytes(6) + bytes([10, 0, 0, wanted])
    return b"\xff" * 6 + mac + b"\x08\x06" + message


def last_probe(switch, port):
    return eventually(lambda: [each for each in switch.sent_out[port] if each[12:14] == b"\x88\xcc"])[-1]


def edge_ports(switch):
    """Each bucket of the group takes 32 bytes, and holds one output."""
    group = switch.groups.get(EDGE_GROUP, b"")
    return {int.from_bytes(group[start + 20 : start + 24]) for start in range(8, len(group), 32)}


@pytest.fixture
def controller(tmp_path, write, monkeypatch):
    """As on the newest Python and setuptools, which have dropped these two."""
    write("import sys; sys.modules['pkg_resources'] = sys.modules['distutils'] = None", "sitecustomize.py")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    configuration = write("switches: {core: {dpid: 'ffff000000000001'}}")
    controller = Controller(tmp_path, configuration, "--listen", "0")
    yield controller
    controller.kill()


def test_switches_of_every_kind_and_hosts_that_lie(controller):
    port = int(controller.says(r"switches on 127\.0\.0\.1:(\d+)")[1])
    for greeting in struct.pack("!BBHI", 1, 0, 8, 1), b"\x7f\0\0\x08\0\0\0\0":
        with socket.create_connection(("127.0.0.1", port)) as stranger:
            stranger.sendall(greeting)
            controller.says("not speak OpenFlow 1.3" if greeting[0] == 1 else r"not speak OpenFlow\n")
    core = WireSwitch(port, 0xFFFF000000000001, "br0", [1, 2, 3, 4, BIG_PORT])
    controller.says("switch core connects")
    edge = WireSwitch(port, 2, "edge", [1, 2], group_types=ALL)
    useless = WireSwitch(port, 3, "hub", [1], group_types=0)
    controller.says("switch edge connects")
    core.plug(BIG_PORT, edge, 2)
    core.plug(3, core, 4)
    controller.says(f"link core:{BIG_PORT} - edge:2: .* measured, 1000 Mbit/s from its ports")
    for shortcoming in (
        "core has no meters",
        "edge has no fast-failover",
        "hub has no groups",
        "core:3 and core:4",
    ):
        controller.says(shortcoming)
    assert METER_MOD not in dict(core.received)
    eventually(lambda: any(BIG_PORT.to_bytes(4) in match for _, match in list(core.flows)))

    eventually(lambda: (edge_ports(core), edge_ports(edge)) == ({1, 2}, {1}))

    # ARP reaches the other hosts, and no link.
    core.packet_in(1, arp_request(1))
    controller.says("host 10.0.0.1 is at core:1")
    eventually(lambda: arp_request(1) in edge.sent_out[1] and arp_request(1) in core.sent_out[2])
    assert arp_request(1) not in core.sent_out[BIG_PORT] + core.sent_out[3]

    # A host alters a probe, and then passes real ones to an accomplice.
    probe = last_probe(edge, 1)
    for place in range(38, len(probe) - 2):
        core.packet_in(2, probe[:place] + bytes([probe[place] ^ 1]) + probe[place + 1 :])
    time.sleep(0.6)  # A host counts against a link once the other port has been up for a while.
    core.packet_in(1, arp_request(1, wanted=98))
    eventually(
        lambda: (
            arp_request(1, wanted=98) in edge.sent_out[1] and arp_request(1, wanted=98) in core.sent_out[2]
        )
    )
    core.packet_in(1, last_probe(edge, 1))
    controller.says(
        "probes cross core:1 - edge:1, but it is not used as a link: a host has sent packets on core:1"
    )
    eventually(lambda: edge_ports(core) == {2})  # Flooding there could make a loop.

    # The two ends of the link report its failure at different times.
    core.set_carrier(BIG_PORT, up=False)
    controller.says("edge:2 fails")
    edge.set_carrier(2, up=False)
    edge.packet_in(1, arp_request(7))
    controller.says("host 10.0.0.7 is at edge:1")
    assert controller.output.count("2 fails") == 1 and controller.output.count("link core") == 2

    # Another network starts under the same names, with a host where the link was.
    edge.close()
    controller.says("switch edge is gone")
    edge = WireSwitch(port, 9, "edge", [1, 2], generation=1)
    last_probe(edge, 2)
    edge.packet_in(2, arp_request(7, wanted=97))
    controller.says("host 10.0.0.7 is at edge:2")
    controller.interrupt()
    for switch in core, edge, useless:
        switch.close()


def test_a_taken_port_is_named(qoscast):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        result = qoscast("controller", "--listen", f"127.0.0.1:{port}")
    assert result.exit_code == 2 and result.stderr.count("\n") == 1
    assert f"port {port} on 127.0.0.1 is taken" in result.stderr and "--listen" in result.stderr


def test_a_state_file_that_cannot_be_had_is_named(qoscast, tmp_path):
    with claimed(tmp_path / "state.json"):
        for state, cause in (tmp_path / "state.json", "another controller"), (tmp_path, "not a regular file"):
            result = qoscast("controller", "--listen", "0", "--state", state)
            assert result.exit_code == 2 and cause in result.stderr and str(state) in result.stderr


def test_a_user_without_a_home_still_has_a_state_file(monkeypatch, write, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(write("not a folder")))
    monkeypatch.setattr("qoscast.standalone.state_file.SPARE_FOLDER", tmp_path)
    state = default_state_file("::1", 6653)
    assert state.parent.parent == tmp_path and state.parent.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("6633", ("127.0.0.1", 6633)),
        (":6633", ("127.0.0.1", 6633)),
        ("localhost", ("localhost", 6653)),
        ("tcp:0.0.0.0:1", ("0.0.0.0", 1)),
        ("[::1]:7", ("::1", 7)),
        ("[::1]", ("::1", 6653)),
    ],
)
def test_listen(text, address):
    assert parse_listen(text) == address


@pytest.mark.parametrize("text", ["::1", "a:b", "127.0.0.1:65536", "127.0.0.1:", "127.0.0.1:-1"])
def test_bad_listen(text):
    with pytest.raises(InputError, match="write it like"):
        parse_listen(text)
