"""What the user gets before a run, and after it."""

from collections.abc import Sequence
from pathlib import Path

from qoscast.controller.model.errors import error_context
from qoscast.controller.protocols.registry import resolve
from qoscast.exit_codes import INTERRUPTED, PROMISE_NOT_MET
from qoscast.mininet_topos.runner.result import RunResult
from qoscast.mininet_topos.runner.scenario_runner import ScenarioRunner
from qoscast.mininet_topos.scenarios.scenario import Scenario
from qoscast.output import prepare_folder
from qoscast.reports.captures import Captured
from qoscast.reports.json_report import JSON_FILE, PAGE_FILE, RunInfo, report_json, write_reports
from qoscast.runs.request import Request
from qoscast.terminal import CHANNELS_LISTED, Terminal, channel_terms, setting_terms
from qoscast.terms import protocol_terms, words


def introduce(scenario: Scenario, request: Request, terminal: Terminal) -> None:
    if request.report:
        with error_context("--report"):
            prepare_folder(request.report, JSON_FILE, PAGE_FILE)
    network = scenario.network
    sizes = f"{len(network.switches)} switches, {len(network.links)} links, {len(network.hosts)} hosts"
    terminal.progress(f"{scenario.name} on {scenario.topology_in_words}: {sizes}")
    for note in network.notes:
        terminal.progress(f"Note: {note}")
    for channel in scenario.channels[:CHANNELS_LISTED]:
        terminal.progress(f"Channel {channel.name}: {channel_terms(channel)}, {resolve(channel)}")
    protocols = protocol_terms(map(resolve, scenario.channels))
    terminal.explain({**protocols, **setting_terms(scenario.channels), **words("planned")}, as_progress=True)


def note_missing_video(scenario: Scenario, terminal: Terminal) -> None:
    if scenario.videos:
        terminal.progress("Note: the simulator has no video, so this run goes on without it")


def present(
    runner: ScenarioRunner,
    result: RunResult,
    origin: RunInfo,
    folder: Path | None,
    request: Request,
    terminal: Terminal,
    captured: Sequence[Captured] = (),
) -> int:
    report = report_json(result, origin, captured) if request.keeps_report or request.as_json else ""
    # The files come first, in case the terminal is closed. The results are printed even if the disk is full.
    try:
        if request.keeps_report:
            folder = folder or request.folder()
            write_reports(folder, report, runner, result, origin, captured)
    finally:
        terminal.show_outcome(result)
        if request.as_json:
            print(report, end="")
    if folder:
        for each in captured:
            terminal.say(f"Capture: {folder / each.file} ({each.summary()})")
        terminal.say(f"Report: {folder / PAGE_FILE}, and {JSON_FILE} beside it")
    return INTERRUPTED if result.interrupted else PROMISE_NOT_MET if result.problems else 0
