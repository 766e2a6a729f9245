"""Broadcasts, link-local multicast, unicast IPv6 and RTCP, on a ring of real switches."""

import re

from tests.lab.driver import SOCKETS, eventually
from tests.lab.test_hosts import heard, hears, is_unbroken

LINKS = [{"a": f"s{a}", "b": f"s{b}", "delay": delay} for a, b, delay in [(1, 2, 1), (2, 3, 1), (1, 3, 5)]]
GROUP = "239.1.1.1"
VIDEO = {"name": "video", "group": GROUP, "sources": ["h1", "h2"], "rate": "500kbit", "delay_bound": 200}
FLOODED = ["10.255.255.255", "224.0.0.251", "239.255.255.250", "ff05::c"]


def test_they_arrive_once_through_a_restart_and_a_failure(start_lab):
    lab = start_lab({"topology": {"links": LINKS}, "channels": [VIDEO | {"members": ["h3"]}]})

    def run(host, action, group, *more):
        file = lab.folder / f"{host}-{action}-{group}"
        lab(f"{host} {SOCKETS} {action} {file.name} {group} {' '.join(more)} &")
        eventually(file.exists)
        return file

    assert "bytes from fd00::3" in lab("h1 ping -c 1 -w 30 fd00::3")
    streams = [(run("h3", "listen", group), "fd00::1" if ":" in group else "10.0.0.1") for group in FLOODED]
    streams.append((run("h1", "listen", GROUP), "10.0.0.3"))  # A source hears a member's reports.
    talkers = [run("h1", "talk", group, "2000", "0", "0.05") for group in FLOODED]
    talkers.append(run("h3", "talk", GROUP, "2000", "0", "0.05"))
    for stream in streams:
        hears(*stream, more=3)
    eventually(lambda: "10.0.0.3@" in lab("sh cat $OVS_RUNDIR/state.json"))
    assert not re.search(r"n_packets=[1-9].*priority=50,", lab("sh ovs-ofctl -O OpenFlow13 dump-flows s1"))

    lab("restart controller")
    # The first generation goes once the new controller has replaced it.
    eventually(lambda: "group_id=1064" not in lab("dpctl dump-groups"))
    assert all(is_unbroken(heard(*stream), min(heard(*stream))) for stream in streams)
    lab("link s1 s2 down")
    for stream in streams:
        hears(*stream)
    assert all(len(set(numbers := heard(*stream))) == len(numbers) for stream in streams)

    for talker in talkers:
        talker.unlink()
    lab(f"h2 {SOCKETS} talk storm {FLOODED[0]} 1000 0 0")
    report = lab.finish()
    passed = len(heard(streams[0][0], "10.0.0.2"))
    assert 0 < passed <= 1000 - report["dropped"]["broadcast_limited"] < 1000
    assert (report["dropped"]["rate_limited"], report["corrections"]) == (0, 0)
    (member,) = (each for each in report["receivers"] if each["channel"] == "video")
    assert member["received"] > 0 == member["duplicates"]
