"""The private namespaces in which a row builds its network."""

import os
import sys

from benchmarks.apart import in_namespaces
from benchmarks.system import field
from mininet_topos import bootstrap
from mininet_topos.lab.machine import probe_machine
from mininet_topos.lab.namespaces import furnish


class Site:
    def __init__(self) -> None:
        self._outer_proc = os.open("/proc", os.O_RDONLY)
        self.scratch = furnish()
        self.machine = probe_machine(needs_levels=False)

    def outer_pid(self, pid: int) -> int:
        """What the rest of the machine calls one of the lab's processes."""
        with os.fdopen(os.pidfd_open(pid)) as handle:
            return int(field(f"/proc/self/fd/{self._outer_proc}/self/fdinfo/{handle.fileno()}", "Pid"))


def prepare_machine() -> str:
    """Says what the lab will use here."""
    bootstrap.require_root([sys.executable, *sys.argv])
    bootstrap.ensure_programs(bootstrap.PROGRAMS)
    return in_namespaces(_describe)


def _describe(site: Site) -> str:
    return site.machine.describe()
