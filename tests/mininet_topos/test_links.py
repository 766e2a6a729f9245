"""A link's loss, jitter and MTU, and a channel's burst: in files, in the simulator and in the verdict."""

import json
import random

import pytest

from qoscast.controller.agent import codec
from qoscast.controller.agent.messages import Envelope, Segment
from qoscast.controller.forwarding.rules import Meter
from qoscast.controller.model.loss import most_lost, probe_copies
from qoscast.controller.model.units import MS
from qoscast.controller.protocols.acsp import Join
from qoscast.mininet_topos.topologies import load_topology
from qoscast.standalone.config_file import read_configuration
from tests.controller.test_signalling import TARGETS

TOPOLOGY = """\
loss: 2
mtu: 9000
max_queue_size: 30
links:
  - {a: s1, b: s2, delay: 4, jitter: 2}
  - {a: s2, b: s3, delay: 1, loss: 0, mtu: 1400, back: {loss: "0,5 %", max_queue_size: 7}}
"""
CHANNEL = {"name": "tv", "group": "239.1.1.1", "sources": ["h1"], "members": ["h2"], "delay_bound": 40}


@pytest.fixture
def simulate(qoscast, write):
    def run(link=None, channel=None, **keys):
        topology = {"links": [{"a": "s1", "b": "s2", "delay": 5} | (link or {})]}
        scenario = {"topology": topology, "channels": [CHANNEL | (channel or {})], "duration": 5} | keys
        result = qoscast("sim", write(scenario, "s.json"), "--json")
        return result.stderr, json.loads(result.stdout) if result.stdout else None

    return run


def test_a_link_takes_the_topologys_values_unless_it_has_its_own(qoscast, write):
    network = load_topology(str(path := write(TOPOLOGY)))
    values = [(arc.loss, arc.max_queue_size, arc.mtu) for arc in network.arcs.values()]
    assert values == [(0.02, 30, 9000), (0.02, 30, 9000), (0, 30, 1400), (0.005, 7, 1400)]
    assert load_topology(str(write(qoscast("topo", path, "--json").stdout, "again.json"))) == network
    first, second = read_configuration(str(path)).links
    assert (first.there.delay, first.there.loss, first.back.mtu) == (4 * MS, 0.02, 9000)
    assert (second.there.loss, second.back.loss, second.back.mtu) == (0, 0.005, 1400)


def test_the_file_for_mn_has_them_in_mininets_terms(qoscast, write):
    exec(qoscast("topo", write(TOPOLOGY), "--mininet").stdout, script := {})
    links = {(a, b): info for a, b, info in script["topos"]["qoscast"]().links(withInfo=True)}
    wanted = {"delay": "5ms", "jitter": "1ms", "loss": 2, "max_queue_size": 30, "mtu": 9000}
    assert wanted.items() <= links["s1", "s2"].items()
    assert (links["s2", "s3"]["params2"]["loss"], links["h1", "s1"]["mtu"]) == (0.5, 9000)


@pytest.mark.parametrize(
    ("link", "channel", "words"),
    [
        ({"loss": "100%"}, {}, "links[0].loss: must be below 100%"),
        ({"loss": "-1"}, {}, "loss: must not be negative"),
        ({"loss": "some"}, {}, "write it like 2%"),
        ({"mtu": 100}, {}, "mtu: must be greater than or equal to 576"),
        ({"max_queue_size": 0}, {}, "max_queue_size: must be greater than or equal to 1"),
        ({}, {"burst": "200kB"}, "burst: needs a rate"),
        ({}, {"rate": 1, "burst": "2Mbit"}, "write it like 1500 or 200kB"),
        ({}, {"rate": 1, "burst": 200}, "burst: must be greater than or equal to 1518"),
    ],
)
def test_a_bad_value_is_refused_with_its_place(simulate, link, channel, words):
    said, report = simulate(link, channel)
    assert report is None and words in said


