"""os-ken's real connection, on our socket, with this test as the switch."""

import socket
import struct
from contextlib import closing
from types import SimpleNamespace

import pytest
from eventlet import Timeout, sleep, spawn
from eventlet.greenio import GreenSocket
from os_ken.base.app_manager import SERVICE_BRICKS, OSKenApp
from os_ken.controller.handler import MAIN_DISPATCHER
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from qoscast.apps.events import SignalIn
from qoscast.apps.openflow.switch_socket import datapath_on, port_and_frame
from qoscast.apps.packet_in import PacketInDispatcher

ECHO = struct.pack("!BBHI", 4, ofp.OFPT_ECHO_REQUEST, 8, 1)
SIGNAL = bytes(12) + b"\x88\xb5hello"


def packet_in(frame, **fields):
    parser.OFPMatch(**fields).serialize(match := bytearray(), 0)
    body = struct.pack("!IHBBQ", ofp.OFP_NO_BUFFER, len(frame), 0, 0, 0) + match + bytes(2) + frame
    return struct.pack("!BBHI", 4, ofp.OFPT_PACKET_IN, 8 + len(body), 0) + bytes(body)


@pytest.fixture
def line():
    taken, (ours, theirs) = [], socket.socketpair()

    def shortcut(datapath, port, frame):
        taken.append((port, frame))
        return frame != b"refused"

    datapath = datapath_on(GreenSocket(ours), ("", 0), shortcut)
    with Timeout(60), closing(datapath.socket), closing(GreenSocket(theirs)) as switch:
        yield SimpleNamespace(datapath=datapath, socket=datapath.socket, switch=switch, taken=taken)


@pytest.mark.parametrize("more", [{}, {"metadata": 5}, {"eth_type": 0x800, "ip_proto": 2}])
def test_a_packet_in_is_read_as_os_ken_reads_it(more):
    message = packet_in(SIGNAL, in_port=7, **more)
    theirs = parser.OFPPacketIn.parser(None, 4, ofp.OFPT_PACKET_IN, len(message), 0, message)
    assert port_and_frame(message) == (theirs.match["in_port"], theirs.data) == (7, SIGNAL)
    assert port_and_frame(message + bytes(4)) == (7, SIGNAL), "padding is no part of the frame"
    assert not any(map(port_and_frame, (packet_in(SIGNAL, metadata=5), message[:33], ECHO)))


def test_os_ken_gets_every_other_message_whole_and_in_order(line):
    refused = packet_in(b"refused", in_port=2)
    stream = packet_in(b"one", in_port=1) + ECHO + refused + packet_in(b"three", in_port=3)

    def trickle():
        for byte in stream:
            line.switch.sendall(bytes([byte]))
            sleep(0)
        line.switch.shutdown(socket.SHUT_WR)

    spawn(trickle)
    assert [line.socket.recv(8) for _ in range(3)] == [ECHO, refused, b""]
    assert line.taken == [(1, b"one"), (2, b"refused"), (3, b"three")]


def test_a_switch_that_talks_is_alive_whatever_it_says(line):
    line.datapath.unreplied_echo_requests += [1, 2, 3]
    line.switch.sendall(ECHO)
    line.socket.recv(8)
    assert line.datapath.unreplied_echo_requests == []


def test_sending_never_waits_for_a_slow_switch_and_loses_nothing(line):
    pieces, received = [bytes([number]) * 100_000 for number in range(30)], bytearray()
    for piece in pieces:
        line.socket.sendall(piece)
        sleep(0)
    while len(received) < 3_000_000:
        received += line.switch.recv(2**16)
    assert received == b"".join(pieces)


def test_closing_ends_the_reading_of_a_frozen_switch(line):
    reader = spawn(line.socket.recv, 8)
    sleep(0)
    line.datapath.close()
    assert reader.wait() == b""


@pytest.mark.parametrize(
    "limit", [{"STALLED_SECONDS": 0.01}, {"STALLED_SECONDS": 1000, "MOST_UNSENT": 10**6}]
)
def test_a_switch_that_does_not_read_loses_its_connection(line, monkeypatch, limit):
    for name, value in limit.items():
        monkeypatch.setattr(f"qoscast.apps.openflow.switch_socket.{name}", value)
    line.socket.sendall(bytes(10**7))
    assert line.socket.recv(8) == b""


def test_a_packet_does_not_overtake_a_queued_event(monkeypatch):
    heard, app = [], OSKenApp()
    app.register_handler(SignalIn, lambda event: heard.append(event))
    monkeypatch.setitem(SERVICE_BRICKS, "listener", app)
    dispatcher = PacketInDispatcher(SimpleNamespace(arrival=lambda _, port: ("s1", port)))
    dispatcher.register_observer(SignalIn, "listener")
    datapath = SimpleNamespace(state=MAIN_DISPATCHER)
    assert dispatcher.deliver_at_once(datapath, 1, SIGNAL)
    app.events.put("an earlier event")
    assert not dispatcher.deliver_at_once(datapath, 2, SIGNAL)
    assert heard == [SignalIn(("s1", 1), SIGNAL)]
