"""Reservations, on the wire."""

import re

from tests.lab.driver import SOCKETS, eventually, run_lab

HOSTS = {"h1": "s1", "h2": "s1", "h3": "s1", "h4": "s2", "h5": "s2"}
BOTTLENECK = {"links": [{"a": "s1", "b": "s2", "delay": 5, "bandwidth": 10}], "hosts": HOSTS}


def channel(name, number, source, **keys):
    return {
        "name": name,
        "group": f"239.1.1.{number}",
        "sources": [source],
        "members": ["h4"],
        "delay_bound": 20,
    } | keys


def by_channel(report):
    return {receiver["channel"]: receiver for receiver in report["receivers"]}


def assert_unharmed(receiver):
    assert receiver["lost"] < receiver["received"] / 1000
    assert receiver["routes"][0]["p10_ms"] < 15


def test_a_reserved_stream_survives_a_flood_that_hurts_the_rest(start_lab):
    channels = [
        channel("video", 1, "h1", rate="2Mbit"),
        channel("unreserved", 2, "h3", send_rate="2Mbit", delay_bound=200),
    ]
    lab = start_lab({"topology": BOTTLENECK, "channels": channels})
    assert "s1 > s2: 2 Mbit/s of 9.5 Mbit/s, for video" in lab("reservations")
    lab("flood h2 h5 20Mbit 60s")
    lab.wait_for_packets("h4", count=1200)
    report = lab.finish()
    streams, (flood,) = by_channel(report), report["floods"]
    assert_unharmed(streams["video"])
    assert streams["unreserved"]["lost"] > streams["unreserved"]["received"] / 10
    assert flood["lost"] > flood["sent"] / 2 and flood["received"] > flood["sent"] / 4
    (queue,) = report["queue_drops"]
    assert (queue["from"], queue["to"]) == ("s1", "s2") and queue["packets"] > 0


def test_marking_its_own_packets_gains_a_host_nothing(start_lab):
    lab = start_lab({"topology": BOTTLENECK, "channels": [channel("video", 1, "h1", rate="2Mbit")]})

    def served_first():
        listing = lab("s1 tc -s class show dev s1-eth4")
        return {
            name: int(sent) for name, sent in re.findall(r"htb 1:(\d+) .* prio 0 .*\s+Sent (\d+)", listing)
        }

    lab.wait_for_packets("h4")
    assert served_first()["100"] > 100_000  # The channel's own class.
    lab("leave h4")
    eventually(lambda: "0 links" in lab("tree"))
    first, arrived = served_first(), lab.bytes_in("h5")
    lab(f"h2 {SOCKETS} forge h2-eth0 02:00:00:00:00:05 10.0.0.5")
    eventually(lambda: lab.bytes_in("h5") - arrived > 50_000)  # The frames marked by DSCP alone.
    assert sum(served_first().values()) - sum(first.values()) < 1000
    lab.finish()


def test_a_greedy_source_harms_no_other_channel(start_lab):
    channels = [
        channel("video", 1, "h1", rate="3Mbit"),
        channel("greedy", 2, "h2", rate="5Mbit", send_rate="15Mbit"),
    ]
    channels[1]["members"] = []
    lab = start_lab({"topology": BOTTLENECK, "channels": channels})
    lab("join greedy h4")  # With its meter full, so it opens with a burst.
    lab.wait_for_packets("h4", count=1500)
    report = lab.finish()
    streams = by_channel(report)
    assert_unharmed(streams["video"])
    assert 1.5 < streams["greedy"]["lost"] / streams["greedy"]["received"] < 2.5
    assert [each["policed"] > 0 for each in report["channels"]] == [False, True]


def test_the_admission_example(examples):
    report = run_lab(examples / "admission.yaml")
    streams = {each["channel"]: each for each in report["receivers"] if each["host"] == "viewer"}
    hops = {name: len(stream["routes"][0]["path"]) - 1 for name, stream in streams.items()}
    assert hops == {"news": 1, "sport": 1, "films": 2, "drama": 1}
    assert "viewer is served by DCMR" in report["output"]
    (refusal,) = (event for event in report["events"] if event["kind"] == "refused")
    assert refusal["channel"] == "drama" and "studio > town has 0.75 Mbit/s free" in refusal["text"]
    assert streams["drama"]["routes"][0]["from_s"] > 6
    assert [each["lost"] < each["received"] / 1000 for each in report["receivers"]] == [True] * 8
    assert report["floods"][0]["lost"] > report["floods"][0]["sent"] / 2


def test_dcmr_with_background_load(write):
    events = [{"at": 0, "background": {"load": "90%"}}, {"at": 1.5, "background": {"load": "10%"}}]
    keys = {"rate": 2, "protocol": "dcmr", "forking": "adaptive", "crankback": True}
    scenario = {"topology": BOTTLENECK, "channels": [channel("video", 1, "h1", **keys)], "events": events}
    report = run_lab(write(scenario, "s.json"))
    assert "refused: link s1 > s2 has 0.5 Mbit/s free" in report["output"]
    assert report["h4"]["join_ms"] > 1500 and report["h4"]["receiving_at_end"]
    assert report["messages"].keys() >= {"join-req", "setup-req", "ack", "confirm"}
