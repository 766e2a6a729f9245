"""`qoscast compare`: runs several protocols on the same input, and prints a row for each."""

import csv
import io
import json
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, replace
from itertools import starmap
from pathlib import Path
from statistics import mean, median
from time import process_time
from typing import Any, TypeVar

from qoscast import pim_baseline
from qoscast.controller.config.controller import Signalling
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.errors import InputError, error_context
from qoscast.controller.model.mfib import Protection, ProtectionLevel
from qoscast.controller.model.units import MS, plain
from qoscast.controller.model.walk import trace
from qoscast.controller.protocols.registry import PIM, PROTOCOLS, protocol_name
from qoscast.mininet_topos.runner.figures import compute_figures
from qoscast.mininet_topos.runner.result import conclude
from qoscast.mininet_topos.runner.scenario_runner import ScenarioRunner
from qoscast.mininet_topos.runner.sim_backend import SimBackend
from qoscast.mininet_topos.scenarios.reader import read_scenario
from qoscast.mininet_topos.scenarios.scenario import Overrides, Scenario
from qoscast.output import check_writable, new_file
from qoscast.planning import TreeRequest, TreeResult, find_route
from qoscast.route import output_aside, protection_json
from qoscast.terminal import FAILURES_LISTED, Terminal
from qoscast.terms import WORDS, protocol_terms, words

Row = dict[str, Any]
"""A name and figures. From a scenario it also has `failures`, as in report.json, and for a protected tree
`members`, with the protection of each."""
T = TypeVar("T")
LONGEST_REPEATED_SECONDS = 10
COLUMNS = {
    "served": "members that get the stream",
    "refused": "members that cannot get it",
    "cost": WORDS["cost"],
    "over_bound": "members whose path is over the delay bound",
    "overbooked": "links that would carry more than they can",
    "lower_bound": "no tree can cost less than this",
    "messages": "how many messages the switches' agents sent to each other",
    "cpu_s": "seconds of processor time",
    "second_cost": "the cost of the second tree, which carries a copy of each packet",
    "median_join_ms": f"{WORDS['join']}; half of the members waited this long or less",
    "max_delay_ms": "the maximum delay from the source to a member",
    "longest_gap_ms": WORDS["gap"],
    "lost": WORDS["lost"],
    "duplicates": "extra copies of packets",
    "problems": "checks that failed; `qoscast sim` names them",
    "late": WORDS["late"],
    "failure_lost": "packets lost because of failures",
    "failure_gap_ms": "the longest gap that a failure caused",
}
"""The meanings of the columns whose headings do not say it all."""
LEVEL_COLUMNS = {
    "hitless": "members that get each packet by two separate paths",
    "protected": "members whose detours keep the bound through any one failure",
    "late": "members that are partly protected: a detour can miss a bound",
    "unprotected": "members that one failure can cut off",
}


def _prepared(names: list[str] | None, usual: Iterable[str], prepare: Callable[[str], T]) -> dict[str, T]:
    """Checks every protocol before any runs. Default ones that do not suit the input are left out."""
    found, errors = {}, []
    for name in names or usual:
        try:
            found[name] = prepare(name)
        except InputError as error:
            errors.append(f"--protocols: {error}" if names else str(error))
    if errors and (names or not found):
        raise InputError(errors[0])
    return found


def compare_on_tree(request: TreeRequest, names: list[str] | None) -> list[Row]:
    usual = [name for name in PROTOCOLS if name not in ("auto", "dcsp")]
    if request.variation_bound is not None:
        usual.remove("search")
    rows: list[Row] = []
    for name, channel in _prepared(names, usual, request.channel).items():
        if is_pim := channel.protocol in PIM:
            unchecked = pim_baseline.without_admission(channel, request.network)
            result, seconds = _timed(replace(request, protect=False), unchecked)
            result = _called_unprotected(result, request.hitless)
        else:
            result, seconds = _timed(request, channel)
        limits = pim_baseline.broken_limits([(channel, result.tree)], request.network, {})
        delays = [result.tree.delay_to(switch) / MS for switch, _ in result.tree.members]
        rows.append(
            {
                "protocol": name,
                "served": len(delays),
                "refused": len(result.refused),
                "cost": result.tree.cost,
                "lower_bound": result.lower_bound,
                "links": len(result.tree.arc_into),
                "mean_delay_ms": mean(delays) if delays else None,
                "max_delay_ms": max(delays, default=None),
                "messages": _count_messages(result.message_kinds, is_pim),
                "cpu_s": seconds,
                **(_protection_columns(result) if request.protect else {}),
                **limits,
            }
        )
    return rows


