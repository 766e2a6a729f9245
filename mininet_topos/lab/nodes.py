"""Mininet nodes with a host name of their own, whose shells cope with any output from background programs."""

import codecs
import os
import re
import select
import subprocess
import threading
import time
from collections.abc import Iterable
from typing import Any

from mininet.node import Host, Node

from qoscast.mininet_topos.lab.namespaces import host_name_of, own_host_name

UNREAD_BYTES = 16_000
_MININETS_PROMPT = "\x7f"
_PROMPT = "\x7fqoscast\x7f"
_STRAY_MARKS = re.compile(r"\x7f|\x01(?!\d+\r\n)")
"""Mininet takes the first byte for the end of a command, and the second for the start of a process id."""


class LabNode(Node):
    """A Mininet node in a UTS namespace of its own, which is where Linux keeps the host name.

    Mininet reads a node's terminal only while a command runs there, so a background program would block once
    the terminal is full. `read_if_idle` empties it between commands. The shell also gets a longer prompt than
    Mininet's single byte, which binary output would contain.
    """

    def __init__(self, name: str, host_name: str | None = None, **params: Any) -> None:
        self._host_name = host_name
        self._reading = threading.Lock()
        self._unread, self._dropped = bytearray(), 0
        self._decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")
        self._start_of_prompt = ""
        super().__init__(name, **params)

    def sendCmd(self, *arguments: Any, **options: Any) -> None:
        with self._reading:
            super().sendCmd(*arguments, **options)

    def read(self, size: int = 1024) -> str:
        """Gives the shell's output, in which Mininet's marks stand only for real prompts and process ids."""
        text = self._start_of_prompt + self._decoder.decode(os.read(self.master, size))
        *finished, rest = text.split(_PROMPT)
        held = next(n for n in reversed(range(len(_PROMPT))) if rest.endswith(_PROMPT[:n]))
        self._start_of_prompt = _PROMPT[:held]
        parts = [*finished, rest.removesuffix(self._start_of_prompt)]
        return _MININETS_PROMPT.join(_STRAY_MARKS.sub("", part) for part in parts)

    def read_if_idle(self) -> bool:
        """Stores what background programs have written, unless a command runs. Returns whether it read."""
        with self._reading:
            poller = select.poll()
            poller.register(self.master, select.POLLIN)
            if self.waiting or not any(events & select.POLLIN for _, events in poller.poll(0)):
                return False
            self._unread += os.read(self.master, UNREAD_BYTES)
            self._dropped += max(0, len(self._unread) - UNREAD_BYTES)
            del self._unread[:-UNREAD_BYTES]
            return True

    def take_unread(self, most_lines: int = UNREAD_BYTES) -> list[str]:
        """Gives the last lines that were stored, after a note if earlier ones were dropped."""
        with self._reading:
            lines = bytes(self._unread).replace(_PROMPT.encode(), b"").splitlines(keepends=True)
            dropped = self._dropped + sum(map(len, lines[:-most_lines]))
            self._unread, self._dropped = bytearray(), 0
        note = f"({dropped:,} bytes of earlier output are not shown; add `> FILE` to a command to keep all)"
        kept = [line.decode(errors="replace").rstrip() for line in lines[-most_lines:]]
        return [note, *kept] if dropped else kept

    def _popen(self, command: list[str], **options: Any) -> "subprocess.Popen[bytes]":
        if self.shell:
            namespace = host_name_of(self.pid)
        else:
            namespace = own_host_name(self._host_name)
            command = [f"PS1={_PROMPT}" if word == f"PS1={_MININETS_PROMPT}" else word for word in command]
        with namespace:
            return subprocess.Popen(command, **options)


class LabHost(LabNode, Host):
    """A host of the lab."""


def keep_reading(nodes: Iterable[LabNode]) -> None:
    """Starts a thread that empties the nodes' terminals between commands."""
    by_terminal = {node.master: node for node in nodes}
    poller = select.poll()
    for terminal in by_terminal:
        poller.register(terminal, select.POLLIN)

    def read() -> None:
        while True:
            if not sum(by_terminal[terminal].read_if_idle() for terminal, _ in poller.poll()):
                time.sleep(0.02)  # The output belongs to a running command, and Mininet will read it.

    threading.Thread(target=read, daemon=True).start()
