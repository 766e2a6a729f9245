"""Overload, pictures in real time, and channels that the scenario lacks, on a simulator that plays a lab."""

import threading
from dataclasses import replace

import pytest

from controller.model.channel import Notice, Standing
from controller.model.deployment import Signalling
from controller.model.units import MS, SECOND
from mininet_topos.playing.album import Album
from mininet_topos.playing.director import Director
from mininet_topos.playing.load import Lateness, Load
from mininet_topos.playing.outcome import check_at_rest, conclude
from mininet_topos.playing.simulated import SimulatedStage
from mininet_topos.scenarios.reader import read_scenario
from mininet_topos.scenarios.scenario import Overrides, SetLinks, SetMember, SetSwitch
from qoscast.reports.document import Origin, run_facts
from qoscast.reports.page import render_page
from qoscast.terminal import Terminal

CALM = Load(10, 0.6, 0.01, Lateness(1000, 3, 4), Lateness(9000, 20, 5), 0.05, 0, 0)
COMMON = {"sources": ["h1"], "members": ["h2"], "rate": "100kbit", "delay_bound": 20}


@pytest.fixture
def scenario(write):
    channels = [COMMON | {"name": name, "group": f"239.1.1.{n}"} for n, name in enumerate(["tv", "extra"], 1)]
    text = {"topology": {"links": [{"a": "s1", "b": "s2", "delay": 5}]}, "duration": 2, "channels": channels}
    return read_scenario(write(text, "s.json"), Overrides())


def play(scenario, stage):
    director = Director(scenario, stage, lambda entry: None, Album(stage, instant=True))
    director.play_events()
    director.wait_until(scenario.duration)
    return director


def page_of(director, outcome):
    return render_page(director, outcome, run_facts(outcome, Origin("", None)), ())


@pytest.mark.parametrize(
    ("change", "overloaded"),
    [
        ({}, False),
        ({"cpu_idle": 0}, False),
        ({"senders": Lateness(10, 5, 4)}, False),
        ({"senders": Lateness(1000, 30, 300)}, False),
        ({"switch_flat_out_s": 0.5}, False),
        ({"senders": Lateness(1000, 200, 9)}, True),
        ({"delay_line": Lateness(1000, 200, 9)}, True),
        ({"switch_wait_ms": 2}, True),
        ({"switch_flat_out_s": 3}, True),
        ({"delay_line_flat_out_s": 1, "seconds": 2}, True),
        ({"tap_drops": 1}, True),
        ({"socket_drops": 1}, True),
        ({"cpu_stolen": 0.4}, True),
    ],
)
def test_what_counts_as_overload(change, overloaded):
    load = replace(CALM, **change)
    assert load.overloaded == overloaded == ("overloaded" in load.verdict())
    assert ("stalled for up to 300 ms" in load.verdict()) == (load.senders.worst_ms == 300)


@pytest.mark.parametrize("drops", [0, 12])
def test_overload_is_named_beside_a_missed_bound_and_changes_no_figure(scenario, drops, capsys):
    stage = SimulatedStage(scenario, Signalling.WIRE)
    stage.exact = False
    director = play(scenario, stage)
    ((span,),) = stage.recording(scenario.channels[0]).spans.values()
    for index in range(len(span.delays)):
        span.delays[index] = 30 * MS
    outcome = conclude(director, measure_load=lambda: replace(CALM, tap_drops=drops))
    excuse = ", while the emulation was overloaded" if drops else ""
    assert outcome.problems == [f"tv: h2 had a median delay of 30.00 ms, over 20 ms{excuse}"]
    Terminal().show_outcome(outcome)
    for shown in capsys.readouterr().out, page_of(director, outcome):
        assert ("The emulation was overloaded" in shown) == ("12 packets overflowed" in shown) == bool(drops)


def test_a_channel_outside_the_scenario_is_told_of_checked_and_reported(scenario):
    class Stage(SimulatedStage):
        forgets = False

        def holdings(self):
            held = super().holdings()
            kept = tuple(each for each in held.reservations if not self.forgets or each.channel == "tv")
            return replace(held, channels=scenario.channels, reservations=kept)

    stage = Stage(scenario, Signalling.WIRE)
    stage.set_member(scenario.channels[1], stage.network.host("h2"), True)
    director = play(replace(scenario, streams=scenario.streams[:1]), stage)
    outcome = conclude(director)
    assert outcome.problems == [] and outcome.other_channels == [scenario.channels[1]]
    assert [e.kind for e in outcome.story if e.details["channel"] == "extra"] == ["channel", "served"]
    assert [(r.channel, r.standing, r.received is None) for r in outcome.receivers] == [
        ("tv", Standing.SERVED, False),
        ("extra", Standing.SERVED, True),
    ]
    assert "extra after, at 2.21 s: 1 served" in page_of(director, outcome)
    stage.forgets = True
    assert check_at_rest(director) == ["link s1 > s2 carries ['extra', 'tv'], but is reserved for ['tv']"]


def test_a_move_by_the_optimizer_is_narrated(scenario):
    stage = SimulatedStage(scenario, Signalling.WIRE)
    director, status = play(scenario, stage), stage.status(0)
    move = Notice(
        stage.now(), "tv", "s2", 1, Standing.SERVED, 9 * MS, ("s1", "s3", "s2"), served_by="optimizer"
    )
    stage.status = lambda after: replace(status, notices=(move,))
    director.listen()
    assert director.story[-1].text == "tv: h2 moves to a cheaper tree: s1 > s3 > s2, planned 9 ms"


def test_real_switches_are_read_only_at_rest_and_no_event_waits_for_them(scenario):
    class Stage(SimulatedStage):
        def holdings(self):
            assert answer.wait(60)
            return super().holdings()

    class WatchedAlbum(Album):
        def read(self, told):
            try:
                return super().read(told)
            finally:
                readings.append(told)

    answer, readings, stage = threading.Event(), [], Stage(scenario, Signalling.WIRE)
    album, before = WatchedAlbum(stage, instant=False), set(threading.enumerate())
    leave = SetMember(scenario.channels[0], stage.network.host("h2"), False)
    director = Director(scenario, stage, lambda entry: None, album)
    director.play_events()
    director.wait_until(250 * MS)
    assert set(threading.enumerate()) <= before
    director.wait_until(3 * SECOND)
    (reader,) = set(threading.enumerate()) - before
    director.perform(leave)
    director.wait_until(4 * SECOND)
    assert [e.time for e in director.story if e.kind == "leave"] == [3 * SECOND] and not readings
    answer.set()
    reader.join()
    # That reading spanned the leave, so it is not passed off as the tree before it.
    assert len(album.pictures) == 2 and page_of(director, conclude(director)).count('class="step"') == 1


def test_restoring_everything_tells_only_of_what_had_failed(scenario):
    director = play(scenario, SimulatedStage(scenario, Signalling.WIRE))
    for failure, told in (
        (SetSwitch("s2", up=False), "switch s2 is restored"),
        (SetLinks(scenario.network.links, up=False), "link s1 - s2 is restored"),
    ):
        director.perform(failure)
        before = len(director.story)
        for action in director.restorations():
            director.perform(action)
        assert [entry.text for entry in director.story[before:]] == [told]
    assert director.restorations() == []
