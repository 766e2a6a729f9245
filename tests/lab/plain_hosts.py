"""Programs for the hosts of a plain Mininet network. Each ends by itself.

send GROUP SIZE    listen GROUP FILE    relay INTERFACE INTERFACE DELAY_MS
"""

import select
import signal
import socket
import struct
import sys
import time
from collections import deque

PORT, ALL_TYPES = 6001, 3
PACKET_LEVEL, AUXILIARY_DATA, HAS_TAG = 263, 8, 0x10


def send(group, size):
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    for number in range(30_000):
        sock.sendto(struct.pack("!I", number).ljust(int(size)), (group, PORT))
        time.sleep(0.02)


def listen(group, name):
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sock.bind((group, PORT))
    with open(name, "w", buffering=1) as file:  # First, so that a member's file never holds an older run.
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(group) + bytes(4))
        while True:
            file.write(f"{int.from_bytes(sock.recv(4), 'big')}\n")


def _raw(interface):
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ALL_TYPES))
    sock.bind((interface, ALL_TYPES))
    sock.setsockopt(PACKET_LEVEL, AUXILIARY_DATA, 1)
    return sock


def relay(first, second, delay):
    """Passes every frame from each interface to the other, late. It drops a full packet with a tag."""
    a, b, waiting = _raw(first), _raw(second), deque()
    while True:
        pause = max(0, waiting[0][0] - time.monotonic()) if waiting else None
        for sock in select.select([a, b], [], [], pause)[0]:
            frame, ((_, _, extra),), _, (_, _, direction, *_) = sock.recvmsg(2000, 64)
            status, tag, tag_type = struct.unpack("=I12xHH", extra)
            if status & HAS_TAG:  # The kernel has taken it out.
                frame = frame[:12] + struct.pack("!HH", tag_type, tag) + frame[12:]
            if direction != socket.PACKET_OUTGOING and len(frame) <= 1514:
                waiting.append((time.monotonic() + float(delay) / 1000, b if sock is a else a, frame))
        while waiting and waiting[0][0] <= time.monotonic():
            _, sock, frame = waiting.popleft()
            sock.send(frame)


if __name__ == "__main__":
    assert any("-eth" in name for _, name in socket.if_nameindex()), "not on a Mininet host"
    signal.alarm(600)
    {"send": send, "listen": listen, "relay": relay}[sys.argv[1]](*sys.argv[2:])
