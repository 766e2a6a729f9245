"""Gathers evidence of whether this machine keeps up. In the lab, /proc lists only the lab's processes."""

import threading
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from qoscast.controller.model.network import Link
from qoscast.controller.model.units import MS, SECOND
from qoscast.mininet_topos.lab import delay_line
from qoscast.mininet_topos.lab.backend import MininetBackend
from qoscast.mininet_topos.lab.buffers import port_overflows
from qoscast.mininet_topos.lab.receivers import STREAM_PORT
from qoscast.mininet_topos.runner.host_load import LATE_MS, HostLoad, SchedulingLag
from qoscast.mininet_topos.scenarios.scenario import Stream

SAMPLE_SECONDS = 0.5
FLAT_OUT = 0.9
"""A process is saturated if it runs, or waits to run, for more than this share of a sample's time."""
FEWEST_TURNS = 200
SWITCH, DELAY_LINE = b"ovs-vswitchd", delay_line.__name__.encode()


class HostLoadMonitor:
    """Samples the scheduler's statistics for the switches and the delay line, in a thread of its own. At the
    end it adds the senders' lag and the buffers' drops, and gives a `HostLoad`."""

    def __init__(self, backend: MininetBackend, scratch: Path) -> None:
        self._backend = backend
        self._counters = scratch / delay_line.COUNTERS_FILE
        self._roles: dict[str, bytes | None] = {}
        self._flat_out: Counter[bytes] = Counter()
        self._waited = self._turns = 0
        self._stopped = threading.Event()
        # The start-up is busy by design, and no figure comes from it.
        self._began, self._cpu, self._drops = time.monotonic_ns(), _cpu_times(), Counter[Link]()
        with suppress(OSError), self._counters.open("r+b") as file:
            file.write(bytes(delay_line.COUNTERS_SIZE))
        self._thread = threading.Thread(target=self._keep_sampling, daemon=True)
        self._thread.start()

    def finish(self, streams: Iterable[Stream]) -> HostLoad:
        self._stopped.set()
        self._thread.join()
        cpu = [after - before for before, after in zip(self._cpu, _cpu_times(), strict=True)]
        ticks, line = max(1, sum(cpu)), self._delay_line()
        return HostLoad(
            seconds=round((time.monotonic_ns() - self._began) / SECOND, 3),
            cpu_idle=round((cpu[3] + cpu[4]) / ticks, 3),
            cpu_stolen=round(cpu[7] / ticks, 3),
            senders=self._senders(streams),
            delay_line=line,
            switch_wait_ms=round(self._waited / self._turns / MS, 3) if self._turns >= FEWEST_TURNS else None,
            switch_flat_out_s=round(self._flat_out[SWITCH] / SECOND, 1) if self._turns else None,
            delay_line_flat_out_s=round(self._flat_out[DELAY_LINE] / SECOND, 1)
            if line and self._turns
            else None,
            tap_drops=self._overflows(),
            socket_drops=self._socket_drops(),
            switch_drops=self._switch_drops(),
        )

    def _keep_sampling(self) -> None:
        self._stopped.wait(SAMPLE_SECONDS)  # Out of the way of the first joins.
        self._drops = self._tap_drops()
        then, before = time.monotonic_ns(), dict(self._schedules())
        # Less often in a large lab, where a sample is itself some work.
        while not self._stopped.wait(max(SAMPLE_SECONDS, len(before) / 100)):
            now, after = time.monotonic_ns(), dict(self._schedules())
            saturated = set()
            for pid, role in after.keys() & before.keys():
                ran, waited, turns = (b - a for a, b in zip(before[pid, role], after[pid, role], strict=True))
                if ran + waited > FLAT_OUT * (now - then):
                    saturated.add(role)
                if role == SWITCH:
                    self._waited, self._turns = self._waited + waited, self._turns + turns
            self._flat_out.update(dict.fromkeys(saturated, now - then))
            then, before = now, after

    def _schedules(self) -> Iterator[tuple[tuple[str, bytes], list[int]]]:
        """For each process that carries packets: time on a processor, time waiting for one, and turns."""
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if process.name not in self._roles:
                    words = (process / "cmdline").read_bytes().split(b"\0")
                    if len(words) < 2 or words == _OWN_WORDS:  # Forked, and not yet its own program.
                        continue
                    self._roles[process.name] = next((r for r in (SWITCH, DELAY_LINE) if r in words), None)
                if role := self._roles[process.name]:
                    yield (process.name, role), list(map(int, (process / "schedstat").read_text().split()))

    def _senders(self, streams: Iterable[Stream]) -> SchedulingLag:
        packets = late = worst = 0
        for stream in streams:
            if offsets := self._backend.sender_lags(stream.channel):
                start = min(offsets)
                packets += len(offsets)
                late += sum(offset - start > LATE_MS * MS for offset in offsets)
                worst = max(worst, max(offsets) - start)
        return SchedulingLag(packets, late, round(worst / MS, 3))

    def _delay_line(self) -> SchedulingLag | None:
        if not self._counters.exists():
            return None
        packets, late, worst = memoryview(self._counters.read_bytes()).cast("q")
        return SchedulingLag(packets, late, round(worst / MS, 3))

    def _overflows(self) -> int:
        """Counts the packets that taps dropped because the delay line did not read them in time. Links that
        were ever cut are left out, since a tap also drops a few packets when it is cut."""
        cut = {
            link.forward.switch_port for link in self._backend.emulation.ever_cut | self._backend.broken()[0]
        }
        drops = self._tap_drops() - self._drops
        return sum(count for link, count in drops.items() if link.forward.switch_port not in cut)

    def _tap_drops(self) -> Counter[Link]:
        emulation, drops = self._backend.emulation, Counter[Link]()
        for name, switch in emulation.switches.items() if self._counters.exists() else ():
            taps = {
                f"{emulation.device(arc.switch_port)}:": link
                for link in self._backend.network.links_of[name]
                for arc in link.arcs
                if arc.switch == name
            }
            for row in _table(switch.pid, "dev"):
                if row[0] in taps:
                    drops[taps[row[0]]] += int(row[12])
        return drops

    def _switch_drops(self) -> int:
        """A switch that was ever frozen is left out, since it read nothing then."""
        switches = self._backend.emulation.switches.values()
        return sum(
            port_overflows(each.daemon.pid) for each in switches if each.daemon and not each.ever_frozen
        )

    def _socket_drops(self) -> int:
        rows = (row for host in self._backend.emulation.hosts.values() for row in _table(host.pid, "udp"))
        return sum(int(row[-1]) for row in rows if row[1].endswith(f":{STREAM_PORT:04X}"))


_OWN_WORDS = Path("/proc/self/cmdline").read_bytes().split(b"\0")


def _table(pid: int, name: str) -> list[list[str]]:
    with suppress(OSError):  # The user ended that node's shell.
        return [line.split() for line in Path(f"/proc/{pid}/net/{name}").read_text().splitlines()[1:]]
    return []


def _cpu_times() -> list[int]:
    """User, nice, system, idle, iowait, irq, softirq and steal."""
    with open("/proc/stat") as file:
        return list(map(int, file.readline().split()[1:9]))
