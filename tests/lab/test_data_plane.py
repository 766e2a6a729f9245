"""Delay, priority and levels at a pace that an emulated machine can keep: see tests/in_debian_kernel.sh."""

import os

HOSTS = {"h1": "s1", "h2": "s1", "h3": "s2", "h4": "s3"}
LINKS = [{"a": "s1", "b": "s2", "delay": 50, "bandwidth": "300kbit"}, {"a": "s1", "b": "s3", "delay": 250}]
CHANNEL = {"name": "video", "group": "239.1.1.1", "sources": ["h1"], "packet_size": 200, "delay_bound": 400}


def start(start_lab, **keys):
    channels = [CHANNEL | {"rate": "100kbit", "send_rate": "50kbit"} | keys]
    return start_lab({"topology": {"links": LINKS, "hosts": HOSTS}, "channels": channels})


def test_delay_and_priority(start_lab):
    lab = start(start_lab, members=["h3"])
    lab.wait_for_packets("h3", count=10)
    lab("flood h2 h3 900kbit 600s")
    lab.wait_for_packets("h3", count=100)
    report = lab.finish()
    assert report["h3"]["lost"] == 0 and 50 <= report["h3"]["routes"][0]["p10_ms"] < 120
    assert report["floods"][0]["lost"] > report["floods"][0]["sent"] / 4
    if os.environ.get("QOSCAST_EXPECT_KERNEL"):
        assert (report["run"]["datapath"], report["run"]["delay_method"]) == ("kernel", "netem")


def test_levels(start_lab):
    lab = start(start_lab, members=["h3", "h4"], variation_bound=80)
    lab.wait_for_packets("h3", "h4", count=40)
    report = lab.finish()
    near, far = (report[host]["routes"][0]["p10_ms"] for host in ("h3", "h4"))
    assert near >= 200 and abs(far - near) <= 80
