"""What the user gets before a run, and after it."""

from collections.abc import Sequence
from pathlib import Path

from controller.model.errors import naming
from controller.protocols.registry import resolve
from mininet_topos.playing.director import Director
from mininet_topos.playing.outcome import Outcome
from mininet_topos.scenarios.scenario import Scenario
from qoscast.exits import INTERRUPTED, PROMISE_NOT_MET
from qoscast.output import prepare_folder
from qoscast.reports.captures import Captured
from qoscast.reports.document import JSON_FILE, PAGE_FILE, Origin, report_json, write_reports
from qoscast.runs.request import Request
from qoscast.terminal import CHANNELS_LISTED, Terminal, channel_terms


def introduce(scenario: Scenario, request: Request, terminal: Terminal) -> None:
    if request.report:
        with naming("--report"):
            prepare_folder(request.report, JSON_FILE, PAGE_FILE)
    network = scenario.network
    sizes = f"{len(network.switches)} switches, {len(network.links)} links, {len(network.hosts)} hosts"
    terminal.progress(f"{scenario.name} on {scenario.topology}: {sizes}")
    for note in network.notes:
        terminal.progress(f"Note: {note}")
    for channel in scenario.channels[:CHANNELS_LISTED]:
        terminal.progress(f"Channel {channel.name}: {channel_terms(channel)}, {resolve(channel)}")


def present(
    director: Director,
    outcome: Outcome,
    origin: Origin,
    folder: Path | None,
    request: Request,
    terminal: Terminal,
    captured: Sequence[Captured] = (),
) -> int:
    report = report_json(outcome, origin, captured) if request.keeps_report or request.as_json else ""
    # The files first: a closed terminal must not cost the results. Nor must a full disk.
    try:
        if request.keeps_report:
            folder = folder or request.folder()
            write_reports(folder, report, director, outcome, origin, captured)
    finally:
        terminal.show_outcome(outcome)
        if request.as_json:
            print(report, end="")
    if folder:
        for each in captured:
            terminal.say(f"Capture: {folder / each.file} ({each.summary()})")
        terminal.say(f"Report: {folder / PAGE_FILE}, and {JSON_FILE} beside it")
    return INTERRUPTED if outcome.interrupted else PROMISE_NOT_MET if outcome.problems else 0
