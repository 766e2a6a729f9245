"""The hardware, and what /proc says of processors and memory. A MB is a million bytes."""

import os
import platform
import time
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from qoscast.controller.model.errors import MachineError

CONTROLLER = "qoscast.apps.launcher"


def field(path: str, name: str) -> str:
    pairs = (line.partition(":") for line in Path(path).read_text().splitlines())
    return next((value.strip() for key, _, value in pairs if key.strip() == name), "")


def _megabytes(path: str, name: str) -> float:
    return int(field(path, name).removesuffix("kB") or 0) * 1024 / 1e6


def hardware() -> str:
    processor = field("/proc/cpuinfo", "model name") or platform.machine()
    memory = _megabytes("/proc/meminfo", "MemTotal") / 1000
    return (
        f"{len(os.sched_getaffinity(0))} cores of {processor}, {memory:.0f} GB; "
        f"Linux {platform.release()}, Python {platform.python_version()}"
    )


def cpu_ticks() -> tuple[int, int]:
    """Returns the processor ticks that a hypervisor took, and all ticks."""
    ticks = [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]
    return ticks[7], sum(ticks)


def processor_time(pids: Iterable[int]) -> int:
    """Returns the processor time of all these processes' threads, in ns."""
    threads = (each for pid in pids for each in Path(f"/proc/{pid}/task").glob("*/schedstat"))
    return sum(int(each.read_text().split()[0]) for each in threads)


def cores_in_use(seconds: float = 1) -> float:
    """Measures how many cores the lab's processes use, over that time from now."""
    processes = process_tree(os.getpid())
    began, before = time.monotonic_ns(), processor_time(processes)
    time.sleep(seconds)
    return (processor_time(processes) - before) / (time.monotonic_ns() - began)


def python_speed() -> float:
    """Measures a plain loop, in millions of turns a second. A shared machine's speed varies by the hour."""
    began, total = time.perf_counter(), 0
    for number in range(2_000_000):
        total += number % 7
    return 2 / (time.perf_counter() - began)


def peak_memory(pid: int) -> float:
    return _megabytes(f"/proc/{pid}/status", "VmHWM")


def restart_peak() -> None:
    """Resets this process's peak memory to its present size."""
    Path("/proc/self/clear_refs").write_text("5")


def process_tree(pid: int) -> list[int]:
    """A process and its descendants, parents first."""
    children = defaultdict(list)
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            children[int(field(f"{entry}/status", "PPid"))].append(int(entry.name))
    found = [pid]
    for each in found:
        found += children[each]
    return found


def running(module: str, pids: Iterable[int]) -> int:
    """Returns the first of these processes that has the module on its command line."""
    for pid in pids:
        with suppress(OSError):
            if module in Path(f"/proc/{pid}/cmdline").read_text().split("\0"):
                return pid
    raise MachineError(f"{module} is not running")


def process_tree_memory(pid: int) -> float:
    """Returns the memory of a process and its descendants, with each shared page divided among its users."""
    total = 0.0
    for each in process_tree(pid):
        with suppress(OSError):
            total += _megabytes(f"/proc/{each}/smaps_rollup", "Pss")
    return total
