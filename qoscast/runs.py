"""`qoscast lab` and `qoscast sim`: one scenario, from its file to its report."""

import shlex
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from controller.model.deployment import Signalling
from controller.model.errors import QoscastError, naming
from controller.model.units import format_delay, format_rate
from controller.protocols.registry import protocol_name, resolve
from mininet_topos import bootstrap
from mininet_topos.lab.limits import check_size
from mininet_topos.playing.album import Album
from mininet_topos.playing.chaos import play_chaos
from mininet_topos.playing.director import Director
from mininet_topos.playing.outcome import Outcome, conclude
from mininet_topos.playing.simulated import SimulatedStage
from mininet_topos.scenarios.demo import demo_scenario
from mininet_topos.scenarios.reader import read_scenario
from mininet_topos.scenarios.scenario import Overrides, Scenario
from qoscast.captures import Captured, Captures, choose_ports
from qoscast.exits import INTERRUPTED, PROMISE_NOT_MET, report_error
from qoscast.output import fresh_folder, prepare_folder
from qoscast.report import JSON_FILE, PAGE_FILE, Origin, report_json, scenario_text, write_reports
from qoscast.terminal import Terminal
from qoscast.web.lab_session import stay_open
from qoscast.web.launch import Dashboard

CHANNELS_LISTED = 10


@dataclass(frozen=True)
class Request:
    scenario: Path | None
    topology: str | None
    protocol: str | None
    seed: int | None
    signalling: str
    report: Path | None
    as_json: bool
    protect: bool | None
    chaos: int
    capture: tuple[tuple[str, str], ...] = ()
    capture_limit: int = 100

    @property
    def keeps_report(self) -> bool:
        return bool(self.report or self.capture or (self.scenario is None and not self.as_json))

    def folder(self) -> Path:
        return self.report or fresh_folder("run" if self.scenario else "demo")

    def origin(self, *command: str) -> Origin:
        """The command has the options that decide the run, and none that only say where results go."""
        words = ["qoscast", *command, *([str(self.scenario)] if self.scenario else [])]
        values = {"topology": self.topology, "protocol": self.protocol, "seed": self.seed}
        for option, value in (values | {"signalling": self.signalling, "chaos": self.chaos or None}).items():
            words += [] if value is None else [f"--{option}", str(value)]
        words += [] if self.protect is None else ["--protect" if self.protect else "--no-protect"]
        return Origin(shlex.join(words), scenario_text(self.scenario) if self.scenario else None)

    def load(self) -> Scenario:
        with naming("--protocol"):
            protocol = None if self.protocol is None else protocol_name(self.protocol)
        overrides = Overrides(self.topology, protocol, self.seed, self.protect)
        if self.scenario:
            return read_scenario(self.scenario, overrides)
        demo = demo_scenario(overrides)
        return demo.without_events() if self.chaos else demo


def run_sim(request: Request) -> int:
    scenario, terminal = request.load(), Terminal(request.as_json)
    if request.chaos:  # The invariants are about rules, and packets would make a long run far longer.
        scenario = replace(scenario, streams=tuple(replace(each, traffic=False) for each in scenario.streams))
    stage = SimulatedStage(scenario, Signalling(request.signalling))
    _introduce(scenario, request, terminal)
    origin, album = request.origin("sim"), Album(stage, instant=True) if request.keeps_report else None
    director = Director(scenario, stage, terminal.narrate, album)
    director.play_events()
    outcome = conclude(director, found=_play_on(director, request))
    return _present(director, outcome, origin, request.report, request, terminal)


def _play_on(director: Director, request: Request) -> list[str]:
    if request.chaos:
        return play_chaos(director, request.chaos)
    director.wait_until(director.scenario.duration)
    return []


