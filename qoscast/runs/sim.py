"""`qoscast sim`."""

from dataclasses import replace

from controller.model.deployment import Signalling
from mininet_topos.playing.album import Album
from mininet_topos.playing.director import Director
from mininet_topos.playing.outcome import conclude
from mininet_topos.playing.simulated import SimulatedStage
from qoscast.runs.request import Request, play_on
from qoscast.runs.telling import introduce, present
from qoscast.terminal import Terminal


def run_sim(request: Request) -> int:
    scenario, terminal = request.load(), Terminal(request.as_json)
    if request.chaos:  # The invariants are about rules, and packets would make a long run far longer.
        scenario = replace(scenario, streams=tuple(replace(each, traffic=False) for each in scenario.streams))
    stage = SimulatedStage(scenario, Signalling(request.signalling))
    introduce(scenario, request, terminal)
    origin, album = request.origin("sim"), Album(stage, instant=True) if request.keeps_report else None
    director = Director(scenario, stage, terminal.narrate, album)
    director.play_events()
    outcome = conclude(director, found=play_on(director, request))
    return present(director, outcome, origin, request.report, request, terminal)
