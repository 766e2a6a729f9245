"""The lab's own source: numbered UDP packets at a steady rate. Only ever run on a lab host.

It starts at the first byte on standard input and stops when that closes, or after COUNT packets. Each
packet's time of sending goes to LOG.
"""

import os
import select
import socket
import struct
import sys
import time
from contextlib import suppress

HEADER = struct.Struct("!4sQ")
MAGIC = b"QoSc"


def send(address: str, port: int, size: int, interval: int, count: int, log_path: str) -> None:
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sock.setblocking(False)  # A flood must keep its pace while ARP is unanswered.
    padding = bytes(size - HEADER.size)
    with open(log_path, "wb", buffering=0) as log:
        if not os.read(0, 1):
            return
        start = time.monotonic_ns()
        for number in range(count):
            if select.select([0], [], [], max(0, start + number * interval - time.monotonic_ns()) / 1e9)[0]:
                return
            packet, now = HEADER.pack(MAGIC, number) + padding, time.monotonic_ns()
            with suppress(OSError):  # With its link down, a source's packets are simply lost.
                sock.sendto(packet, (address, port))
            log.write(struct.pack("q", now))


if __name__ == "__main__":
    with suppress(OSError):
        os.nice(-10)
    address, port, size, interval, count, log_path = sys.argv[1:]
    send(address, int(port), int(size), int(interval), int(count), log_path)
