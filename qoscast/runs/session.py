"""`qoscast lab`, inside its namespaces."""

import os
import signal
import time
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

from qoscast.controller.config.controller import Signalling
from qoscast.controller.model.errors import QoscastError
from qoscast.controller.model.network import SwitchPort
from qoscast.controller.model.units import SECOND
from qoscast.mininet_topos.lab import namespaces, sudo_user
from qoscast.mininet_topos.lab.backend import MininetBackend
from qoscast.mininet_topos.lab.controller_process import API_SOCKET
from qoscast.mininet_topos.lab.cpu_idle import processors_awake
from qoscast.mininet_topos.lab.host_load_monitor import HostLoadMonitor
from qoscast.mininet_topos.lab.host_names import publish_names
from qoscast.mininet_topos.lab.kernel_features import KernelFeatures, probe_kernel
from qoscast.mininet_topos.lab.x11 import XDisplay
from qoscast.mininet_topos.runner.chaos import play_chaos
from qoscast.mininet_topos.runner.private_http import serve
from qoscast.mininet_topos.runner.result import conclude
from qoscast.mininet_topos.runner.rpc import LAB_SOCKET, LabRpcServer
from qoscast.mininet_topos.runner.scenario_runner import POLL, ScenarioRunner
from qoscast.mininet_topos.runner.tree_history import SnapshotHistory
from qoscast.mininet_topos.scenarios.scenario import Scenario
from qoscast.reports.captures import Captured, Captures
from qoscast.reports.json_report import RunInfo
from qoscast.runs.request import Request, play_on
from qoscast.runs.summary import present
from qoscast.terminal import Terminal
from qoscast.web.launch import Dashboard

SIGNAL_ECHO_SECONDS = 0.3


@dataclass(frozen=True)
class Session:
    """One lab run: it builds the network, plays the scenario, and presents the results."""

    request: Request
    scenario: Scenario
    origin: RunInfo
    terminal: Terminal
    captured_ports: dict[SwitchPort, Captured]
    prompt: bool
    dashboard: Dashboard | None
    started: float
    user_apps: tuple[str, ...]
    x_display: XDisplay

    def check(self) -> int:
        namespaces.set_up_mounts()
        self.terminal.say(f"This machine can run the lab: {self._probe().describe()}")
        return 0

    def run(self) -> int:
        scratch = namespaces.set_up_mounts()
        with processors_awake() if self.request.keep_awake else nullcontext():
            backend = self._start(scratch)
            try:
                return self._run(backend, scratch)
            except QoscastError:
                backend.stop_programs()  # A capture is most useful when the run has gone wrong.
                raise

    def _run(self, backend: MininetBackend, scratch: Path) -> int:
        request, terminal = self.request, self.terminal
        folder, captures = request.report, None
        if self.captured_ports:
            folder = request.folder()
            captures = Captures(self.captured_ports, backend.emulation, folder, request.capture_limit * 10**6)
        load_monitor = HostLoadMonitor(backend, scratch)
        tree_history = SnapshotHistory(backend, instant=False) if request.keeps_report else None
        runner = ScenarioRunner(self.scenario, backend, terminal.log_event, tree_history)
        rpc_server = LabRpcServer(runner, backend) if self.dashboard else None
        if rpc_server:
            serve(scratch / LAB_SOCKET, rpc_server.answer)
        found: list[str] = []
        interrupted = False
        try:
            self._play(runner, backend, found)
        except (KeyboardInterrupt, namespaces.Terminated):
            interrupted = True
        if rpc_server:
            rpc_server.close()
        result = conclude(runner, interrupted, found, lambda: load_monitor.finish(runner.scenario.streams))
        captured = captures.finish() if captures else []
        backend.stop_programs()
        for _, line in backend.remarks():
            terminal.say(line, "dim")
        return present(runner, result, self.origin, folder, request, terminal, captured)

    def _probe(self) -> KernelFeatures:
        return probe_kernel(any(channel.variation_bound is not None for channel in self.scenario.channels))

    def _start(self, scratch: Path) -> MininetBackend:
        kernel, progress = self._probe(), self.terminal.progress
        progress(kernel.describe())
        if self.dashboard:
            self.dashboard.start(scratch / API_SOCKET, scratch / LAB_SOCKET)
        shared = namespaces.make_shared_folder(scratch)
        publish_names(self.scenario.network, scratch)
        sudo_user.install_command(shared)
        self.x_display.share_cookie(shared)
        backend = MininetBackend(
            self.scenario, Signalling(self.request.signalling), kernel, scratch, progress, self.user_apps
        )
        self.x_display.forward_to([os.getpid(), *(node.pid for node in backend.emulation.net.values())])
        backend.setup["startup_s"] = round(time.monotonic() - self.started, 3)
        progress(f"Ready after {backend.setup['startup_s']:.1f} s")
        return backend

    def _play(self, runner: ScenarioRunner, backend: MininetBackend, found: list[str]) -> None:
        """Adds what chaos finds to `found`, where a later interrupt cannot lose it."""
        request, terminal = self.request, self.terminal
        if self.dashboard:
            self.dashboard.wait_until_serving()
            terminal.say(self.dashboard.greeting, "bold")
        runner.play_events()
        if self.prompt:
            from qoscast.mininet_topos.lab.cli import LabCli

            LabCli(runner, backend, terminal, self.x_display)
        elif self.dashboard:
            found += play_chaos(runner, request.chaos) if request.chaos else []
            _stay_open(runner, terminal)
        else:
            found += play_on(runner, request)


def _stay_open(runner: ScenarioRunner, terminal: Terminal) -> None:
    """Prints events until Ctrl-C, which ends this run normally and so must not interrupt a step."""
    presses: list[int] = []
    usual = signal.signal(signal.SIGINT, lambda number, _: presses.append(number))
    try:
        terminal.say("The lab runs until you press Ctrl-C.")
        while not presses:
            time.sleep(POLL / SECOND)
            with runner.lock:
                runner.look_if_quiet(runner.listen(), until=runner.backend.now() + 10 * SECOND)
        time.sleep(SIGNAL_ECHO_SECONDS)  # A signal to the whole process group comes twice.
    finally:
        signal.signal(signal.SIGINT, usual)
