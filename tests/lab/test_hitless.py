"""Two trees and the hosts' filters, under programs that know nothing of either."""

import re
import sys

import pytest

from qoscast.client.connection import Client
from qoscast.controller.model.errors import InputError
from tests.lab.driver import SOCKETS, eventually

QOSCAST = f"{sys.executable} -m qoscast"
GROUPS = {"four": "239.1.1.4", "six": "ff05::6"}
LINKS = [("s1", "s2", 1), ("s2", "s4", 1), ("s1", "s3", 2), ("s3", "s4", 2)]
COMMON = {"sources": ["h1"], "delay_bound": "400ms", "optimize": False}
SCENARIO = {
    "topology": {"links": [{"a": a, "b": b, "delay": 2 * cost, "cost": cost} for a, b, cost in LINKS]},
    "channels": [
        COMMON | {"name": "video", "group": "239.1.1.1", "members": ["h4"], "rate": "2Mbit"},
        *(COMMON | {"name": n, "group": g, "rate": "10Mbit", "traffic": False} for n, g in GROUPS.items()),
    ],
}


def test_each_packet_arrives_once_through_changes_and_a_failure(start_lab):
    lab = start_lab(SCENARIO, "--dashboard-listen", "0")
    client = Client(re.search(r"Dashboard: (\S+)", lab.greeting)[1])

    def heard(host, name):
        """The first word of each datagram that the program on that host has got."""
        file = lab.folder / f"{host}-{name}"
        return [line.split()[1] for line in file.read_text().splitlines()] if file.exists() else []

    def send_and_expect(copies=1):
        """Each time it is a new program, which sends the same datagrams in three fragments each."""
        before = {(host, name): len(heard(host, name)) for host in ("h1", "h4") for name in GROUPS}
        lab("h1 " + "; ".join(f"{SOCKETS} talk sending {group} 20 4000" for group in GROUPS.values()))
        lab.wait_for_packets("h4", count=20)  # By then a second copy would have come.
        for (host, name), count in before.items():
            expected = sorted([*map(str, range(20))] * (copies if host == "h4" else 1))
            eventually(lambda: len(heard(host, name)) >= count + len(expected))  # noqa: B023
            assert sorted(heard(host, name)[count:]) == expected

    def all_are_hitless():
        levels = [each["protection"] for each in client.get("/members") if each["host"] == "h4"]
        return levels == ["hitless"] * 3

    # An IGMPv2 or MLDv1 report goes to the group's own address.
    lab("h1 sysctl -w net.ipv4.conf.all.force_igmp_version=2 net.ipv6.conf.all.force_mld_version=1")
    lab.wait_for_packets("h4", count=20)
    for name in "video", *GROUPS:
        client.call("PATCH", f"/channels/{name}", {"protect": "hitless"})
    for host in "h1", "h4":
        for name, group in GROUPS.items():
            lab(f"{host} {SOCKETS} listen {host}-{name} {group} &")
    eventually(all_are_hitless)
    send_and_expect()

    # The command for users' own hosts replaces the lab's rules, while the stream flows.
    assert "It numbers the packets" in lab(
        f"h1 {QOSCAST} hitless h1-eth0 239.1.1.1 {' '.join(GROUPS.values())}"
    )
    assert "ALLMULTI" in lab("h1 ip link show h1-eth0")
    lab("drop link s2 s4")
    send_and_expect()
    lab("restore all")
    eventually(all_are_hitless)

    for change in {"rate": "500kbit"}, {"rate": "3Mbit", "delay_bound": "300ms"}, {"protocol": "spt"}:
        client.call("PATCH", "/channels/video", {"protect": "hitless"} | change)
        lab.wait_for_packets("h4", count=20)
    settings = client.get("/channels/video")["settings"]
    with pytest.raises(InputError, match="h4 would lose it"):
        client.call("PATCH", "/channels/video", {"delay_bound": "1ms", "rate": "1Mbit"})
    assert client.get("/channels/video")["settings"] == settings
    client.call("PATCH", "/channels/video", {"protect": False})
    eventually(lambda: not any("video (" in line for line in lab("reservations").splitlines()))

    assert "is removed" in lab(f"h1 {QOSCAST} hitless h1-eth0 --undo")
    assert "ALLMULTI" not in lab("h1 ip link show h1-eth0")
    send_and_expect(copies=2)

    report = lab.finish()
    (video,) = (each for each in report["receivers"] if each["channel"] == "video")
    assert (video["lost"], video["duplicates"], video["receiving_at_end"]) == (0, 0, True)
    assert [each["kind"] for each in report["events"]].count("join") == 1
