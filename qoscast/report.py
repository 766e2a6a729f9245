"""report.json. docs/reports.md describes its keys."""

import json
import os
import tempfile
from dataclasses import asdict, astuple
from importlib.metadata import version
from pathlib import Path
from typing import Any

from controller.model.errors import InputError
from controller.model.units import MBIT, MS, in_seconds
from controller.protocols.registry import resolve
from mininet_topos.playing.outcome import Outcome
from mininet_topos.topologies.native import to_native

REPORT_VERSION = 1


def report_json(outcome: Outcome) -> str:
    scenario = outcome.scenario
    report: dict[str, Any] = {
        "version": REPORT_VERSION,
        "run": {
            "qoscast": version("qoscast"),
            "scenario": scenario.name,
            "topology": scenario.topology,
            "seed": scenario.seed,
            "duration_s": in_seconds(scenario.duration),
            "interrupted": outcome.interrupted,
            **outcome.setup,
        },
        "channels": [
            {
                "name": channel.name,
                "group": channel.group,
                "sources": [source.name for source in channel.sources],
                "protocol": resolve(channel),
                "quorum": channel.quorum,
                "variation_ms": outcome.variation_ms(channel),
                "rate_mbit": channel.rate / MBIT,
                "delay_bound_ms": channel.delay_bound / MS,
                "policed": outcome.holdings.policed[channel.name],
            }
            for channel in scenario.channels
        ],
        "receivers": [asdict(receiver) for receiver in outcome.receivers],
        "refused": [asdict(refusal) for refusal in outcome.refused],
        "events": [
            {"at_s": in_seconds(e.time), "kind": e.kind, "text": e.text, **e.details} for e in outcome.story
        ],
        "floods": [asdict(flood) for flood in outcome.floods],
        "reservations": [
            {
                "from": each.switch,
                "to": scenario.network.arcs[each.switch, each.port].peer,
                "channel": each.channel,
                "rate_mbit": each.rate / MBIT,
            }
            for each in sorted(outcome.holdings.reservations, key=astuple)
        ],
        "messages": dict(sorted(outcome.status.messages.items())),
        "openflow_errors": outcome.status.openflow_errors,
        "corrections": outcome.status.corrections,
        "dropped": outcome.holdings.dropped,
        "problems": outcome.problems,
        "network": to_native(scenario.network),
    }
    return json.dumps(report, indent=1) + "\n"


def prepare_folder(folder: Path) -> None:
    """Before the run, so that its results cannot be lost to a bad path."""
    try:
        for each in [*reversed(folder.parents), folder]:
            if not each.is_dir():
                each.mkdir()
                _give_to_user(each)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"--report: cannot write in {folder}: {error.strerror}") from None
    if (folder / "report.json").is_dir():
        raise InputError(f"--report: {folder / 'report.json'} is a folder")


def write_report(folder: Path, text: str) -> Path:
    path = folder / "report.json"
    try:
        with tempfile.NamedTemporaryFile("w", dir=folder, prefix=".report-", delete=False) as draft:
            draft.write(text)
        os.chmod(draft.name, 0o644)
        _give_to_user(Path(draft.name))
        os.replace(draft.name, path)
    except OSError as error:
        raise InputError(f"--report: cannot write {path}: {error.strerror}") from None
    return path


def _give_to_user(path: Path) -> None:
    if "SUDO_UID" in os.environ and os.geteuid() == 0:
        os.chown(path, int(os.environ["SUDO_UID"]), int(os.environ.get("SUDO_GID", -1)))
