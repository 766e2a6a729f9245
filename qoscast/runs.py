"""`qoscast lab` and `qoscast sim`: one scenario, from its file to its report."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from controller.model.deployment import Signalling
from controller.model.errors import QoscastError, naming
from controller.model.units import format_delay, format_rate
from controller.protocols.registry import protocol_name, resolve
from mininet_topos import bootstrap
from mininet_topos.lab.limits import check_size
from mininet_topos.playing.chaos import play_chaos
from mininet_topos.playing.director import Director
from mininet_topos.playing.outcome import Outcome, conclude
from mininet_topos.playing.simulated import SimulatedStage
from mininet_topos.scenarios.demo import demo_scenario
from mininet_topos.scenarios.reader import read_scenario
from mininet_topos.scenarios.scenario import Overrides, Scenario
from qoscast.exits import INTERRUPTED, PROMISE_NOT_MET, report_error
from qoscast.report import prepare_folder, report_json, write_report
from qoscast.terminal import Terminal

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
    director = Director(scenario, stage, terminal.narrate)
    director.play_events()
    return _present(conclude(director, found=_play_on(director, request)), request, terminal)


def _play_on(director: Director, request: Request) -> list[str]:
    if request.chaos:
        return play_chaos(director, request.chaos)
    director.wait_until(director.scenario.duration)
    return []


def run_lab(request: Request, prompt: bool, check: bool, command: list[str]) -> int:
    started = time.monotonic()
    scenario, terminal = request.load(), Terminal(request.as_json)
    if prompt and request.scenario is None:
        scenario = scenario.without_events()
    check_size(scenario)
    bootstrap.require_root(command)
    from mininet_topos.lab import namespaces
    from mininet_topos.lab.machine import probe_machine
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
        stage = LabStage(scenario, Signalling(request.signalling), machine, scratch, terminal.progress)
        stage.setup["startup_s"] = round(time.monotonic() - started, 3)
        terminal.progress(f"Ready after {stage.setup['startup_s']:.1f} s")
        director, interrupted = Director(scenario, stage, terminal.narrate), False
        found = []
        try:
            director.play_events()
            if prompt:
                from mininet_topos.lab.prompt import Prompt

                Prompt(director, stage, terminal)
            else:
                found = _play_on(director, request)
        except (KeyboardInterrupt, namespaces.Terminated):
            interrupted = True
        outcome = conclude(director, interrupted, found)
        stage.stop_programs()
        for _, line in stage.remarks():
            terminal.say(line, "dim")
        return _present(outcome, request, terminal)

    return namespaces.run_isolated(lambda: _with_errors_reported(isolated))


def _with_errors_reported(work: Callable[[], int]) -> int:
    try:
        return work()
    except QoscastError as error:
        return report_error(error)


def _introduce(scenario: Scenario, request: Request, terminal: Terminal) -> None:
    if request.report:
        prepare_folder(request.report)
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


def _present(outcome: Outcome, request: Request, terminal: Terminal) -> int:
    report = report_json(outcome) if request.report or request.as_json else ""
    # The file first: a closed terminal must not cost the results.
    path = request.report and write_report(request.report, report)
    terminal.say("")
    terminal.show_receivers(outcome.receivers, outcome.refused)
    for each in outcome.scenario.channels:
        if each.variation_bound is not None and (spread := outcome.variation_ms(each)) is not None:
            terminal.say(f"{each.name}: the members' median delays differ by {spread:.1f} ms.")
    for flood in outcome.floods:
        terminal.say(
            f"The flood from {flood.source} to {flood.sink} lost {flood.lost} of its {flood.sent} packets."
        )
    for channel, count in outcome.holdings.policed.items():
        if count:
            terminal.say(
                f"{channel}: its source sent above its rate, and the meter dropped {count} packets.", "yellow"
            )
    for problem in outcome.problems:
        terminal.say(f"Not met: {problem}", "bold red")
    if outcome.interrupted:
        terminal.say("Interrupted: the figures cover the run so far, and the invariants were not checked.")
    elif not outcome.problems:
        terminal.say("The installed rules keep every invariant, and no promise was broken.", "green")
    if path:
        terminal.say(f"Report: {path}")
    if request.as_json:
        print(report, end="")
    return INTERRUPTED if outcome.interrupted else PROMISE_NOT_MET if outcome.problems else 0
