"""`qoscast sim`."""

from controller.model.deployment import Signalling
from controller.model.units import MS
from mininet_topos.playing.album import Album
from mininet_topos.playing.chaos import thinned
from mininet_topos.playing.director import Director
from mininet_topos.playing.outcome import conclude
from mininet_topos.playing.simulated import SimulatedStage
from qoscast.runs.request import Request, play_on
from qoscast.runs.telling import introduce, present
from qoscast.terminal import Terminal


def run_sim(request: Request) -> int:
    scenario, terminal = request.load(), Terminal(request.as_json)
    asked = scenario
    if request.chaos:
        scenario = thinned(asked, request.chaos)
    stage = SimulatedStage(scenario, Signalling(request.signalling))
    introduce(scenario, request, terminal)
    if slowed := [new for new, old in zip(scenario.streams, asked.streams, strict=True) if new != old]:
        pace = f"{slowed[0].interval / MS:.0f} ms"
        terminal.progress(f"To keep the chaos run short, no source sends more than a packet every {pace}")
    origin, album = request.origin("sim"), Album(stage, instant=True) if request.keeps_report else None
    director = Director(scenario, stage, terminal.narrate, album)
    director.play_events()
    outcome = conclude(director, found=play_on(director, request))
    return present(director, outcome, origin, request.report, request, terminal)
