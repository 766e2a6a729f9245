"""report.html: one file, with no script and nothing to fetch. Only the template writes markup."""

import json
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any, TypeVar

from jinja2 import Environment, StrictUndefined

from qoscast.controller.model.channel import MemberState
from qoscast.controller.model.units import SECOND, format_delay, format_rate
from qoscast.controller.protocols.registry import resolve
from qoscast.findings import CLAIMS, cost_remark, level_terms, verdict, warnings, worst_failures
from qoscast.mininet_topos.runner.result import RunResult
from qoscast.mininet_topos.runner.scenario_runner import ScenarioRunner
from qoscast.mininet_topos.topologies.native import to_native
from qoscast.reports import charts
from qoscast.reports.captures import Captured
from qoscast.reports.trees import Map, steps
from qoscast.terminal import figure, remarks, setting_terms
from qoscast.terms import abbreviations_in, protocol_terms, words

T = TypeVar("T")
MOST_ROWS, MOST_EVENTS = 300, 1000
MOST_FAILURES, MOST_MEMBERS, MOST_WARNINGS = 40, 12, 20
MOST_CHARACTERS = 100_000
LARGEST_TOPOLOGY_SHOWN = 500
FACTS = {
    "scenario": "Scenario",
    "topology": "Topology",
    "seed": "Seed of the random choices",
    "duration_s": "Scenario's duration (seconds)",
    "lasted_s": "Length of the run (seconds)",
    "mode": "Run by",
    "signalling": "Signalling (wire: the agents' messages cross the links)",
    "hop_allowance_ms": "Allowance for a switch to pass a packet on (ms)",
    "bfd_ms": "Time between BFD packets (ms)",
    "datapath": "Datapath (where switches forward packets)",
    "delay_method": "How links delay packets",
    "qoscast": "qoscast",
    "python": "Python",
    "open_vswitch": "Open vSwitch",
    "os_ken": "os-ken",
    "mininet": "Mininet",
    "kernel": "Linux",
}
_SIMULATED = {"datapath": "none: simulated, with no queues", "delay_method": "simulated time"}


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
    facts["topology"] = result.scenario.topology_in_words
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
    values["columns"] = words("lost", "dups", "late", "plan", "median", "p99", "max", "join", "gap")
    costs = [each for failure in values["failures"] for each in failure.receivers]
    texts = [
        *(entry.text for entry in values["events"]),
        *values["warnings"],
        *values["problems"],
        *map(cost_remark, costs),
        *(label for label, _ in values["facts"]),
    ]
    values["terms"] = {
        **protocol_terms(map(resolve, values["channels"])),
        **abbreviations_in(" ".join(texts)),
        **setting_terms(values["channels"]),
        **level_terms(each.protection for each in [*result.receivers, *costs]),
        **words("planned", "cost"),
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
