"""Frames with a tag of VLAN 0 are served as if they had none."""

import re
import sys
from pathlib import Path

from tests.lab.driver import eventually

TAGGED = f"{sys.executable} {Path(__file__).with_name('tagged_host.py')}"
H3 = "02:00:00:00:00:03"


def test_they_are_carried_and_gain_no_priority(start_lab):
    topology = {"links": [{"a": "s1", "b": "s2", "delay": 1}], "hosts": {"h1": "s1", "h2": "s1", "h3": "s2"}}
    channel = {"name": "video", "group": "239.1.1.1", "sources": ["h1"], "delay_bound": 80, "traffic": False}
    running = start_lab({"topology": topology, "channels": [channel]})

    story = []

    def lab(line):
        story.append(running(line))
        return story[-1]

    def served_first():
        listing = lab("s1 tc -s class show dev s1-eth3")
        return sum(map(int, re.findall(r"htb 1:\d+ .* prio 0 .*\s+Sent (\d+)", listing)))

    def arrives(host, command):
        before = running.bytes_in("h3")
        lab(f"{host} {TAGGED} {command}")
        eventually(lambda: running.bytes_in("h3") - before > 80_000)

    assert f"is at {H3}" in lab(f"h2 {TAGGED} arp 10.0.0.3")
    lab(f"h3 {TAGGED} join 239.1.1.1")
    eventually(lambda: "[h3]" in lab("tree"))
    lab(f"h3 {TAGGED} join 239.2.2.2")
    first = served_first()
    arrives("h1", "send 239.1.1.1 100")
    arrives("h2", "send 239.2.2.2 100")  # Nobody has configured this one.
    arrives("h2", f"send 10.0.0.3 100 {H3}")
    assert re.search(r"n_packets=[1-9].*dl_vlan=0,.*pop_vlan,output", lab("dpctl dump-flows"))
    lab(f"h2 {TAGGED} hide 10.0.0.3 {H3}")
    assert first > 0 and served_first() - first < 20_000  # The probes and the agents' messages.
    # An audit of s1 shows that its rules read back as they were written.
    lab("sh ovs-ofctl -O OpenFlow13 add-flow s1 priority=1,actions=drop")
    eventually(lambda: "are corrected" in "".join(story) + lab(""))
    assert "cannot be corrected" not in "".join(story)
