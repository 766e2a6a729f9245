"""The options that `lab` and `sim` share."""

import shlex
from dataclasses import dataclass
from pathlib import Path

from qoscast.controller.model.errors import InputError, error_context
from qoscast.controller.protocols.registry import protocol_name
from qoscast.mininet_topos.runner.chaos import play_chaos
from qoscast.mininet_topos.runner.scenario_runner import ScenarioRunner
from qoscast.mininet_topos.scenarios.demo import demo_scenario
from qoscast.mininet_topos.scenarios.reader import read_scenario
from qoscast.mininet_topos.scenarios.scenario import Overrides, Scenario
from qoscast.output import fresh_folder
from qoscast.reports.json_report import RunInfo, scenario_text


@dataclass(frozen=True)
class Request:
    """The command line of a run, from which its scenario is loaded."""

    scenario: Path | None
    topology: str | None
    protocol: str | None
    seed: int | None
    signalling: str
    report: Path | None
    as_json: bool
    protect: bool | None
    chaos: int
    hitless: bool = False
    capture: tuple[tuple[str, str], ...] = ()
    capture_limit: int = 100
    keep_awake: bool = False
    apps: tuple[Path, ...] = ()

    @property
    def keeps_report(self) -> bool:
        return bool(self.report or self.capture or (self.scenario is None and not self.as_json))

    def folder(self) -> Path:
        return self.report or fresh_folder("run" if self.scenario else "demo")

    def origin(self, *command: str) -> RunInfo:
        """The command has the options that decide the run, and none that only say where results go."""
        words = ["qoscast", *command, *([str(self.scenario)] if self.scenario else [])]
        values = {"topology": self.topology, "protocol": self.protocol, "seed": self.seed}
        for option, value in (values | {"signalling": self.signalling, "chaos": self.chaos or None}).items():
            words += [] if value is None else [f"--{option}", str(value)]
        words += [] if self.protect is None else ["--protect" if self.protect else "--no-protect"]
        words += ["--hitless"] if self.hitless else []
        words += ["--keep-awake"] if self.keep_awake else []
        words += [word for file in self.apps for word in ("--app", str(file))]
        return RunInfo(shlex.join(words), scenario_text(self.scenario) if self.scenario else None)

    def load(self) -> Scenario:
        with error_context("--protocol"):
            protocol = None if self.protocol is None else protocol_name(self.protocol)
        if self.hitless and self.protect is False:
            raise InputError("--hitless and --no-protect contradict each other; give one of them")
        overrides = Overrides(self.topology, protocol, self.seed, self.protect, self.hitless)
        if self.scenario:
            return read_scenario(self.scenario, overrides)
        demo = demo_scenario(overrides)
        return demo.without_events() if self.chaos else demo


def play_on(runner: ScenarioRunner, request: Request) -> list[str]:
    """Runs from the scenario's last event to the end, and returns the problems that chaos found."""
    if request.chaos:
        return play_chaos(runner, request.chaos)
    runner.wait_until(runner.scenario.duration)
    return []
