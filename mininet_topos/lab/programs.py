"""Users' own programs on the nodes: from `exec` events, from the prompt, and in terminal windows."""

import os
import signal
import subprocess
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from qoscast.mininet_topos.lab import sudo_user
from qoscast.mininet_topos.lab.commands import spawn
from qoscast.mininet_topos.lab.namespaces import host_name_of, processes_with_own_host_name

if TYPE_CHECKING:
    from qoscast.mininet_topos.lab.nodes import LabNode

GRACE_SECONDS = 3
LONGEST_LINE = 2000
UNREAD_LINES = 1000
LAST_LINES = 20
"""At the end, so many lines are shown of what each node's background programs wrote."""


class Programs:
    """Runs commands on nodes, collects their output line by line, and ends all users' programs.

    A user's program is known by its UTS namespace, which is a node's and not the lab's. That holds even for
    one that has made itself a daemon.
    """

    def __init__(self, folder: Path, now: Callable[[], int], nodes: Iterable["LabNode"]) -> None:
        self._folder, self._now, self._nodes = folder, now, list(nodes)
        self._lines: deque[tuple[int, str]] = deque(maxlen=UNREAD_LINES)
        self._readers: dict[int, threading.Thread] = {}
        self._terminals: set[int] = set()
        self._stopping = False

    def start(self, name: str, pid: int, command: str, as_user: bool = False) -> None:
        """Runs a shell command in the scenario's folder."""
        self._start(name, pid, ["/bin/sh", "-c", command], self._folder, as_user)

    def open_window(self, name: str, pid: int, command: list[str], terminal: bool) -> None:
        """Runs an X program in the current folder. A terminal stays until the programs in it have ended."""
        if (process := self._start(name, pid, command, Path())) and terminal:
            self._terminals.add(process.pid)

    def take_output(self) -> list[tuple[int, str]]:
        return [self._lines.popleft() for _ in range(len(self._lines))]

    def stop(self) -> None:
        """Sends SIGTERM and waits a little, so that the programs can write their results. Any that are left
        end with the lab's PID namespace."""
        self._stopping = True
        for node in self._nodes:
            node.waiting = False  # Mininet will not read the output of a command that was interrupted.
        for pid in self._running():
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGTERM)
                os.kill(pid, signal.SIGCONT)
        deadline = time.monotonic() + GRACE_SECONDS
        while (left := self._running()) and time.monotonic() < deadline:
            time.sleep(0.02)
        for pid in self._readers.keys() - self._terminals:
            self._readers[pid].join(max(0, deadline - time.monotonic()))
        for node in self._nodes:
            while node.read_if_idle() and time.monotonic() < deadline:
                pass
            for line in node.take_unread(LAST_LINES):
                self._say(node.name, line)
        if left:
            names = ", ".join(sorted(set(left.values())))
            self._lines.append((self._now(), f"Killed, {GRACE_SECONDS} s after SIGTERM: {names}"))

    def _running(self) -> dict[int, str]:
        """The names of the users' programs, by process id. Shells that wait for commands are left out."""
        shells = {node.pid for node in self._nodes}
        return {
            process.pid: process.name
            for process in processes_with_own_host_name()
            if process.pid not in shells and self._terminals.isdisjoint((process.pid, process.parent))
        }

    def _start(
        self, name: str, pid: int, command: list[str], folder: Path, as_user: bool = False
    ) -> "subprocess.Popen[bytes] | None":
        user = sudo_user.require_user() if as_user else None
        output, into = os.pipe()
        try:
            if user:
                os.fchown(into, user.pw_uid, user.pw_gid)  # Or the program could not open /dev/stdout.
                command = sudo_user.as_user(user, command)
            with host_name_of(pid):
                process = spawn(command, pid, cwd=folder, stdout=into, stderr=into)
        except OSError as error:
            os.close(output)
            self._say(name, f"cannot start the command: {error.strerror}")
            return None
        finally:
            os.close(into)
        reader = threading.Thread(target=self._follow, args=(name, process, output), daemon=True)
        reader.start()
        self._readers[process.pid] = reader
        return process

    def _follow(self, name: str, process: "subprocess.Popen[bytes]", output: int) -> None:
        with open(output, "rb") as pipe:
            while line := pipe.readline(LONGEST_LINE):
                self._say(name, line.decode(errors="replace").rstrip())
        if (status := process.wait()) and not self._stopping:
            self._say(name, f"the command ended with status {status}")

    def _say(self, name: str, line: str) -> None:
        self._lines.append((self._now(), f"{name} | {line}"))
