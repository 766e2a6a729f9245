"""Detours, silent failures, and a controller that can be killed."""

import subprocess
import threading
from pathlib import Path

from tests.lab.driver import SOCKETS, eventually, run_lab

RING = [("s1", "s2", 2, 1), ("s2", "s3", 2, 1), ("s1", "s4", 3, 5), ("s4", "s3", 3, 5)]


def scenario(links=RING, bandwidth=100, **keys):
    topology = {
        "links": [{"a": a, "b": b, "delay": d, "cost": c, "bandwidth": bandwidth} for a, b, d, c in links]
    }
    channel = {"name": "video", "group": "239.1.1.1", "sources": ["h1"], "members": ["h3"], "delay_bound": 80}
    return {"topology": topology, "channels": [channel | {"rate": 1, "optimize": False}]} | keys


def wait_until_protected(lab):
    eventually(lambda: "h3 is protected within the bound" in lab("stats"))


def cut_behind_the_controllers_back(lab, switch, device, *members):
    """The controller is killed, and no switch can reach the next one until the detour has been seen."""
    killed, node = lab.pid_of("qoscast.apps.launcher"), lab.pid_of(f"mininet:{switch}")
    lab("sh for each in $OVS_RUNDIR/*/controller; do mv $each $each.hidden; done")
    links = list(Path(f"/proc/{node}/root{lab('sh echo $OVS_RUNDIR').strip()}").glob("*/*.hidden"))
    restarting = threading.Thread(target=lab, args=["restart controller"])
    restarting.start()
    eventually(lambda: not Path(f"/proc/{killed}").exists())
    subprocess.run(
        ["nsenter", "-n", "-t", str(node), "ip", "link", "set", device, "down"], check=True, timeout=60
    )
    before = {host: lab.bytes_in(host) for host in members}
    eventually(lambda: all(lab.bytes_in(host) - before[host] > 50_000 for host in members))
    for link in links:
        link.rename(link.with_suffix(""))
    restarting.join()


def test_switches_take_the_detour_without_the_controller(start_lab):
    """The detour for s2 - s3 leaves s2 by the port that the packets came in on."""
    lab = start_lab(scenario())
    wait_until_protected(lab)
    cut_behind_the_controllers_back(lab, "s2", "s2-eth3", "h3")
    eventually(lambda: "s2" not in lab("tree"))
    lab.wait_for_packets("h3")
    assert lab.finish()["h3"]["duplicates"] == 0


def test_a_detour_that_forks_at_its_first_switch_reaches_both_members(start_lab):
    links = [
        ("s1", "s2", 1, 1),
        ("s2", "s3", 1, 1),
        ("s2", "s4", 1, 1),
        ("s1", "s3", 9, 9),
        ("s1", "s4", 9, 9),
    ]
    lab = start_lab(scenario(links))
    lab("join h4")
    eventually(lambda: "h3, h4 are protected within the bound" in lab("stats"))
    cut_behind_the_controllers_back(lab, "s1", "s1-eth2", "h3", "h4")
    assert [each["duplicates"] for each in lab.finish()["receivers"]] == [0, 0]


def test_every_kind_of_failure_goes_by_detour_and_then_by_repair(start_lab):
    lab = start_lab(scenario(bfd="30ms"))
    for failure in "fail link busiest", "drop link busiest", "fail switch busiest", "drop switch busiest":
        wait_until_protected(lab)
        lab.expect(failure, "h3 is on a detour", "h3 is repaired")
        lab.wait_for_packets("h3", count=30)
        lab("restore all")
    report = lab.finish()
    assert report["h3"]["duplicates"] == 0 and len(report["h3"]["routes"]) == 5


def test_without_bfd_a_silent_failure_is_found_and_a_full_link_is_not_one(start_lab):
    lab = start_lab(scenario(bandwidth=3))
    lab.expect("drop link s2 s3", "h3 is repaired")
    lab("flood h2 h3 6Mbit 60s")
    lab.wait_for_packets("h3", count=500)
    assert len(lab.finish()["h3"]["routes"]) == 2


def test_a_full_link_does_not_trip_bfd(start_lab):
    lab = start_lab(scenario(bandwidth=3, bfd="100ms"))
    lab("flood h2 h3 6Mbit 60s")
    lab.wait_for_packets("h3", count=400)
    assert len(lab.finish()["h3"]["routes"]) == 1


def test_a_killed_controller_costs_no_packet_and_catches_up(write):
    events = [
        {"at": 0, "join": {"host": "h4"}},
        {"at": 1.5, "restart": "controller"},
        {"at": 1.6, "leave": {"host": "h4"}},
        {"at": 1.6, "join": {"host": "h2"}},
    ]
    report = run_lab(write(scenario(events=events), "s.json"))
    assert (report["h3"]["lost"], report["h3"]["duplicates"], len(report["h3"]["routes"])) == (0, 0, 1)
    assert report["h2"]["receiving_at_end"] and report["h4"]["standing"] == "left"
    assert [(each["from"], each["to"]) for each in report["reservations"]] == [("s1", "s2"), ("s2", "s3")]


def test_a_damaged_state_file_and_a_lost_connection_cut_nothing(start_lab):
    lab = start_lab(scenario())
    lab("sh echo '{' > $OVS_RUNDIR/state.json")
    lab.expect("restart controller", "state.json is damaged")
    lab("sh mv $OVS_RUNDIR/2/controller $OVS_RUNDIR/2/hidden")
    lab("s2 ovs-appctl bridge/reconnect")
    eventually(lambda: "s3" not in lab("tree"))  # s2 can no longer be read back.
    lab.wait_for_packets("h3", count=300)
    lab("sh mv $OVS_RUNDIR/2/hidden $OVS_RUNDIR/2/controller")
    eventually(lambda: "[h3]" in lab("tree"))
    report = lab.finish()
    assert (report["h3"]["lost"], len(report["h3"]["routes"]), report["corrections"]) == (0, 1, 0)


def test_rules_edited_by_hand_are_put_right_and_a_storm_is_dropped(start_lab):
    lab = start_lab(scenario())
    lab("sh ovs-ofctl -O OpenFlow13 del-groups s2")
    lab("sh ovs-ofctl -O OpenFlow13 add-flow s3 priority=999,udp,actions=dec_ttl,output:3")
    lab.wait_for_packets("h3")
    lab(f"h4 {SOCKETS} storm h4-eth0")
    lab.expect("join h2", "h2 is served")
    report = lab.finish()
    assert (
        report["corrections"] == 2 and report["dropped"]["malformed"] > 0 < report["dropped"]["rate_limited"]
    )


def test_a_short_chaos_run(examples):
    kinds = {
        event["kind"] for event in run_lab(examples / "chaos.yaml", "--chaos", 25, "--seed", 3)["events"]
    }
    assert kinds >= {"join", "fail_link", "served"}
