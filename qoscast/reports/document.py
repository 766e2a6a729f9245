"""report.json, and the writing of both reports. docs/reports.md describes them."""

import json
import platform
from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from controller.model.errors import naming
from controller.model.units import MBIT, MS, in_seconds
from controller.protocols.registry import resolve
from mininet_topos.playing.director import Director
from mininet_topos.playing.outcome import Outcome
from mininet_topos.reading.saved_text import read_text
from mininet_topos.topologies.native import to_native
from qoscast.exits import printable
from qoscast.findings import verdict
from qoscast.output import new_file
from qoscast.reports.captures import Captured

REPORT_VERSION = 1
JSON_FILE, PAGE_FILE = "report.json", "report.html"


@dataclass(frozen=True)
class Origin:
    """What to run again, noted at the start: the file may be edited during a run."""

    command: str
    scenario_text: str | None


def scenario_text(path: Path) -> str | None:
    """None for a pipe, which can be read only once."""
    return read_text(path).text if path.is_file() else None


def run_facts(outcome: Outcome, origin: Origin) -> dict[str, Any]:
    scenario = outcome.scenario
    versions = {"python": platform.python_version()}
    if outcome.setup["mode"] == "lab":
        versions |= {"os_ken": version("os-ken"), "mininet": version("mininet"), "kernel": platform.release()}
    return {
        "qoscast": version("qoscast"),
        "scenario": scenario.name,
        "topology": scenario.topology,
        "seed": scenario.seed,
        "duration_s": in_seconds(scenario.duration),
        "interrupted": outcome.interrupted,
        **outcome.setup,
        **versions,
        **asdict(origin),
    }


def report_json(outcome: Outcome, origin: Origin, captured: Sequence[Captured]) -> str:
    scenario, load = outcome.scenario, outcome.load
    report: dict[str, Any] = {
        "version": REPORT_VERSION,
        "run": run_facts(outcome, origin),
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
                "policed": outcome.holdings.policed.get(channel.name, 0),
                "in_scenario": own,
            }
            for own, channels in ((True, scenario.channels), (False, outcome.other_channels))
            for channel in channels
        ],
        "receivers": [asdict(receiver) for receiver in outcome.receivers],
        "refused": [asdict(refusal) for refusal in outcome.refused],
        "failures": [asdict(failure) for failure in outcome.failures],
        "outages": [asdict(outage) for outage in outcome.outages],
        "quorum_not_met": [
            {
                "channel": each.channel,
                "quorum": each.quorum,
                "fewest_served": each.fewest,
                "from_s": in_seconds(each.start),
                "until_s": None if each.end is None else in_seconds(each.end),
            }
            for each in outcome.shortfalls
        ],
        "variation_exceeded": [asdict(excess) for excess in outcome.excesses],
        "queue_drops": [
            {"from": end[0], "to": scenario.network.arcs[end].peer, "packets": count}
            for end, count in sorted(outcome.queue_drops.items())
        ],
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
        "verdict": asdict(verdict(outcome)),
        "load": load
        and {
            "overloaded": load.overloaded,
            "signs": [text for text, sign in load.evidence() if sign],
            **asdict(load),
        },
        "captures": [asdict(each) for each in captured],
        "network": to_native(scenario.network),
    }
    return json.dumps(report, indent=1) + "\n"


def write_reports(
    folder: Path,
    text: str,
    director: Director,
    outcome: Outcome,
    origin: Origin,
    captured: Sequence[Captured],
) -> None:
    with naming("--report"), new_file(folder / JSON_FILE) as file:
        file.write(text.encode())
    from qoscast.reports.page import render_page

    page = render_page(director, outcome, run_facts(outcome, origin), captured)
    with naming("--report"), new_file(folder / PAGE_FILE) as file:
        file.write(printable(page).encode())
