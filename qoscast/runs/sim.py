"""`qoscast sim`."""

from qoscast.controller.config.controller import Signalling
from qoscast.controller.model.units import MS
from qoscast.mininet_topos.runner.chaos import thinned
from qoscast.mininet_topos.runner.result import conclude
from qoscast.mininet_topos.runner.scenario_runner import ScenarioRunner
from qoscast.mininet_topos.runner.sim_backend import SimBackend
from qoscast.mininet_topos.runner.tree_history import SnapshotHistory
from qoscast.runs.request import Request, play_on
from qoscast.runs.summary import introduce, note_missing_video, present
from qoscast.terminal import Terminal


def run_sim(request: Request) -> int:
    scenario, terminal = request.load(), Terminal(request.as_json)
    asked = scenario
    if request.chaos:
        scenario = thinned(asked, request.chaos)
    backend = SimBackend(scenario, Signalling(request.signalling))
    introduce(scenario, request, terminal)
    note_missing_video(scenario, terminal)
    if slowed := [new for new, old in zip(scenario.streams, asked.streams, strict=True) if new != old]:
        pace = f"{slowed[0].interval / MS:.0f} ms"
        terminal.progress(f"To keep the run short, each source sends at most one packet every {pace}")
    origin, tree_history = (
        request.origin("sim"),
        SnapshotHistory(backend, instant=True) if request.keeps_report else None,
    )
    runner = ScenarioRunner(scenario, backend, terminal.log_event, tree_history)
    runner.play_events()
    result = conclude(runner, found=play_on(runner, request))
    return present(runner, result, origin, request.report, request, terminal)
