"""The process that `run_in_lab` starts. It reads the run on standard input, and prints the report."""

import os
import pickle
import sys
from dataclasses import dataclass
from pathlib import Path

import qoscast
from qoscast.controller.model.errors import QoscastError
from qoscast.exit_codes import report_error
from qoscast.mininet_topos.lab import namespaces
from qoscast.mininet_topos.scenarios.scenario import Scenario
from qoscast.reports.json_report import RunInfo
from qoscast.runs.lab import run_lab
from qoscast.runs.request import Request
from qoscast.runs.unattended import RunInput


@dataclass(frozen=True, kw_only=True)
class _GivenRequest(Request):
    """A request whose scenario comes from the parent process, not from a file."""

    run: RunInput

    def load(self) -> Scenario:
        return self.run.load()

    def origin(self, *command: str) -> RunInfo:
        return self.run.origin("emulate")


def main() -> None:
    namespaces.end_with_parent()
    if os.getppid() != int(sys.argv[1]):
        return
    run, keep_awake = pickle.load(sys.stdin.buffer)
    home = Path(qoscast.__path__[0]).parent
    if (home / "controller").is_dir():  # A clone need not be installed, and the controller must find it too.
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(home), os.environ.get("PYTHONPATH")]))
    request = _GivenRequest(
        scenario=run.path,
        topology=None,
        protocol=None,
        seed=None,
        signalling="wire",
        report=None,
        as_json=True,
        protect=None,
        chaos=0,
        keep_awake=keep_awake,
        run=run,
    )
    try:
        sys.exit(run_lab(request, prompt=False, check=False, command=[], dashboard=None))
    except QoscastError as error:
        sys.exit(report_error(error))