def test_loss_follows_the_seed_and_is_named_once(simulate):
    (said, report), (_, again), (_, other) = (simulate({"loss": 20}, seed=seed) for seed in (1, 1, 2))
    (receiver,) = report["receivers"]
    assert 0.15 < receiver["lost"] / (receiver["lost"] + receiver["received"]) < 0.25
    assert report["receivers"] == again["receivers"] != other["receivers"]
    assert report["problems"] == [] and said.count("loss setting dropped") == 1


def test_jitter_is_applied_and_counts_against_the_bound(simulate):
    (receiver,) = simulate({"jitter": 4}, {"delay_bound": 9})[1]["receivers"]
    assert 5 <= receiver["routes"][0]["p10_ms"] < 6 and 8.5 < receiver["delay_ms"]["max"] <= 9
    (refusal,) = simulate({"jitter": 4}, {"delay_bound": 8})[1]["refused"]
    assert refusal["reason"] == "least possible delay is 9 ms, bound is 8 ms"


def test_packets_over_the_mtu_are_named(simulate):
    assert simulate({"mtu": 1028})[1]["link_drops"] == []
    said, report = simulate({"mtu": 1027})
    assert "frames over its MTU of 1027 bytes" in said and report["receivers"][0]["received"] == 0
    narrow = {"mtu": 576, "links": [{"a": "s1", "b": "s2", "delay": 1}]}
    assert "packet_size: must be at most 548, as the MTU is 576" in simulate(topology=narrow)[0]


def test_the_agents_frames_fit_the_mtu():
    segment, decoder = Segment(1, 0, 1, Envelope("c" * 2000, Join(TARGETS[1]))), codec.Decoder()
    fragments = codec.Encoder().encode(segment, 576)
    assert max(map(len, fragments)) == 576
    assert segment in [decoder.decode(each) for each in fragments for _ in range(2)]


def test_the_meter_admits_the_stated_burst(simulate):
    assert (Meter.for_rate(8_000_000).burst, Meter.for_rate(1000).burst) == (1600, 576)
    said, report = simulate(channel={"rate": "8kbit", "send_rate": 1, "burst": "200kB"})
    assert 191 <= report["receivers"][0]["received"] <= 197
    assert "The meter allows 0.008 Mbit/s, and 200 kB at once" in said


def test_the_limits_of_chance():
    assert [probe_copies(loss, 6) for loss in (0, 0.02, 0.3, 0.999999)] == [1, 1, 3, 64]
    assert most_lost(0, 1000) == 0 and 100 < most_lost(0.1, 1000) < 170


def test_the_verdict_allows_for_a_slow_stream_on_a_very_lossy_link(simulate):
    for seed in range(4):
        _, report = simulate({"loss": 70}, {"send_rate": "40kbit"}, seed=seed, duration=30)
        assert report["problems"] == [] and report["receivers"][0]["lost"] > 50


def chaos(seed):
    """A ring with chords, whose links lose and jitter, and fail while members join."""
    rng = random.Random(seed)
    pairs = [(n, n % 7 + 1) for n in range(1, 8)] + [(1, 4), (2, 6), (3, 7)]
    links = [
        {"a": f"s{a}", "b": f"s{b}", "delay": rng.randint(1, 6), "cost": rng.randint(1, 9)}
        | {"jitter": rng.choice([0, 2, 15]), "loss": rng.choice([0, 2, 30])}
        for a, b in pairs
    ]
    protocol = rng.choice(["auto", "acsp", "dcmr"])
    channel = CHANNEL | {"members": ["h3", "h5"], "rate": 2, "delay_bound": 90, "protocol": protocol}
    events = [
        {"at": 0.5, "join": {"host": "h6"}},
        {"at": 1.5, rng.choice(["fail_link", "drop_link"]): "random"},
        {"at": 2.5, "restore_link": "last"},
        {"at": 3, "fail_link": "busiest"},
    ]
    channels = [channel | {"protect": rng.choice([True, False, "hitless"])}]
    return {"topology": {"links": links}, "channels": channels, "events": events, "duration": 4, "seed": seed}


@pytest.mark.parametrize("seed", range(4))
def test_the_agents_keep_their_promises_on_such_links(simulate, seed):
    _, report = simulate(**chaos(seed))
    assert report["problems"] == []
    assert [each["standing"] for each in report["receivers"]] == ["served"] * 3
