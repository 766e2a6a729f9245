"""report.html: one file, with no script and nothing to fetch. Only the template writes markup."""

import json
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any, TypeVar

from jinja2 import Environment, StrictUndefined

from qoscast.controller.model.channel import MemberState
from qoscast.controller.model.units import SECOND, format_delay, format_rate
from qoscast.controller.protocols.registry import resolve
from qoscast.findings import CLAIMS, cost_remark, verdict, warnings, worst_failures
from qoscast.mininet_topos.runner.result import RunResult
from qoscast.mininet_topos.runner.scenario_runner import ScenarioRunner
from qoscast.mininet_topos.topologies.native import to_native
from qoscast.reports import charts
from qoscast.reports.captures import Captured
from qoscast.reports.trees import Map, steps
from qoscast.terminal import figure, remarks

T = TypeVar("T")
MOST_ROWS, MOST_EVENTS = 300, 1000
MOST_FAILURES, MOST_MEMBERS, MOST_WARNINGS = 40, 12, 20
MOST_CHARACTERS = 100_000
LARGEST_TOPOLOGY_SHOWN = 500
FACTS = {
    "scenario": "Scenario",
    "topology": "Topology",
    "seed": "Seed",
    "duration_s": "Scenario's duration, s",
    "lasted_s": "Lasted, s",
    "mode": "Run by",
    "signalling": "Signalling",
    "hop_allowance_ms": "Hop allowance, ms",
    "bfd_ms": "BFD interval, ms",
    "datapath": "Datapath",
    "delay_method": "Delay method",
    "qoscast": "qoscast",
    "python": "Python",
    "open_vswitch": "Open vSwitch",
    "os_ken": "os-ken",
    "mininet": "Mininet",
    "kernel": "Linux",
}
_SIMULATED = {"datapath": "none: simulated, with no queues", "delay_method": "virtual time"}


def render_page(
    runner: ScenarioRunner, result: RunResult, run: Mapping[str, Any], captured: Sequence[Captured]
) -> str:
    left_out: list[str] = []

    def first(items: Sequence[T], what: str, most: int = MOST_ROWS) -> Sequence[T]:
        if len(items) > most:
            left_out.append(
                f"Only the first {most:,} of {len(items):,} {what} are shown; report.json has all."
            )
        return items[:most]

    network, final = result.scenario.network, {(r.channel, r.host, r.reason) for r in result.refused}
    earlier = [
        entry
        for entry in result.events
        if entry.kind == MemberState.REFUSED
        and tuple(entry.details[key] for key in ("channel", "host", "reason")) not in final
    ]
    facts = {**_SIMULATED, **run, "lasted_s": round(result.ended / SECOND, 2)}
    drawing = Map(runner.backend.network, left_out)
    timeline = charts.timeline(result, left_out)
    if (count := len(result.failures)) > MOST_FAILURES:
        left_out.append(
            f"Only the {MOST_FAILURES} worst of {count:,} failures are shown; report.json has all."
        )
    values: dict[str, Any] = {
        "run": run,
        "result": result,
        "verdict": verdict(result),
        "warnings": list(warnings(result, MOST_WARNINGS)),
        "failures": worst_failures(result.failures, MOST_FAILURES),
        "most_members": MOST_MEMBERS,
        "problems": first(result.problems, "problems"),
        "remarks": first([text for text, _ in remarks(result)], "remarks"),
        "channels": first([*result.scenario.channels, *result.other_channels], "channels"),
        "receivers": first(result.receivers, "receivers"),
        "refused": first(result.refused, "refusals"),
        "earlier_refusals": first(earlier, "earlier refusals"),
        "timeline": timeline,
        "charts": charts.receiver_charts(runner, result, timeline, left_out),
        "map": drawing,
        "steps": steps(runner, drawing, left_out),
        "events": first(result.events, "events", MOST_EVENTS),
        "facts": [(label, facts[key]) for key, label in FACTS.items() if facts.get(key) is not None],
        "scenario_text": first(run["scenario_text"] or "", "characters of the scenario", MOST_CHARACTERS),
        "topology_text": None,
        "captured": captured,
        "left_out": left_out,
    }
    values["has_second_tree"] = any(
        each.second for step in values["steps"] for pair in step.pairs for each in pair
    )
    if len(network.links) + len(network.switches) <= LARGEST_TOPOLOGY_SHOWN:
        values["topology_text"] = json.dumps(to_native(network), ensure_ascii=False)
    else:
        left_out.append("The topology's text is left out; it is `network` in report.json.")
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "figure": figure,
        "claim": CLAIMS.get,
        "remark": cost_remark,
        "seconds": lambda time: f"{time / SECOND:.3f} s",
        "delay": format_delay,
        "rate": format_rate,
        "protocol": resolve,
    }
    return environment.from_string(files(__package__).joinpath("report.html").read_text("utf-8")).render(
        values
    )
