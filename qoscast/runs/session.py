"""`qoscast lab`, inside its namespaces."""

import signal
import time
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

from controller.model.deployment import Signalling
from controller.model.network import Endpoint
from controller.model.units import SECOND
from mininet_topos.lab import namespaces
from mininet_topos.lab.controller_process import API_SOCKET
from mininet_topos.lab.load_watch import LoadWatch
from mininet_topos.lab.machine import Machine, probe_machine
from mininet_topos.lab.remote import LAB_SOCKET, Remote
from mininet_topos.lab.stage import LabStage
from mininet_topos.lab.wakefulness import processors_awake
from mininet_topos.playing.album import Album
from mininet_topos.playing.chaos import play_chaos
from mininet_topos.playing.director import POLL, Director
from mininet_topos.playing.outcome import conclude
from mininet_topos.scenarios.scenario import Scenario
from qoscast.reports.captures import Captured, Captures
from qoscast.reports.document import Origin
from qoscast.runs.request import Request, play_on
from qoscast.runs.telling import present
from qoscast.terminal import Terminal
from qoscast.web.launch import Dashboard

SIGNAL_ECHO_SECONDS = 0.3


@dataclass(frozen=True)
class Session:
    request: Request
    scenario: Scenario
    origin: Origin
    terminal: Terminal
    captured_ports: dict[Endpoint, Captured]
    prompt: bool
    dashboard: Dashboard | None
    started: float

    def check(self) -> int:
        namespaces.furnish()
        self.terminal.say(f"This machine can run the lab: {self._probe().describe()}")
        return 0

    def run(self) -> int:
        scratch = namespaces.furnish()
        with processors_awake() if self.request.keep_awake else nullcontext():
            return self._run(scratch)

    def _run(self, scratch: Path) -> int:
        request, terminal = self.request, self.terminal
        stage = self._start(scratch)
        folder, captures = request.report, None
        if self.captured_ports:
            folder = request.folder()
            captures = Captures(self.captured_ports, stage.emulation, folder, request.capture_limit * 10**6)
        watch = LoadWatch(stage, scratch)
        album = Album(stage, instant=False) if request.keeps_report else None
        director = Director(self.scenario, stage, terminal.narrate, album)
        remote = Remote(director, stage, scratch / LAB_SOCKET) if self.dashboard else None
        found: list[str] = []
        interrupted = False
        try:
            self._play(director, stage, found)
        except (KeyboardInterrupt, namespaces.Terminated):
            interrupted = True
        if remote:
            remote.close()
        outcome = conclude(director, interrupted, found, lambda: watch.finish(director.scenario.streams))
        captured = captures.finish() if captures else []
        stage.stop_programs()
        for _, line in stage.remarks():
            terminal.say(line, "dim")
        return present(director, outcome, self.origin, folder, request, terminal, captured)

    def _probe(self) -> Machine:
        return probe_machine(any(channel.variation_bound is not None for channel in self.scenario.channels))

    def _start(self, scratch: Path) -> LabStage:
        machine, progress = self._probe(), self.terminal.progress
        progress(machine.describe())
        if self.dashboard:
            self.dashboard.start(scratch / API_SOCKET, scratch / LAB_SOCKET)
        stage = LabStage(self.scenario, Signalling(self.request.signalling), machine, scratch, progress)
        stage.setup["startup_s"] = round(time.monotonic() - self.started, 3)
        progress(f"Ready after {stage.setup['startup_s']:.1f} s")
        return stage

    def _play(self, director: Director, stage: LabStage, found: list[str]) -> None:
        """Adds what chaos finds to `found`, where a later interrupt cannot lose it."""
        request, terminal = self.request, self.terminal
        if self.dashboard:
            self.dashboard.wait_until_serving()
            terminal.say(self.dashboard.greeting, "bold")
        director.play_events()
        if self.prompt:
            from mininet_topos.lab.prompt import Prompt

            Prompt(director, stage, terminal)
        elif self.dashboard:
            found += play_chaos(director, request.chaos) if request.chaos else []
            _stay_open(director, terminal)
        else:
            found += play_on(director, request)


def _stay_open(director: Director, terminal: Terminal) -> None:
    """Narrates until Ctrl-C, which is this run's proper end and must not strike in mid-step."""
    presses: list[int] = []
    usual = signal.signal(signal.SIGINT, lambda number, _: presses.append(number))
    try:
        terminal.say("The lab runs until you press Ctrl-C.")
        while not presses:
            time.sleep(POLL / SECOND)
            with director.lock:
                director.look_if_quiet(director.listen(), until=director.stage.now() + 10 * SECOND)
        time.sleep(SIGNAL_ECHO_SECONDS)  # A signal to the whole process group comes twice.
    finally:
        signal.signal(signal.SIGINT, usual)
