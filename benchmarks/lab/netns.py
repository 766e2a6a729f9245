"""The private namespaces in which a row builds its network."""

import os
import sys

from benchmarks.subprocess_call import in_namespaces
from benchmarks.system import field
from qoscast.mininet_topos import bootstrap
from qoscast.mininet_topos.lab.kernel_features import probe_kernel
from qoscast.mininet_topos.lab.namespaces import set_up_mounts


class Netns:
    """Sets up a new lab's namespaces from inside, and holds its scratch folder and its kernel features."""

    def __init__(self) -> None:
        self._outer_proc = os.open("/proc", os.O_RDONLY)
        self.scratch = set_up_mounts()
        self.machine = probe_kernel(needs_levels=False)

    def outer_pid(self, pid: int) -> int:
        """What the rest of the machine calls one of the lab's processes."""
        with os.fdopen(os.pidfd_open(pid)) as handle:
            return int(field(f"/proc/self/fd/{self._outer_proc}/self/fdinfo/{handle.fileno()}", "Pid"))


def prepare_machine() -> str:
    """Checks for root and installs missing programs. Returns a line on what the lab will use here."""
    bootstrap.require_root([sys.executable, *sys.argv])
    bootstrap.ensure_programs(bootstrap.PROGRAMS)
    return in_namespaces(_describe)


def _describe(netns: Netns) -> str:
    return netns.machine.describe()