def _count_messages(kinds: Mapping[str, int], is_pim: bool) -> int:
    return sum(count for kind, count in kinds.items() if not is_pim or kind in pim_baseline.PIM_MESSAGES)


def _called_unprotected(result: TreeResult, hitless: bool) -> TreeResult:
    levels = {
        member[0]: Protection(
            result.channel.name, member, ProtectionLevel.UNPROTECTED, reason="PIM has no detours"
        )
        for member in sorted(result.tree.members)
    }
    return replace(result, channel=replace(result.channel, hitless=hitless), protection=levels)


def _protection_columns(result: TreeResult) -> Row:
    counts = Counter(each.level for each in result.protection.values())
    row: Row = {"second_cost": result.second.cost} if result.channel.hitless else {}
    for level in reversed(ProtectionLevel):
        if result.channel.hitless or level is not ProtectionLevel.HITLESS:
            row[level.value] = counts[level]
    return row | {"members": {switch: protection_json(result, switch) for switch in result.protection}}


def _timed(request: TreeRequest, channel: Channel) -> tuple[TreeResult, float]:
    """The first protocol to need scipy would be charged for its import, so that run is made again."""
    modules, started = len(sys.modules), process_time()
    result = find_route(request, channel)
    seconds = process_time() - started
    if len(sys.modules) > modules and seconds < LONGEST_REPEATED_SECONDS:
        return _timed(request, channel)
    return result, seconds


def compare_on_scenario(file: str, seed: int | None, names: list[str] | None) -> list[Row]:
    def read(protocol: str | None) -> Scenario:
        return read_scenario(Path(file), Overrides(protocol=protocol and protocol_name(protocol), seed=seed))

    try:
        read(None)
    except InputError as error:
        raise InputError(f"{error}. To compare on a topology, give --delay-bound") from None
    usual = (name for name in PROTOCOLS if name != "search")
    return [_play(name, scenario) for name, scenario in _prepared(names, usual, read).items()]


def _play(name: str, asked: Scenario) -> Row:
    is_pim = name.casefold() in PIM
    scenario = pim_baseline.scenario_without_admission(asked) if is_pim else asked
    runner = ScenarioRunner(scenario, SimBackend(scenario, Signalling.WIRE), lambda entry: None)
    runner.play_events()
    runner.wait_until(scenario.duration)
    result = conclude(runner)
    by_name = runner.trees()
    if is_pim:  # Its packets are late by the bound that was asked for.
        runner.scenario = asked
        figures = compute_figures(runner, result.installed_state)
        result = replace(result, receivers=figures.receivers, failures=figures.failures)
    trees, receivers = by_name.values(), result.receivers
    with_trees = [(each, by_name[each.name]) for each in asked.channels if each.name in by_name]
    costs = [each for failure in result.failures for each in failure.receivers]

    def over(summary: Callable[[list[float]], float], values: Iterable[float | None]) -> float | None:
        known = [value for value in values if value is not None]
        return summary(known) if known else None

    second_trees = result.installed_state.second_trees
    second_costs = [
        trace(runner.backend.network, each, second_trees.get(each.name, {})).cost
        for each in asked.channels
        if each.hitless
    ]
    return {
        "protocol": name,
        "served": sum(len(tree.members) for tree in trees),
        "refused": len(result.refused),
        "cost": sum(tree.cost for tree in trees),
        "messages": _count_messages(result.status.messages, is_pim),
        "median_join_ms": over(median, (each.join_ms for each in receivers)),
        "max_delay_ms": over(max, (each.delay_ms.max for each in receivers)),
        "longest_gap_ms": over(max, (each.longest_gap_ms for each in receivers)),
        "lost": over(sum, (each.lost for each in receivers)),
        "duplicates": over(sum, (each.duplicates for each in receivers)),
        "problems": len(result.problems),
        "late": over(sum, (each.late for each in receivers)),
        "failure_lost": over(sum, (each.lost for each in costs)),
        "failure_gap_ms": over(max, (each.gap_ms for each in costs)),
        **({"second_cost": sum(second_costs)} if second_costs else {}),
        **pim_baseline.broken_limits(with_trees, runner.backend.network, runner.background, receivers),
        "failures": [asdict(failure) for failure in result.failures],
    }


