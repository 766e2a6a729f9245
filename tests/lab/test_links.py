"""Bursts, loss, jitter and MTUs. They also run on an emulated machine: see tests/in_debian_kernel.sh."""

import os
import sys
from collections import Counter
from pathlib import Path

from tests.lab.driver import SOCKETS, eventually

BURSTS = f"{sys.executable} {Path(__file__).with_name('bursts.py')}"
EMULATED = bool(os.environ.get("QOSCAST_EXPECT_KERNEL"))


def channel(name, number, **keys):
    return {"name": name, "group": f"239.1.1.{number}", "sources": ["h1"], "delay_bound": 900} | keys


def finish(lab):
    report = lab.finish()
    if EMULATED:
        assert (report["run"]["datapath"], report["run"]["delay_method"]) == ("kernel", "netem")
    return report, {(each["from"], each["to"], each["cause"]): each for each in report["link_drops"]}


def counting(lab, host, *addresses):
    """Starts a receiver. Returns a function that waits until exactly the given datagrams have come."""
    path, expected = lab.folder / host, Counter()
    lab(f"{host} {BURSTS} count {path} {' '.join(addresses)} &")
    eventually(path.exists)

    def got(address, count, size):
        expected[f"{address} {size}"] += count
        eventually(lambda: Counter(path.read_text().splitlines()) == expected)

    return got


def test_bursts_arrive_whole_and_every_drop_is_named(start_lab):
    links = [
        {"a": "s1", "b": "s2", "delay": 2, "mtu": 9000},
        {"a": "s2", "b": "s3", "delay": 2},
        {"a": "s2", "b": "s4", "delay": 2, "bandwidth": 1, "max_queue_size": 5},
    ]
    channels = [
        channel("stated", 1, rate=1, burst="900kB", traffic=False),
        channel("usual", 2, rate="100kbit", traffic=False),
    ]
    lab = start_lab({"topology": {"links": links}, "channels": channels})
    at_h3 = counting(lab, "h3", "239.1.1.1", "239.1.1.2", "10.0.0.3")
    at_h4 = counting(lab, "h4", "239.1.1.2")
    at_h2 = counting(lab, "h2", "10.0.0.2")
    eventually(lambda: (tree := lab("tree")).count("[h3]") == 2 and "[h4]" in tree)
    for burst in ("239.1.1.1", 600, 1316), ("239.1.1.2", 1, 65000), ("10.0.0.3", 3, 65000):
        lab("h1 {} send {} {} {}".format(BURSTS, *burst))
        at_h3(*burst)
    at_h4("239.1.1.2", 1, 65000)  # max_queue_size does not limit what a meter has admitted.
    lab(f"h1 {BURSTS} send 10.0.0.3 1 1472")
    at_h3("10.0.0.3", 1, 1472)
    assert "dropped" not in lab("stats")

    lab("h3 ip link set h3-eth0 mtu 16000; ping -c 1 -W 0.1 -s 10000 h1")
    lab("h1 ip link set h1-eth0 mtu 9000; ping -c 1 10.0.0.2; ping -c 1 10.0.0.4")
    lab(f"h1 {BURSTS} send 10.0.0.3 7 1473; {BURSTS} send 10.0.0.2 4 8000; {BURSTS} send 10.0.0.4 50 1000")
    lab(f"h1 {BURSTS} send 10.0.0.2 1 10")
    at_h2("10.0.0.2", 1, 10)
    lab(f"h2 ip link set h2-eth0 mtu 9000; {SOCKETS} forge h2-eth0 02:00:00:00:00:01 10.0.0.1")
    lab(f"h1 {BURSTS} send 10.0.0.2 2 8000")
    at_h2("10.0.0.2", 2, 8000)
    lab(f"h1 {BURSTS} send 239.1.1.2 200 1000")
    said = eventually(lambda: "VLAN tag" in (text := lab("stats")) and text)
    assert "Link s2 > s3 dropped 7 frames over its MTU of 1500 bytes" in said
    assert "The interface of h2 dropped 4 frames over its MTU" in said
    assert "It holds 5 packets" in said and "The meter allows 0.1 Mbit/s, and 72 kB at once" in said
    report, drops = finish(lab)
    assert 0 < drops.pop(("s2", "s4", "queue"))["packets"] <= 45
    too_large = {key[:2]: each["packets"] for key, each in drops.items()}
    assert too_large == {("s2", "s3"): 7, ("h3", "s3"): 1, ("s2", "h2"): 4}
    assert [each["policed"] > 0 for each in report["channels"]] == [False, True]


def test_a_lossy_link_loses_its_share_and_stays_up(start_lab):
    links = [
        {"a": "s1", "b": "s2", "delay": 5, "loss": "30%"},
        {"a": "s1", "b": "s3", "delay": 5, "jitter": 200, "mtu": 576},
    ]
    stream = channel("video", 1, members=["h2", "h3"], packet_size=100, rate="100kbit" if EMULATED else 0.2)
    lab = start_lab({"topology": {"links": links}, "channels": [stream], "bfd": 300 if EMULATED else 50})
    assert "Detect Multiplier: 14" not in lab("s3 ovs-appctl bfd/show")
    assert "Detect Multiplier: 14" in lab("s2 ovs-appctl bfd/show")
    lab.wait_for_packets("h2", count=300)
    report, drops = finish(lab)
    lossy, jittery = report["h2"], report["h3"]
    assert 0.18 < lossy["lost"] / (lossy["lost"] + lossy["received"]) < 0.42
    assert "cut_off" not in {event["kind"] for event in report["events"]}
    assert drops.keys() == {("s1", "s2", "loss"), ("s2", "s1", "loss")}
    assert drops["s1", "s2", "loss"]["packets"] >= lossy["lost"]
    assert (jittery["lost"], jittery["planned_delay_ms"]) == (0, 205.75)
    assert jittery["delay_ms"]["p99"] - jittery["routes"][0]["p10_ms"] > 15
    assert jittery["routes"][0]["p10_ms"] < 205 < jittery["delay_ms"]["p99"] + 10
