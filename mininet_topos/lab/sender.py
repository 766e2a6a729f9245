"""The lab's own source: numbered UDP packets at a steady rate. Only ever run on a lab host.

Standard input gives the moment to start, so that identical sources keep in step; then a byte to fall silent
or to go on. It stops when that closes, or after COUNT packets. The time of each packet goes to LOG,
negated if the packet was left out.
"""

import os
import select
import socket
import struct
import sys
import time
from contextlib import suppress

HEADER = struct.Struct("!4sqq")
MAGIC = b"QoSc"
TIME = struct.Struct("q")
SEND, PAUSE = b"1", b"0"


def send(address: str, port: int, size: int, interval: int, count: int, log_path: str) -> None:
    sock = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM)
    sock.setblocking(False)  # A flood must keep its pace while ARP is unanswered.
    padding, command = bytes(size - HEADER.size), SEND
    with open(log_path, "wb", buffering=0) as log:
        if not (first := os.read(0, TIME.size)):
            return
        (start,) = TIME.unpack(first)
        for number in range(count):
            due = start + number * interval
            while select.select([0], [], [], max(0, due - time.monotonic_ns()) / 1e9)[0]:
                if not (command := os.read(0, 1)):
                    return
            now = time.monotonic_ns()
            if command == SEND:
                with suppress(OSError):  # With its link down, a source's packets are simply lost.
                    sock.sendto(HEADER.pack(MAGIC, number, now) + padding, (address, port))
            log.write(TIME.pack(now if command == SEND else -now))


if __name__ == "__main__":
    address, port, size, interval, count, log_path = sys.argv[1:]
    send(address, int(port), int(size), int(interval), int(count), log_path)
