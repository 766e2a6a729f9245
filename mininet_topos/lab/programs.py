"""Users' own programs on the hosts, from `exec` events."""

import os
import signal
import subprocess
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from qoscast.mininet_topos.lab.commands import spawn

GRACE_SECONDS = 1.5
LONGEST_LINE = 2000
UNREAD_LINES = 1000


class Programs:
    """Runs shell commands on hosts, and collects their output line by line."""

    def __init__(self, folder: Path, now: Callable[[], int]) -> None:
        self._folder, self._now = folder, now
        self._lines: deque[tuple[int, str]] = deque(maxlen=UNREAD_LINES)
        self._started: list[tuple[subprocess.Popen[bytes], threading.Thread]] = []
        self._stopping = False

    def start(self, host: str, pid: int, command: str) -> None:
        process = spawn(
            ["/bin/sh", "-c", command],
            pid,
            cwd=self._folder,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        reader = threading.Thread(target=self._follow, args=(host, process), daemon=True)
        reader.start()
        self._started.append((process, reader))

    def take_output(self) -> list[tuple[int, str]]:
        return [self._lines.popleft() for _ in range(len(self._lines))]

    def stop(self) -> None:
        """Sends SIGTERM and waits a little, so that the programs can write their results. Any that are left
        end with the lab's PID namespace."""
        self._stopping = True
        for process, _ in self._started:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGTERM)
        deadline = time.monotonic() + GRACE_SECONDS
        for _, reader in self._started:
            reader.join(max(0, deadline - time.monotonic()))

    def _follow(self, host: str, process: "subprocess.Popen[bytes]") -> None:
        assert process.stdout is not None
        while line := process.stdout.readline(LONGEST_LINE):
            self._lines.append((self._now(), f"{host} | {line.decode(errors='replace').rstrip()}"))
        if (status := process.wait()) and not self._stopping:
            self._lines.append((self._now(), f"{host} | the command ended with status {status}"))
