"""A scenario's events, once their channel has been changed from outside."""

from dataclasses import replace

import pytest

from controller.model.channel import Channel
from controller.model.deployment import Signalling
from controller.model.units import MS, SECOND
from mininet_topos.playing.director import Director
from mininet_topos.playing.simulated import SimulatedStage
from mininet_topos.scenarios.scenario import Scenario, SetMember, Stream
from tests.networks import network_of

NETWORK = network_of("a-b:1")
VIDEO = Channel("video", "239.1.1.1", NETWORK.host("a"), 20 * MS)


@pytest.mark.parametrize(
    ("now", "kind"),
    [
        ([replace(VIDEO, delay_bound=30 * MS)], "join"),
        ([replace(VIDEO, source=NETWORK.host("b"))], "skipped"),
        ([], "skipped"),
    ],
)
def test_a_planned_join_follows_its_channel(now, kind, monkeypatch):
    scenario = Scenario("s", "t", NETWORK, SECOND, (Stream(VIDEO, traffic=False),))
    stage, joined = SimulatedStage(scenario, Signalling.DIRECT), []
    monkeypatch.setattr(stage, "set_member", lambda channel, host, member: joined.append(channel))
    director = Director(scenario, stage, lambda entry: None)
    director.change_streams(map(Stream, now), "video", "changed")
    director.perform(SetMember(VIDEO, NETWORK.host("b"), True))
    assert director.story[-1].kind == kind
    assert joined == (now if kind == "join" else [])
