"""`qoscast sim --dashboard` and `qoscast sim --cli`: the simulator in real time."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, redirect_stdout, suppress

from qoscast.controller.config.controller import Signalling
from qoscast.mininet_topos.runner.chaos import play_chaos
from qoscast.mininet_topos.runner.live_sim_backend import LiveSimBackend
from qoscast.mininet_topos.runner.result import conclude
from qoscast.mininet_topos.runner.rpc import LabRpcServer
from qoscast.mininet_topos.runner.scenario_runner import POLL, ScenarioRunner
from qoscast.mininet_topos.runner.sim_prompt import SimPrompt
from qoscast.mininet_topos.runner.tree_history import SnapshotHistory
from qoscast.runs.request import Request
from qoscast.runs.summary import introduce, note_missing_video, present
from qoscast.terminal import Terminal
from qoscast.web.launch import Dashboard


def run_live_sim(request: Request, prompt: bool, dashboard: Dashboard | None) -> int:
    with ExitStack() as stack:
        if dashboard:
            stack.enter_context(closing(dashboard))
        return LiveSimulation(request, prompt, dashboard).run()


class LiveSimulation:
    """One run of the simulator in real time. It plays the scenario's events, then takes the user's, and at
    the end presents the results like any other run."""

    def __init__(self, request: Request, prompt: bool, dashboard: Dashboard | None) -> None:
        self._request, self._prompt, self._dashboard = request, prompt, dashboard
        scenario, self._terminal = request.load(), Terminal(request.as_json)
        if request.scenario is None:
            scenario = scenario.without_events()
        self._backend = backend = LiveSimBackend(scenario, Signalling(request.signalling))
        introduce(scenario, request, self._terminal)
        note_missing_video(scenario, self._terminal)
        tree_history = SnapshotHistory(backend, instant=True) if request.keeps_report else None
        self._runner = ScenarioRunner(scenario, backend, self._terminal.log_event, tree_history)
        self._runner.lock = backend.lock
        self._is_reading = False

    def run(self) -> int:
        request, runner = self._request, self._runner
        origin = request.origin("sim", "--cli" if self._prompt else "--dashboard")
        found: list[str] = []
        interrupted = True
        self._terminal.say("This network is simulated: it has no real switches or packets.")
        with self._serving(), self._ending_on_signals(), runner.lock, suppress(KeyboardInterrupt):
            if self._dashboard:
                self._terminal.say(self._dashboard.greeting, "bold")
            runner.play_events()
            found += play_chaos(runner, request.chaos) if request.chaos else []
            interrupted = False  # From here on, Ctrl-C is the usual way to end.
            if self._prompt:
                SimPrompt(runner, self._terminal, self._backend.clock).run(self._read_line)
            else:
                self._terminal.say("The simulator runs until you press Ctrl-C.")
                self._run_while(lambda: True)
        with runner.lock:
            self._backend.paced = False
            result = conclude(runner, interrupted, found)
            return present(runner, result, origin, request.report, request, self._terminal)

    @contextmanager
    def _serving(self) -> Iterator[None]:
        if self._dashboard is None:
            yield
            return
        from qoscast.apps.rpc.simulated import SimulatedController  # Flask is slow to import.

        backend = self._backend
        controller = SimulatedController(backend, backend.lock)
        with (
            closing(LabRpcServer(self._runner, backend, backend.clock)) as lab,
            self._dashboard.serving_here(controller.answer, lab.answer, backend.now),
        ):
            yield

    @contextmanager
    def _ending_on_signals(self) -> Iterator[None]:
        """A signal must not break into a step of the simulator, which would leave the agents half done."""

        def end(*_: object) -> None:
            self._backend.interrupted = True
            if self._is_reading:
                self._is_reading = False
                raise KeyboardInterrupt

        usual = {number: signal.signal(number, end) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            yield
        finally:
            for number, handler in usual.items():
                signal.signal(number, handler)

    def _run_while(self, condition: Callable[[], bool]) -> None:
        backend = self._backend
        with backend.lock:
            while condition():
                self._runner.wait_until(backend.now() + round(POLL / 2 * backend.clock.speed))

    def _read_line(self, prompt: str) -> str:
        """Waits for the user, while another thread keeps the simulation running."""
        has_line = threading.Event()

        def keep_running() -> None:
            try:
                self._run_while(lambda: not has_line.is_set())
            except Exception:
                self._terminal.say(
                    "The simulation has stopped on an error. Press Enter to see it.", "bold red"
                )
                raise

        self._backend.lock.release()
        try:
            with ThreadPoolExecutor(1) as pool:
                running = pool.submit(keep_running)
                try:
                    self._is_reading = True
                    if self._backend.interrupted:
                        raise KeyboardInterrupt
                    with redirect_stdout(sys.stderr if self._request.as_json else sys.stdout):
                        return input(prompt)
                finally:
                    self._is_reading = False
                    has_line.set()
                    running.result()
        finally:
            self._backend.lock.acquire()
