"""Who runs first when the lab's processes compete for a processor."""

import os
from contextlib import suppress
from pathlib import Path

SWITCH_NICE, CONTROLLER_NICE, SENDER_NICE, DELAY_LINE_NICE = -5, -15, -10, -20


def set_nice(pid: int, nice: int) -> None:
    """For a process with a session of its own. A container may forbid this, which only costs precision."""
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, nice)
    # Most kernels share the processor between sessions first, and by this value alone.
    with suppress(OSError):
        Path(f"/proc/{pid}/autogroup").write_text(str(nice))


def run_at_once(pid: int) -> None:
    """The process displaces any other when it wakes.

    Only a delay line between userspace switches may, since it has no work but what they give it. Whatever
    forwards packets itself would freeze an overloaded machine.
    """
    with suppress(OSError):
        os.sched_setscheduler(pid, os.SCHED_FIFO, os.sched_param(1))
