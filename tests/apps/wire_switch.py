"""A switch as the controller's TCP port sees it: just enough OpenFlow 1.3, written from the specification."""

import socket
import struct
import threading
from contextlib import suppress

HELLO, ERROR, ECHO, FEATURES, PACKET_IN, PORT_STATUS, PACKET_OUT = 0, 1, 2, 5, 10, 12, 13
FLOW_MOD, GROUP_MOD, MULTIPART, BARRIER, METER_MOD = 14, 15, 18, 20, 29
FLOWS, GROUPS, GROUP_FEATURES, METER_STATS, METER_CONFIG, METER_FEATURES, PORTS = 1, 7, 8, 9, 10, 11, 13
ALL, FAST_FAILOVER, CHAINING, LOCAL = 1, 8, 4, 0xFFFFFFFE


class WireSwitch:
    """It lists its rules but does not obey them: whatever comes in goes to the controller. No meters."""

    def __init__(self, port, datapath_id, name, ports, group_types=ALL | FAST_FAILOVER, generation=0):
        self.received = []
        self.flows, self.groups = {}, {}
        self.sent_out = {number: [] for number in ports}
        self.cables = {}
        """By port: the switch and port that get its frames."""
        self._id, self._name, self._group_types, self._generation = datapath_id, name, group_types, generation
        self._lock = threading.Lock()
        self._socket = socket.create_connection(("127.0.0.1", port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._send(HELLO)
        threading.Thread(target=self._serve, daemon=True).start()

    def plug(self, port, other, other_port):
        self.cables[port], other.cables[other_port] = (other, other_port), (self, port)

    def packet_in(self, port, frame, cookie=0):
        match = struct.pack("!HHII4x", 1, 12, 0x80000004, port)
        self._send(
            PACKET_IN, struct.pack("!IHBBQ", 2**32 - 1, len(frame), 1, 0, cookie) + match + bytes(2) + frame
        )

    def set_carrier(self, port, up):
        self._send(PORT_STATUS, struct.pack("!B7x", 2) + self._port(port, up))

    def close(self):
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()

    def _port(self, number, up=True):
        name = self._name if number == LOCAL else f"p{number}"
        mac = struct.pack("!BBI", 2, self._generation, number)
        return struct.pack("!I4x6s2x16sII16xII", number, mac, name.encode(), 0, 4 if up else 1, 1_000_000, 0)

    def _send(self, kind, body=b"", xid=0):
        with self._lock, suppress(OSError):
            self._socket.sendall(struct.pack("!BBHI", 4, kind, 8 + len(body), xid) + body)

    def _serve(self):
        with suppress(OSError, struct.error), self._socket.makefile("rb") as stream:
            while True:
                _, kind, length, xid = struct.unpack("!BBHI", stream.read(8))
                self._handle(kind, stream.read(length - 8), xid)

    def _handle(self, kind, body, xid):
        self.received.append((kind, body))
        if kind in (ECHO, BARRIER):
            self._send(kind + 1, body, xid)
        elif kind == FEATURES:
            self._send(kind + 1, struct.pack("!QIBB2xII", self._id, 0, 1, 0, 0, 0), xid)
        elif kind == FLOW_MOD:
            adds, priority, rest = body[17] == 0, body[22:24], body[40:]
            key = priority, rest[: int.from_bytes(rest[2:4])]
            self.flows.pop(key, None)
            if adds:
                self.flows[key] = struct.pack("!H10x2s34x", 48 + len(rest), priority) + rest
        elif kind == GROUP_MOD:
            deletes, group = body[1] == 2, int.from_bytes(body[4:8])
            if deletes:
                self.groups.pop(group, None)
            else:
                self.groups[group] = len(body).to_bytes(2) + body[2:]
        elif kind == MULTIPART:
            self._answer(int.from_bytes(body[:2]), xid)
        elif kind == PACKET_OUT:
            port, frame = int.from_bytes(body[20:24]), body[16 + int.from_bytes(body[8:10]) :]
            self.sent_out[port].append(frame)
            if port in self.cables:
                other, other_port = self.cables[port]
                other.packet_in(other_port, frame[:12] + frame[16:] if frame[12:14] == b"\x81\0" else frame)

    def _answer(self, question, xid):
        if question in (METER_STATS, METER_CONFIG, METER_FEATURES):
            self._send(ERROR, struct.pack("!HHBBHIH6x", 1, 2, 4, MULTIPART, 16, xid, question), xid)
            return
        answers = {
            FLOWS: b"".join(self.flows.values()),
            GROUPS: b"".join(self.groups.values()),
            PORTS: b"".join(map(self._port, [*self.sent_out, LOCAL])),
            GROUP_FEATURES: struct.pack("!II32x", self._group_types, CHAINING),
        }
        self._send(MULTIPART + 1, struct.pack("!HH4x", question, 0) + answers.get(question, b""), xid)
