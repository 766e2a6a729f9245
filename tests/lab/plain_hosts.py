"""Programs for the hosts of a plain Mininet network. Each ends by itself.

send GROUP    listen GROUP FILE    relay INTERFACE INTERFACE DELAY_MS    forge INTERFACE
"""

import select
import signal
import socket
import struct
import sys
import time
from collections import deque

PORT, ALL_TYPES, LLDP = 6001, 3, 0x88CC


def send(group):
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    for number in range(30_000):
        sock.sendto(struct.pack("!I", number), (group, PORT))
        time.sleep(0.02)


def listen(group, name):
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sock.bind((group, PORT))
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(group) + bytes(4))
    with open(name, "w", buffering=1) as file:
        while True:
            file.write(f"{int.from_bytes(sock.recv(4), 'big')}\n")


def _raw(interface, kind):
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(kind))
    sock.bind((interface, kind))
    return sock


def relay(first, second, delay):
    """Passes every frame from each interface to the other, late."""
    a, b, waiting = _raw(first, ALL_TYPES), _raw(second, ALL_TYPES), deque()
    while True:
        pause = max(0, waiting[0][0] - time.monotonic()) if waiting else None
        for sock in select.select([a, b], [], [], pause)[0]:
            frame, (_, _, direction, *_) = sock.recvfrom(2000)
            if direction != socket.PACKET_OUTGOING and len(frame) <= 1514:
                waiting.append((time.monotonic() + float(delay) / 1000, b if sock is a else a, frame))
        while waiting and waiting[0][0] <= time.monotonic():
            _, sock, frame = waiting.popleft()
            sock.send(frame)


def forge(interface):
    """Sends the controller's next probe back, as it is and with each byte changed."""
    sock = _raw(interface, LLDP)
    probe = sock.recv(2000)
    sock.send(probe)
    for place in range(14, len(probe)):
        sock.send(probe[:place] + bytes([probe[place] ^ 1]) + probe[place + 1 :])
    print("forged", len(probe))


if __name__ == "__main__":
    assert any("-eth" in name for _, name in socket.if_nameindex()), "not on a Mininet host"
    signal.alarm(600)
    {"send": send, "listen": listen, "relay": relay, "forge": forge}[sys.argv[1]](*sys.argv[2:])
