"""Delay, jitter and loss for kernels without netem: one process holds each frame for its link's delay.

Each switch port is a tap device, whose descriptors this process inherits. Taps keep VLAN tags, which a packet
socket would strip. Standard input gives a list of `Line`s as JSON.

It also applies MRDC's delay levels: a frame's VLAN id can ask for it to be held back further.

It counts how late it runs, and each line's losses, in files in the folder that its argument names.
"""

import heapq
import json
import mmap
import os
import random
import select
import sys
import time
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

from qoscast.controller.forwarding.rules import FIRST_HOLD_VLAN, TAG_TYPES
from qoscast.controller.model.network import LAB_HOLD_STEP
from qoscast.controller.model.units import MS
from qoscast.mininet_topos.runner.host_load import LATE_MS

LARGEST_FRAME = 65536
COUNTERS_FILE, COUNTERS_SIZE = "delay-line-counters", 3 * 8
FRAMES, LATE_FRAMES, WORST_LATENESS = range(3)
LOSSES_FILE = "delay-line-losses"


class Line(NamedTuple):
    """One direction of a link, from one tap's descriptor to another's."""

    source: int
    destination: int
    delay: int
    jitter: int
    loss: float


def hold_of(frame: bytes) -> int:
    if frame[12:14] not in TAG_TYPES:
        return 0
    return max(0, (int.from_bytes(frame[14:16]) & 0xFFF) - FIRST_HOLD_VLAN) * LAB_HOLD_STEP


def shared_counters(path: Path, size: int) -> memoryview:
    with path.open("w+b") as file:
        file.truncate(size)
        return memoryview(mmap.mmap(file.fileno(), size)).cast("q")


def forward(lines: list[Line], counters: memoryview, losses: memoryview) -> None:
    poller = select.epoll()
    by_source = {line.source: (number, *line[1:]) for number, line in enumerate(lines)}
    for descriptor in by_source:
        poller.register(descriptor, select.EPOLLIN)
    last_due: dict[tuple[int, int], int] = {}
    in_flight: list[tuple[int, int, int, bytes]] = []
    order = count()
    while True:
        wait = max(0, in_flight[0][0] - time.monotonic_ns()) / 1e9 if in_flight else None
        # epoll's own time-out is in whole milliseconds.
        if select.select([poller], [], [], wait)[0]:
            for descriptor, _ in poller.poll(0):
                number, destination, delay, jitter, loss = by_source[descriptor]
                try:
                    frame = os.read(descriptor, LARGEST_FRAME)
                    if loss and random.random() < loss:
                        losses[number] += 1
                        continue
                    # Timed after the read: an earlier clock could predate the frame, and shorten its delay.
                    due = time.monotonic_ns() + delay + (hold := hold_of(frame))
                    if jitter:  # A frame never overtakes one with the same hold.
                        due = max(due + random.randint(0, jitter), last_due.get((number, hold), 0))
                        last_due[number, hold] = due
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
    lines, folder = [Line(*each) for each in json.load(sys.stdin)], Path(sys.argv[1])
    losses = shared_counters(folder / LOSSES_FILE, 8 * max(1, len(lines)))
    forward(lines, shared_counters(folder / COUNTERS_FILE, COUNTERS_SIZE), losses)
