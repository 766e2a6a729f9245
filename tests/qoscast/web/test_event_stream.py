"""What the web process remembers of a control plane, with no process or socket in between."""

import json
import pickle
from dataclasses import replace

from qoscast.apps.rpc.trace import LONGEST_CONTENT, EventBatch, TraceBuffer
from qoscast.controller.channel_change import put_channel
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import Host
from qoscast.controller.model.units import MS, SECOND
from qoscast.controller.sim.simulator import Simulator
from qoscast.web.collector import episodes, event_stream
from tests.networks import network_of

NETWORK = network_of("s-a:2 a-m:3 s-b:4:2 b-m:4:2")
VIDEO = Channel("video", "239.1.1.1", NETWORK.host("s"), 20 * MS, protocol="acsp", protect=False)


class Traced:
    def __init__(self, *channels):
        self.sim, self.event_stream = Simulator(NETWORK, channels), event_stream.EventStream(0)
        self._trace = TraceBuffer(self.sim.control_plane, self.sim.now, lambda: None)
        self.rest()

    def rest(self):
        self.sim.settle()
        self.sim.run_until(self.sim.now() + 2 * SECOND)
        self.event_stream.record(
            self.sim.network, EventBatch("", 0, False, *self._trace.take()), replayable=True
        )

    def join(self, end, channel="video"):
        """Gives its episode."""
        self.sim.join(channel, end)
        self.rest()
        return self.event_stream.episodes.get(self.event_stream.episodes.summaries()[-1].id)


def test_a_change_that_moves_the_tree_leaves_no_branch_behind():
    traced = Traced(VIDEO)
    traced.join(NETWORK.host("m").switch_port)
    full = next(arc for arc in NETWORK.arcs.values() if (arc.switch, arc.peer) == ("a", "m"))
    traced.sim.control_plane.set_background(full.switch_port, full.reservable)
    traced.rest()
    last_id = traced.event_stream.last_id
    put_channel(traced.sim.control_plane, replace(VIDEO, rate=1_000_000))
    traced.rest()
    lines, _ = traced.event_stream.lines_after(last_id, 100)
    assert sorted(json.loads(line.partition("data: ")[2])["text"] for line in lines) == [
        "a drops its branch to m",
        "b adds a branch to m",
        "channel video is changed",
        "m moves to s > b > m, planned 8 ms",
        "s adds a branch to b",
        "s drops its branch to a",
    ]
    before = traced.join(NETWORK.host("a").switch_port).before
    assert {(hop.switch, hop.peer) for hop in before} == {("s", "b"), ("b", "m")}


def test_a_switch_that_died_leaves_no_branch_behind():
    traced = Traced(VIDEO)
    traced.join(NETWORK.host("m").switch_port)
    for up in False, True:
        traced.sim.set_switch("a", up)
        traced.rest()
    before = traced.join(NETWORK.host("b").switch_port).before
    assert {(hop.switch, hop.peer) for hop in before} == {("s", "b"), ("b", "m")}


def test_a_member_whose_switch_died_is_not_remembered_as_served():
    traced = Traced(VIDEO)
    traced.join(NETWORK.host("m").switch_port)
    traced.sim.set_switch("m", False)
    traced.rest()
    assert traced.join(NETWORK.host("b").switch_port).standings == {"m": "refused"}


def test_a_member_that_gets_its_name_late_is_still_one_member():
    traced = Traced(VIDEO)
    traced.join(("b", 9))
    traced.sim.network = replace(NETWORK, hosts=(*NETWORK.hosts, Host("late", "b", 9, 9)))
    traced.sim.leave("video", ("b", 9))
    traced.rest()
    assert traced.join(NETWORK.host("m").switch_port).standings == {}


def test_one_switch_that_goes_as_another_comes_is_noticed():
    traced = Traced()
    traced.sim.set_switch("a", False)
    for link in NETWORK.links:
        traced.sim.set_link(link, False)
    traced.rest()
    seen = traced.event_stream.last_id
    traced.sim.set_switch("b", False)
    traced.sim.set_switch("a", True)
    traced.rest()
    events = (json.loads(line.partition("data: ")[2]) for line in traced.event_stream.lines_after(seen, 9)[0])
    assert {event["text"] for event in events} == {"switch a is back", "switch b fails"}


def test_channels_that_come_and_go_leave_nothing_behind(monkeypatch):
    monkeypatch.setattr(event_stream, "KEPT", 2)
    monkeypatch.setattr(episodes, "KEPT", 2)
    traced = Traced()
    sim = traced.sim
    for number in range(10):
        name = f"channel-{number}"
        sim.mfib[name], sim.members[name] = {}, set()
        sim.control_plane.add_channel(replace(VIDEO, name=name))
        traced.join(NETWORK.host("b").switch_port, name)
        sim.join(name, NETWORK.host("m").switch_port)  # Its messages are under way when the channel goes.
        sim.control_plane.remove_channel(name)
        traced.rest()
    assert b"channel-0" not in pickle.dumps(vars(traced.event_stream.episodes) | {"_ids": None})


def test_the_limit_on_steps_holds_while_episodes_grow_side_by_side(monkeypatch):
    monkeypatch.setattr(episodes, "MAX_STEPS_KEPT", 25)
    stream = event_stream.EventStream(0)
    for channel in "abcd" * 10:
        stream.note("message", 0, "news", channel=channel)
    assert [len(stream.episodes.get(each.id).steps) for each in stream.episodes.summaries()] == [10, 10]


def test_a_large_message_is_not_kept_whole(write):
    sends = "def on_join(s):\n    s.send(s.links[0], 'big', text='x' * 50_000)\ndef on_message(s, m): pass"
    traced = Traced(replace(VIDEO, protocol=str(write(sends, "own.py"))))
    traced.join(NETWORK.host("m").switch_port)
    lines = traced.event_stream.lines_after(0, 100)[0]
    assert LONGEST_CONTENT < max(map(len, lines)) < 2 * LONGEST_CONTENT
