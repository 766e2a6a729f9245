"""Starts and stops the lab's senders, and reads their logs."""

import subprocess
from array import array
from contextlib import suppress
from pathlib import Path

from mininet_topos.lab.commands import python_module, spawn
from mininet_topos.lab.hosts import require_family
from mininet_topos.lab.priority import SENDER_NICE
from mininet_topos.lab.sender import PAUSE, SEND, TIME


class Source:
    def __init__(
        self, pid: int, log: Path, address: str, port: int, size: int, interval: int, count: int
    ) -> None:
        require_family(address)
        self.sending, self._log = True, log
        command = python_module("mininet_topos.lab.sender", address, port, size, interval, count, log)
        self._process = spawn(command, pid, SENDER_NICE, stdin=subprocess.PIPE, bufsize=0)
        assert self._process.stdin is not None
        self._orders = self._process.stdin

    @property
    def ready(self) -> bool:
        return self._log.exists()

    def start(self, at: int) -> None:
        self._orders.write(TIME.pack(at))

    def set_sending(self, sending: bool) -> None:
        self.sending = sending
        with suppress(BrokenPipeError):  # It has sent all that it may.
            self._orders.write(SEND if sending else PAUSE)

    def stop(self) -> None:
        self._orders.close()
        self._process.wait()

    def sent(self, zero: int) -> "array[int]":
        times = array("q", self._log.read_bytes() if self.ready else b"")
        return array("q", (each - zero for each in times))
