"""Quorums, source groups and variation bounds, with packets."""

import pytest
import yaml

from tests.lab.driver import eventually, run_lab


def without_events(examples, name):
    scenario = yaml.safe_load((examples / name).read_text())
    return scenario | {
        "events": [],
        "channels": [each | {"optimize": False} for each in scenario["channels"]],
    }


def test_three_of_five_receive_and_a_fourth_takes_over(start_lab, examples):
    lab = start_lab(without_events(examples, "quorum.yaml"))
    pool = "h2", "h3", "h4", "h5", "h6", "h7"

    def assert_only(*chosen):
        before = {host: lab.bytes_in(host) for host in pool}
        lab.wait_for_packets(*chosen, channel="votes")
        assert tuple(host for host in pool if lab.bytes_in(host) - before[host] > 1000) == chosen

    assert_only("h3", "h4", "h5")
    lab("leave h5")
    assert_only("h3", "h4", "h6")
    lab("fail link s2 s4")
    assert_only("h3", "h6", "h7")
    lab.expect("join h2", "h7 stands by")
    assert_only("h2", "h3", "h6")
    report = lab.finish()
    assert (report["h3"]["lost"], report["h6"]["lost"], report["h7"]["standing"]) == (0, 0, "standby")


@pytest.mark.parametrize("mishap", ["silence h8", "fail switch New_York", "link h8 New_York down"])
def test_members_resume_from_another_source_without_duplicates(start_lab, examples, mishap):
    lab = start_lab(without_events(examples, "sources.yaml"))
    members = "h2", "h11", "h3", "h10"
    lab.wait_for_packets(*members)
    lab(mishap)
    eventually(lambda: "New York  source" not in lab("tree"))
    lab.wait_for_packets(*members, count=200)
    report = lab.finish()
    assert [[route["path"][0] for route in report[host]["routes"]] for host in members] == [
        ["New York", "Seattle"],
        ["New York", "Seattle"],
        ["Seattle"],
        ["Seattle"],
    ]
    assert [report[host]["duplicates"] for host in members] == [0] * 4
    assert report["h3"]["lost"] == report["h10"]["lost"] == 0


@pytest.mark.parametrize("protocol", ["mrdc", "mrdc-central"])
def test_a_near_member_is_held_back_to_match_a_far_one(examples, write, protocol):
    scenario = without_events(examples, "variation.yaml") | {"duration": 2, "hop_allowance": 2}
    scenario["channels"][0]["protocol"] = protocol
    report = run_lab(write(scenario, "s.json"))
    delays = {(each["channel"], each["host"]): each["routes"][0]["p10_ms"] for each in report["receivers"]}
    assert abs(delays["fair", "h2"] - delays["fair", "h3"]) <= 10
    assert delays["plain", "h3"] - delays["plain", "h2"] > 20
    assert [each["lost"] for each in report["receivers"]] == [0] * 4


def test_a_held_member_is_repaired_within_both_bounds(start_lab):
    ends = ("s1", "s2", 5), ("s1", "s3", 30), ("s1", "s4", 4), ("s4", "s2", 4)
    channel = {"name": "video", "group": "239.1.1.1", "sources": ["h1"], "members": ["h2", "h3"]}
    lab = start_lab(
        {
            "topology": {"links": [{"a": a, "b": b, "delay": delay} for a, b, delay in ends]},
            "hop_allowance": 1.5,
            "channels": [channel | {"delay_bound": 40, "variation_bound": 10}],
        }
    )
    lab.wait_for_packets("h2", "h3")
    lab.expect("fail link s1 s2", "h2 is repaired by MRDC")
    lab.wait_for_packets("h2", "h3")
    report = lab.finish()
    near, far = (report[host]["routes"][-1]["p10_ms"] for host in ("h2", "h3"))
    assert abs(near - far) <= 10 and report["h3"]["lost"] == 0


def test_new_holds_bring_a_member_back_and_cost_the_other_nothing(start_lab):
    # h2 is held back for the sake of the far s4, so h3 is too late behind it until that hold goes.
    ends = ("s1", "s2", 5, 1), ("s1", "s3", 5, 1), ("s2", "s3", 12, 9), ("s1", "s4", 48, 1)
    channel = {"name": "video", "group": "239.1.1.1", "sources": ["h1"], "members": ["h2", "h3"]}
    lab = start_lab(
        {
            "topology": {"links": [{"a": a, "b": b, "delay": d, "cost": cost} for a, b, d, cost in ends]},
            "hop_allowance": 1.5,
            "channels": [channel | {"delay_bound": 50, "variation_bound": 16}],
        }
    )
    lab.wait_for_packets("h2", "h3")
    lab.expect("fail link s1 s3", "on a tree with new added delays (planned for h3)", "s1 > s2 > s3")
    lab.wait_for_packets("h2", "h3")
    report = lab.finish()
    near, far = (report[host]["routes"][-1]["p10_ms"] for host in ("h2", "h3"))
    assert 0 < far - near <= 16 and near < report["h2"]["routes"][0]["p10_ms"] - 20
    assert (report["h2"]["lost"], report["h2"]["duplicates"], report["h3"]["duplicates"]) == (0, 0, 0)
