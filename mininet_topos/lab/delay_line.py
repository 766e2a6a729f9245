"""Link delay for kernels without netem: one process that holds each frame for its link's delay.

Each switch port is a tap device, whose descriptors this process inherits. Taps keep VLAN tags, which a packet
socket would strip. Standard input gives [[from descriptor, to descriptor, delay in ns], ...].

It also applies MRDC's delay levels: a frame's VLAN id can ask for it to be held back further.

It counts how late it runs, in a file in the folder that its argument names.
"""

import heapq
import json
import mmap
import os
import select
import sys
import time
from contextlib import suppress
from itertools import count
from pathlib import Path

from qoscast.controller.forwarding.rules import FIRST_HOLD_VLAN, TAG_TYPES
from qoscast.controller.model.network import LAB_HOLD_STEP
from qoscast.controller.model.units import MS
from qoscast.mininet_topos.runner.host_load import LATE_MS

LARGEST_FRAME = 65536
COUNTERS_FILE, COUNTERS_SIZE = "delay-line-counters", 3 * 8
FRAMES, LATE_FRAMES, WORST_LATENESS = range(3)


def hold_of(frame: bytes) -> int:
    if frame[12:14] not in TAG_TYPES:
        return 0
    return max(0, (int.from_bytes(frame[14:16]) & 0xFFF) - FIRST_HOLD_VLAN) * LAB_HOLD_STEP


def shared_counters(folder: Path) -> memoryview:
    with (folder / COUNTERS_FILE).open("w+b") as file:
        file.truncate(COUNTERS_SIZE)
        return memoryview(mmap.mmap(file.fileno(), COUNTERS_SIZE)).cast("q")


def forward(lines: dict[int, tuple[int, int]], counters: memoryview) -> None:
    poller = select.epoll()
    for descriptor in lines:
        poller.register(descriptor, select.EPOLLIN)
    in_flight: list[tuple[int, int, int, bytes]] = []
    order = count()
    while True:
        wait = max(0, in_flight[0][0] - time.monotonic_ns()) / 1e9 if in_flight else None
        # epoll's own time-out is in whole milliseconds.
        if select.select([poller], [], [], wait)[0]:
            for descriptor, _ in poller.poll(0):
                destination, delay = lines[descriptor]
                try:
                    frame = os.read(descriptor, LARGEST_FRAME)
                    # Timed after the read: an earlier clock could predate the frame, and shorten its delay.
                    due = time.monotonic_ns() + delay + hold_of(frame)
                    heapq.heappush(in_flight, (due, next(order), destination, frame))
                except BlockingIOError:
                    continue
                except OSError:  # The user deleted the interface.
                    poller.unregister(descriptor)
        while in_flight and (lateness := time.monotonic_ns() - in_flight[0][0]) >= 0:
            _, _, destination, frame = heapq.heappop(in_flight)
            counters[FRAMES] += 1
            if lateness > LATE_MS * MS:
                counters[LATE_FRAMES] += 1
            if lateness > counters[WORST_LATENESS]:
                counters[WORST_LATENESS] = lateness
            with suppress(OSError):  # The link is down.
                os.write(destination, frame)


if __name__ == "__main__":
    lines = {source: (destination, delay) for source, destination, delay in json.load(sys.stdin)}
    forward(lines, shared_counters(Path(sys.argv[1])))
