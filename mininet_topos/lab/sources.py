"""Starts and stops the lab's senders, and reads their logs."""

import subprocess
from array import array
from collections import deque
from contextlib import suppress
from itertools import groupby
from pathlib import Path

from qoscast.mininet_topos.lab.commands import python_module, spawn
from qoscast.mininet_topos.lab.hosts import require_family
from qoscast.mininet_topos.lab.priority import SENDER_NICE
from qoscast.mininet_topos.lab.sender import PACE, PAUSE, SEND, SET_PACE, TIME, due_times
from qoscast.mininet_topos.runner.periods import Periods


class Source:
    """Controls one `sender` process on a host, and reads the log of its packets' times."""

    def __init__(
        self, pid: int, log: Path, address: str, port: int, size: int, interval: int, count: int
    ) -> None:
        require_family(address)
        self.sending, self._log = True, log
        self.ever_paused = False
        self._start, self._interval = 0, interval
        self._paces: list[tuple[int, int]] = []
        command = python_module("qoscast.mininet_topos.lab.sender", address, port, size, interval, count, log)
        self._process = spawn(command, pid, SENDER_NICE, stdin=subprocess.PIPE, bufsize=0)
        assert self._process.stdin is not None
        self._control = self._process.stdin

    @property
    def ready(self) -> bool:
        return self._log.exists()

    def start(self, at: int) -> None:
        self._start = at
        self._control.write(TIME.pack(at))

    def set_pace(self, at: int, interval: int) -> None:
        """Changes the interval from that moment on. Sources that are all told before it keep in step."""
        self._paces.append((at, interval))
        with suppress(BrokenPipeError):
            self._control.write(SET_PACE + PACE.pack(at, interval))

    def set_sending(self, sending: bool) -> None:
        self.sending = sending
        self.ever_paused |= not sending
        with suppress(BrokenPipeError):  # It has sent all that it may.
            self._control.write(SEND if sending else PAUSE)

    def stop(self) -> None:
        self._control.close()
        self._process.wait()

    def sent(self, zero: int) -> "array[int]":
        """When each packet was due, whether or not the source was paused then."""
        return array("q", (abs(each) - zero for each in self._times()))

    def lags(self) -> list[int]:
        """How long after it was due each packet left."""
        due = due_times(self._start, self._interval, deque(self._paces))
        return [abs(time) - planned for time, planned in zip(self._times(), due, strict=False)]

    def sent_numbers(self) -> Periods:
        numbers, start = Periods(), 0
        for sending, run in groupby(self._times(), key=lambda time: time > 0):
            stop = start + sum(1 for _ in run)
            if sending:
                numbers.add(start, stop)
            start = stop
        return numbers

    def _times(self) -> "array[int]":
        return array("q", self._log.read_bytes() if self.ready else b"")
