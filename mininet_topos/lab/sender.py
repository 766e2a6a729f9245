"""The lab's own source: numbered UDP packets at a steady rate. Only ever run on a lab host.

Standard input gives the moment to start, so that identical sources keep in step; then a byte to fall silent,
to go on, or to change the pace. It stops when that closes, or after COUNT packets. The time of each packet
goes to LOG, negated if the packet was left out.
"""

import os
import select
import socket
import struct
import sys
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress

HEADER = struct.Struct("!4sqq")
MAGIC = b"QoSc"
TIME = struct.Struct("q")
SEND, PAUSE, SET_PACE = b"1", b"0", b"p"
PACE = struct.Struct("qq")
"""Follows SET_PACE: a moment, and the interval between packets from then on."""


def due_times(start: int, interval: int, paces: deque[tuple[int, int]]) -> Iterator[int]:
    """Yields when each packet is due. It uses up `paces`, which may be added to meanwhile."""
    due = start
    while True:
        yield due
        while paces and paces[0][0] <= due:
            _, interval = paces.popleft()
        due += interval


def send(address: str, port: int, size: int, interval: int, count: int, log_path: str) -> None:
    sock = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM)
    sock.setblocking(False)  # A flood must keep its pace while ARP is unanswered.
    padding, command = bytes(size - HEADER.size), SEND
    with open(log_path, "wb", buffering=0) as log:
        if not (first := os.read(0, TIME.size)):
            return
        (start,) = TIME.unpack(first)
        paces: deque[tuple[int, int]] = deque()
        for number, due in zip(range(count), due_times(start, interval, paces), strict=False):
            while select.select([0], [], [], max(0, due - time.monotonic_ns()) / 1e9)[0]:
                if not (received := os.read(0, 1)):
                    return
                if received == SET_PACE:
                    paces.append(PACE.unpack(os.read(0, PACE.size)))
                else:
                    command = received
            now = time.monotonic_ns()
            if command == SEND:
                with suppress(OSError):  # With its link down, a source's packets are simply lost.
                    sock.sendto(HEADER.pack(MAGIC, number, now) + padding, (address, port))
            log.write(TIME.pack(now if command == SEND else -now))


if __name__ == "__main__":
    address, port, size, interval, count, log_path = sys.argv[1:]
    send(address, int(port), int(size), int(interval), int(count), log_path)
