"""`qoscast lab` as a user runs it."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from benchmarks.cases import Case, waxman_name
from benchmarks.subprocess_call import end_with_parent
from qoscast.controller.model.errors import MachineError
from qoscast.controller.model.units import MBIT, MS


class LabCommand:
    """Runs `qoscast lab` as a process, times its start and reads its report."""

    def __init__(self, *arguments: str) -> None:
        """Returns when the lab says that it is ready, which is just after its time zero."""
        self._started = time.monotonic()
        command = [sys.executable, "-m", "qoscast", "lab", "--json", *arguments]
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(
            command, stdout=pipe, stderr=pipe, text=True, preexec_fn=end_with_parent
        )
        self.pid, line = self._process.pid, ""
        for line in self._process.stderr or ():
            if line.startswith("Ready"):
                self.ready_after = self.age()
                return
        raise MachineError(f"the lab did not start: {line.strip()}")

    def age(self) -> float:
        return time.monotonic() - self._started

    def report(self) -> dict[str, Any]:
        """Waits for the run's end."""
        output, log = self._process.communicate()
        if self._process.returncode not in (0, 3):
            raise MachineError(f"the lab failed: {log[-500:]}")
        return dict(json.loads(output))


def remarks(reports: list[dict[str, Any]]) -> str:
    problems = sum(len(report["problems"]) for report in reports)
    overloaded = sum(report["load"]["overloaded"] for report in reports)
    text = f"The lab reported {problems} problems, and was overloaded in {overloaded} of {len(reports)} runs."
    return text if problems or overloaded else ""


@contextmanager
def scenario_file(case: Case, seconds: float, events: list[dict[str, object]] | None = None) -> Iterator[str]:
    """Writes a temporary scenario file. The case must come from `draw_case`, with its default seed."""
    channel = case.channel
    entry = {
        "name": channel.name,
        "group": channel.group,
        "sources": [channel.source.name],
        "members": [host.name for host in case.members],
        "rate": channel.rate / MBIT,
        "delay_bound": channel.delay_bound / MS,
    }
    topology = waxman_name(len(case.network.switches))
    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump(
            {"topology": topology, "duration": seconds, "channels": [entry], "events": events or []}, file
        )
        file.flush()
        yield file.name
