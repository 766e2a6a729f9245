"""Switches whose flow tables are full. Members are judged by the packets that they get."""

import json
import re

from tests.lab.driver import PATIENCE, eventually
from tests.lab.test_resilience import scenario, wait_until_protected

FULL = "refuses a rule: its flow table is full"


def flows(lab, switch):
    return int(re.search(r"flow_count=(\d+)", lab(f"sh ovs-ofctl -O OpenFlow13 dump-aggregate {switch}"))[1])


def fill(lab, switch):
    table = f"--id=@t create Flow_Table flow_limit={flows(lab, switch)} overflow_policy=refuse"
    lab(f"{switch} ovs-vsctl -- {table} -- set Bridge {switch} flow_tables:0=@t")


def free(lab, switch):
    lab(f"{switch} ovs-vsctl clear Bridge {switch} flow_tables")


def leave(lab):
    lab("leave h3")
    of_channels = re.compile(r"group_id=\d{5}")  # The flood tree's ids are lower.
    eventually(lambda: not of_channels.search(held := lab("dpctl dump-groups")) and "OFPST" in held)
    eventually(lambda: "priority=300" not in lab("dpctl dump-flows"))


def test_each_switch_of_a_tree_and_of_its_detour_refuses_in_turn(start_lab):
    ring = scenario()
    ring["channels"][0]["members"] = []
    lab = start_lab(ring)

    fill(lab, "s4")  # Only the detour passes it.
    lab("join h3")
    eventually(lambda: re.search(f"h3 is unprotected.*s4 {FULL}", lab("stats")))
    lab.wait_for_packets("h3", count=30)
    free(lab, "s4")
    wait_until_protected(lab)
    leave(lab)

    fill(lab, "s2")
    lab.expect("join h3", "s1 > s4 > s3")
    lab.wait_for_packets("h3", count=30)
    free(lab, "s2")
    leave(lab)

    for switch in "s3", "s1":  # The member's own, and the source's.
        fill(lab, switch)
        lab.expect("join h3", "h3 is refused", f"{switch} {FULL}")
        free(lab, switch)
        lab.wait_for_packets("h3", count=30)
        leave(lab)

    lab.process.communicate(b"exit\n", timeout=PATIENCE)
    report = json.loads((lab.folder / "report.json").read_text())
    assert report["openflow_errors"] >= 4 and report["corrections"] == 0
    assert [each for each in report["problems"] if not re.search("OpenFlow error|median delay", each)] == []