def run_lab(
    request: Request, prompt: bool, check: bool, command: list[str], dashboard: Dashboard | None
) -> int:
    started = time.monotonic()
    scenario, terminal = request.load(), Terminal(request.as_json)
    if (prompt or dashboard) and request.scenario is None:
        scenario = scenario.without_events()
    check_size(scenario)
    ports = choose_ports(scenario.network, request.capture)
    origin = request.origin("lab", *(["--cli"] if prompt else ["--dashboard"] if dashboard else []))
    bootstrap.require_root(command)
    from mininet_topos.lab import namespaces
    from mininet_topos.lab.controller_process import API_SOCKET
    from mininet_topos.lab.load_watch import LoadWatch
    from mininet_topos.lab.machine import probe_machine
    from mininet_topos.lab.remote import LAB_SOCKET, Remote
    from mininet_topos.lab.stage import LabStage

    if not check:
        _introduce(scenario, request, terminal)
    before_installing = time.monotonic()
    bootstrap.ensure_programs(bootstrap.PROGRAMS)
    started += time.monotonic() - before_installing

    def isolated() -> int:
        scratch = namespaces.furnish()
        machine = probe_machine(any(channel.variation_bound is not None for channel in scenario.channels))
        if check:
            terminal.say(f"This machine can run the lab: {machine.describe()}")
            return 0
        terminal.progress(machine.describe())
        if dashboard:
            dashboard.start(scratch / API_SOCKET, scratch / LAB_SOCKET)
        stage = LabStage(scenario, Signalling(request.signalling), machine, scratch, terminal.progress)
        stage.setup["startup_s"] = round(time.monotonic() - started, 3)
        terminal.progress(f"Ready after {stage.setup['startup_s']:.1f} s")
        folder, captures = request.report, None
        if ports:
            folder = request.folder()
            captures = Captures(ports, stage.emulation, folder, request.capture_limit * 10**6)
        watch, album = (
            LoadWatch(stage, scratch),
            Album(stage, instant=False) if request.keeps_report else None,
        )
        director, interrupted = Director(scenario, stage, terminal.narrate, album), False
        found = []
        remote = Remote(director, stage, scratch / LAB_SOCKET) if dashboard else None
        try:
            if dashboard:
                dashboard.wait_until_serving()
                terminal.say(dashboard.greeting, "bold")
            director.play_events()
            if prompt:
                from mininet_topos.lab.prompt import Prompt

                Prompt(director, stage, terminal)
            elif dashboard:
                found = play_chaos(director, request.chaos) if request.chaos else []
                stay_open(director, lambda: terminal.say("The lab runs until you press Ctrl-C."))
            else:
                found = _play_on(director, request)
        except (KeyboardInterrupt, namespaces.Terminated):
            interrupted = True
        if remote:
            remote.close()
        outcome = conclude(director, interrupted, found, lambda: watch.finish(director.scenario.streams))
        captured = captures.finish() if captures else []
        stage.stop_programs()
        for _, line in stage.remarks():
            terminal.say(line, "dim")
        return _present(director, outcome, origin, folder, request, terminal, captured)

    return namespaces.run_isolated(lambda: _with_errors_reported(isolated))


def _with_errors_reported(work: Callable[[], int]) -> int:
    try:
        return work()
    except QoscastError as error:
        return report_error(error)


def _introduce(scenario: Scenario, request: Request, terminal: Terminal) -> None:
    if request.report:
        with naming("--report"):
            prepare_folder(request.report, JSON_FILE, PAGE_FILE)
    network = scenario.network
    sizes = f"{len(network.switches)} switches, {len(network.links)} links, {len(network.hosts)} hosts"
    terminal.progress(f"{scenario.name} on {scenario.topology}: {sizes}")
    for note in network.notes:
        terminal.progress(f"Note: {note}")
    for channel in scenario.channels[:CHANNELS_LISTED]:
        reserved = f"reserves {format_rate(channel.rate)}" if channel.rate else "best effort"
        terms = [reserved, f"bound {format_delay(channel.delay_bound)}"]
        terms += [f"quorum {channel.quorum}"] if channel.quorum else []
        terms += (
            [] if channel.variation_bound is None else [f"variation {format_delay(channel.variation_bound)}"]
        )
        origin = f"{channel.group} from {' and '.join(source.name for source in channel.sources)}"
        terminal.progress(f"Channel {channel.name}: {', '.join([origin, *terms, resolve(channel)])}")


def _present(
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
