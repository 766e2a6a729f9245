"""One run of a sweep, and the row of figures that its report gives."""

import hashlib
import json
import sys
from collections.abc import Callable, Iterable
from contextlib import redirect_stdout
from functools import cache
from pathlib import Path
from statistics import median
from typing import Any

import qoscast
from qoscast.controller.model.errors import InputError, MachineError
from qoscast.controller.protocols.registry import is_file
from qoscast.experiments.experiment import Measure
from qoscast.experiments.trials import Row
from qoscast.mininet_topos.parsing.documents import Document
from qoscast.mininet_topos.scenarios.scenario import Scenario
from qoscast.mininet_topos.topologies.native import to_native
from qoscast.runs.unattended import Report, RunInput, run_in_lab, run_in_simulator

PASSED, FAILED, ERROR = "passed", "failed", "error"
MEASURES = {
    "served": Measure("Members served at the end"),
    "refused": Measure("Members refused"),
    "cost": Measure("Cost of the trees at the end"),
    "messages": Measure("Protocol messages"),
    "median_join_ms": Measure("Median time to join (ms)"),
    "median_delay_ms": Measure("Median delay (ms)"),
    "max_delay_ms": Measure("Greatest delay (ms)"),
    "longest_gap_ms": Measure("Longest gap in a stream (ms)"),
    "received": Measure("Packets received"),
    "lost": Measure("Packets lost"),
    "late": Measure("Packets over the delay bound"),
    "duplicates": Measure("Duplicate packets"),
}


@cache
def _code_digest() -> bytes:
    """A scenario's figures depend on more of the code than a paper's trial does."""
    digest = hashlib.sha256()
    for package in "apps", "mininet_topos", "reports", "runs", "experiments/sweep":
        folder = next(each for root in qoscast.__path__ if (each := Path(root, package)).is_dir())
        for path in sorted(folder.glob("**/*.py")):
            digest.update(path.read_bytes())
    return digest.digest()


def inputs_digest(scenario: Scenario) -> str:
    """Covers what the scenario's own values do not: the code, the network, and the protocol files."""
    digest = hashlib.sha256(_code_digest() + json.dumps(to_native(scenario.network)).encode())
    for file in sorted(filter(is_file, {channel.protocol for channel in scenario.channels})):
        digest.update(Path(file).read_bytes())
    return digest.hexdigest()[:16]


def play(
    _: str, values: str, path: str, protocol: str | None, seed: int, inputs: str, lab: bool, keep_awake: bool
) -> list[Row]:
    run = RunInput(Document(path, json.loads(values)), Path(path), protocol, seed)
    with redirect_stdout(sys.stderr):  # A protocol file may print.
        try:
            if inputs_digest(run.load()) != inputs:
                raise InputError("they differ")
        except InputError as error:
            raise MachineError(
                f"a worker needs the code, topology and protocol files that the sweep began with: {error}"
            ) from None
        try:
            return [figures(run_in_lab(run, keep_awake) if lab else run_in_simulator(run))]
        except InputError as error:
            return [{"status": ERROR, **dict.fromkeys(MEASURES), "problems": str(error)}]


def figures(report: Report) -> Row:
    receivers = report["receivers"]

    def over(summary: Callable[[list[Any]], float], values: Iterable[float | None]) -> float | None:
        known = [value for value in values if value is not None]
        return summary(known) if known else None

    return {
        "status": FAILED if report["problems"] else PASSED,
        "served": sum(each["standing"] == "served" for each in receivers),
        "refused": len(report["refused"]),
        "cost": sum(each["tree_cost"] for each in report["channels"]),
        "messages": sum(report["messages"].values()),
        "median_join_ms": over(median, (each["join_ms"] for each in receivers)),
        "median_delay_ms": over(median, (each["delay_ms"]["p50"] for each in receivers)),
        "max_delay_ms": over(max, (each["delay_ms"]["max"] for each in receivers)),
        "longest_gap_ms": over(max, (each["longest_gap_ms"] for each in receivers)),
        **{
            key: over(sum, (each[key] for each in receivers))
            for key in ("received", "lost", "late", "duplicates")
        },
        **({"overloaded": report["load"]["overloaded"]} if report["load"] else {}),
        "problems": "; ".join(report["problems"]),
    }
