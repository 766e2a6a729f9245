"""Sets which of the lab's processes run first when they compete for a processor."""

import os
from contextlib import suppress
from pathlib import Path

SWITCH_NICE, CONTROLLER_NICE, SENDER_NICE, DELAY_LINE_NICE = -5, -15, -10, -20


def set_nice(pid: int, nice: int) -> None:
    """Sets the nice value of a process that has its own session. A container may forbid this, which only
    costs precision."""
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, nice)
    # Most kernels share the processor between sessions first, and by this value alone.
    with suppress(OSError):
        Path(f"/proc/{pid}/autogroup").write_text(str(nice))


def set_real_time(pid: int) -> None:
    """Gives a process real-time priority, so that it displaces any other when it wakes.

    This is safe only for a delay line between userspace switches, since it has no work but what they give it.
    A process that forwards packets itself would freeze an overloaded machine.
    """
    with suppress(OSError):
        os.sched_setscheduler(pid, os.SCHED_FIFO, os.sched_param(1))
