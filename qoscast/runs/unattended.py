"""Runs that print nothing and return their report, for the Python API and for sweeps."""

import json
import os
import pickle
import subprocess
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

from qoscast.controller.config.controller import Signalling
from qoscast.controller.model.errors import InputError, MachineError, error_context
from qoscast.controller.protocols.registry import forget_files, protocol_or_file
from qoscast.mininet_topos.parsing.documents import Document
from qoscast.mininet_topos.parsing.yaml_json import document_from_values
from qoscast.mininet_topos.runner.result import conclude
from qoscast.mininet_topos.runner.scenario_runner import ScenarioRunner
from qoscast.mininet_topos.runner.sim_backend import SimBackend
from qoscast.mininet_topos.scenarios.reader import build_scenario, read_scenario_file
from qoscast.mininet_topos.scenarios.scenario import Overrides, Scenario
from qoscast.mininet_topos.scenarios.schema import ScenarioFile
from qoscast.reports.json_report import RunInfo, report_json, scenario_text

Report = dict[str, Any]
SECONDS_TO_END = 10


@dataclass(frozen=True)
class RunInput:
    """A scenario's values, with the protocol and the seed that replace its own."""

    document: Document
    path: Path
    """Other files are looked for beside it. It need not exist."""
    protocol: str | None = None
    seed: int | None = None
    text: str | None = None

    @classmethod
    def of(cls, scenario: object, protocol: object, seed: object) -> "RunInput":
        """Checks the arguments of `simulate` and `emulate`."""
        if not (seed is None or isinstance(seed, Integral)):
            raise InputError("seed: must be a whole number")
        with error_context("protocol"):
            name = None if protocol is None else protocol_or_file(str(protocol), Path())
        number = None if seed is None else int(seed)
        if isinstance(scenario, Mapping):
            document = document_from_values("scenario", scenario)
            return cls(document, Path("scenario"), name, number, json.dumps(document.data, indent=1))
        if not isinstance(scenario, str | os.PathLike):
            raise InputError(f"scenario: must be a path or a mapping, not {type(scenario).__name__}")
        path = Path(os.fsdecode(scenario))
        return cls(read_scenario_file(path)[0], path, name, number, scenario_text(path))

    def load(self) -> Scenario:
        forget_files()
        overrides = Overrides(protocol=self.protocol, seed=self.seed)
        return build_scenario(self.document, self.document.validate(ScenarioFile), self.path, overrides)

    def origin(self, function: str) -> RunInfo:
        given = {"protocol": self.protocol, "seed": self.seed}
        options = "".join(f", {key}={value!r}" for key, value in given.items() if value is not None)
        return RunInfo(f"qoscast.{function}(scenario{options})", self.text)


def run_in_simulator(run: RunInput) -> Report:
    scenario = run.load()
    runner = ScenarioRunner(scenario, SimBackend(scenario, Signalling.WIRE), lambda entry: None)
    runner.play_events()
    runner.wait_until(scenario.duration)
    report: Report = json.loads(report_json(conclude(runner), run.origin("simulate"), ()))
    return report


def check_for_lab(scenario: Scenario) -> None:
    from qoscast.mininet_topos.lab.limits import check_size

    check_size(scenario)
    if not sys.platform.startswith("linux") or os.geteuid() != 0:
        raise MachineError("the lab needs Linux and root, so start with sudo; the simulator needs neither")


def run_in_lab(run: RunInput, keep_awake: bool) -> Report:
    """The lab gets a process of its own, since it changes its namespaces and signal handlers for good."""
    check_for_lab(run.load())
    # The caller may have found qoscast through its own sys.path.
    start = "import sys; sys.path[:] = sys.argv[2:]; from qoscast.runs.lab_process import main; main()"
    with subprocess.Popen(
        [sys.executable, "-P", "-c", start, str(os.getpid()), *map(str, sys.path)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
    ) as process:
        try:
            output, log = process.communicate(pickle.dumps((run, keep_awake)))
        except BaseException:
            _end(process)
            raise
    # Anything that the user's own files printed comes before the report.
    _, found, rest = output.rpartition(b'{\n "version"')
    if not found:
        lines = log.decode(errors="replace").strip().splitlines() or [f"exit status {process.returncode}"]
        first = max((n for n, line in enumerate(lines) if line.startswith("error: ")), default=-1)
        cause = "\n".join(lines[first:]).removeprefix("error: ")
        raise MachineError(f"the lab ended without a report: {cause}")
    report: Report = json.loads(found + rest)
    if report["run"]["interrupted"]:
        raise MachineError("the lab was ended by a signal")
    return report


def _end(process: "subprocess.Popen[bytes]") -> None:
    """After SIGTERM, the process waits until all in its namespaces have gone."""
    try:
        process.terminate()
        for pipe in process.stdout, process.stderr:
            if pipe:
                pipe.close()  # Or the lab could wait for ever to write its report.
        process.wait(SECONDS_TO_END)
    except subprocess.TimeoutExpired:
        pass
    finally:
        process.kill()
        process.wait()
