"""Keeps the processors from going to sleep.

Every packet wakes a process at every hop. A sleeping processor is slow to respond, above all in a virtual
machine, whose host gives it to somebody else meanwhile.
"""

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager

from qoscast.controller.model.errors import MachineError
from qoscast.mininet_topos.lab.commands import spawn

LOWEST_NICE = 19
_LOOP_WHILE_PARENT_LIVES = 'while kill -0 "$PPID"; do :; done 2>/dev/null'


@contextmanager
def processors_awake() -> Iterator[None]:
    """Runs a busy loop on each processor, at a priority that yields to every other process."""
    loops: list[subprocess.Popen[bytes]] = []
    try:
        for processor in os.sched_getaffinity(0):
            loops.append(loop := spawn(["sh", "-c", _LOOP_WHILE_PARENT_LIVES], nice=LOWEST_NICE))
            try:
                os.sched_setscheduler(loop.pid, os.SCHED_IDLE, os.sched_param(0))
                os.sched_setaffinity(loop.pid, {processor})
            except OSError as error:
                raise MachineError(f"--keep-awake: cannot run at idle priority: {error.strerror}") from None
        yield
    finally:
        for loop in loops:
            loop.kill()
            loop.wait()