def present(compare: Callable[[], list[Row]], file: Path | None, as_json: bool) -> None:
    if file:
        with error_context("--csv"):
            check_writable(file.parent, file.name)
    with output_aside(interruptible=False):
        rows: list[Row] = [
            {k: round(v, 6) if isinstance(v, float) else v for k, v in row.items()} for row in compare()
        ]
    flat = [{key: value for key, value in row.items() if key not in ("failures", "members")} for row in rows]
    if as_json:
        print(json.dumps({"protocols": rows}, indent=1))
    else:
        terminal = Terminal()
        _show(terminal, flat, COLUMNS | LEVEL_COLUMNS if "members" in rows[0] else COLUMNS)
        _show_broken_limits(terminal, rows)
        _show_failures(terminal, rows)
        _show_protection(terminal, rows)
    if file:
        for cells, row in zip(flat, rows, strict=True):
            if "members" in row:
                cells["members"] = "; ".join(starmap(_protection_cell, row["members"].items()))
        _write_csv(file, flat)


def _show(terminal: Terminal, rows: list[Row], meanings: dict[str, str]) -> None:
    name, *keys = (key for key in rows[0] if any(row[key] is not None for row in rows))
    keys = [key for key in keys if key != "broken_limits"]
    keys = [key for key in keys if key not in ("over_bound", "overbooked") or any(row[key] for row in rows)]
    cells = ([_cell(row[key]) for key in (name, *keys)] for row in rows)
    terminal.show_table([name], [key.replace("_", "\n") for key in keys], cells)
    terminal.explain(
        {key.removesuffix("_ms").replace("_", " "): meanings[key] for key in keys if key in meanings}
    )
    terminal.explain({**words("ms"), **protocol_terms(row[name] for row in rows)})


def _show_broken_limits(terminal: Terminal, rows: list[Row]) -> None:
    if any(row["protocol"].casefold() in PIM for row in rows):
        terminal.say(pim_baseline.NOTE)
    for row in rows:
        if row["broken_limits"]:
            terminal.say(f"{row['protocol']}: {row['broken_limits']}", "yellow")


def _show_protection(terminal: Terminal, rows: list[Row]) -> None:
    if "members" in rows[0]:
        terminal.say("")
        terminal.show_protection(
            (row["protocol"], switch, ProtectionLevel(own["protection"]), own["protection_reason"])
            for row in rows
            for switch, own in row["members"].items()
        )


def _show_failures(terminal: Terminal, rows: list[Row]) -> None:
    """Prints a row for each failure and protocol.

    A link or switch that is picked from the live tree may differ between protocols.
    """
    cells: list[tuple[Any, ...]] = []
    for row in rows:
        for failure in row.get("failures", ())[:FAILURES_LISTED]:
            members = failure["receivers"]
            known = [each for each in members if each["lost"] is not None]
            protected = sum(each["protection"] not in (None, ProtectionLevel.UNPROTECTED) for each in members)
            figures: list[float | None] = [None] * 3
            if known or not members:
                figures = [sum(each[key] for each in known) for key in ("lost", "late")]
                figures.append(max((each["gap_ms"] for each in known), default=None))
            cells.append(
                (failure["at_s"], failure["text"], row["protocol"], len(members), protected, *figures)
            )
    if cells:
        terminal.say("")
        cells.sort(key=lambda each: each[0])
        headings = ["members\naffected", "of them\nprotected", "lost", "late", "gap\nms"]
        terminal.show_table(
            ["time\ns", "failure", "protocol"], headings, (list(map(_cell, c)) for c in cells)
        )
        if any(len(row["failures"]) > FAILURES_LISTED for row in rows):
            terminal.say(f"These are the first {FAILURES_LISTED} failures; --json gives all.")


def _cell(value: str | float | None) -> str:
    return "-" if value is None else value if isinstance(value, str) else plain(round(value, 2))


def _protection_cell(switch: str, own: Row) -> str:
    """The level comes first, since a spreadsheet could take a switch's name for a formula."""
    reason = f" ({own['protection_reason']})" if own["protection_reason"] else ""
    return f"{own['protection']}: {switch}{reason}"


def _write_csv(file: Path, rows: list[Row]) -> None:
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]))
    writer.writeheader()
    for row in rows:
        # A spreadsheet would run a file's name that looks like a formula; this names the same file.
        name = str(row["protocol"])
        writer.writerow(row | {"protocol": f"./{name}" if name[0] in "=+-@" else name})
    with new_file(file) as output:
        output.write(text.getvalue().encode(errors="replace"))
