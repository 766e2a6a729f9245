import os
import re
import signal
import subprocess
import time

from tests.lab.driver import PATIENCE, SOCKETS, eventually

USER = 54321
SCENARIO = {
    "topology": {
        "links": [{"a": a, "b": b, "delay": 2} for a, b in [("s1", "s2"), ("s2", "s3"), ("s1", "s3")]]
    },
    "channels": [
        {"name": "video", "group": "239.1.1.1", "sources": ["h1"], "members": ["h2"], "delay_bound": 20}
        | {"optimize": False}
    ],
}


def test_trees_captures_and_overload_reach_the_reports(start_lab, monkeypatch):
    monkeypatch.setenv("SUDO_UID", str(USER))
    began = time.monotonic()
    lab = start_lab(SCENARIO, "--capture", "s2", "s1", "--capture", "h2", "s2")
    lab.wait_for_packets("h2", count=5)
    eventually(lambda: "1 links" in lab("tree"))  # Each reading is also a picture for the report.
    lab.expect("fail link s1 s2", "is repaired")
    eventually(lambda: "2 links" in lab("tree"))
    flapped = time.time()
    lab("restore link s1 s2")
    for host, role in ("h3", "listen"), ("h1", "talk"):
        lab(f"{host} {SOCKETS} {role} {role} 239.9.0.7 &")
        eventually((lab.folder / role).exists)
    eventually(lambda: re.search(r"^video: .*^10.0.0.1@239.9.0.7: .*\[h3\]", lab("tree"), re.S | re.M))
    assert "video" not in lab("tree 10.0.0.1@239.9.0.7")
    # The sender gets no processor for a good part of the run, however long that has taken.
    sender = lab.pid_of("qoscast.mininet_topos.lab.sender")
    os.kill(sender, signal.SIGSTOP)
    time.sleep(max(1, (time.monotonic() - began) / 4))
    os.kill(sender, signal.SIGCONT)
    lab.wait_for_packets("h2", count=5)
    report = lab.finish()

    page, load = (lab.folder / "report.html").read_text(), report["load"]
    assert load["overloaded"] and load["signs"][0].startswith("the senders ran")
    assert load["senders"]["worst_ms"] > 900 and "The emulation was overloaded" in page
    if report["run"]["delay_method"] == "delay line":
        assert load["delay_line"]["packets"] >= report["h2"]["received"]
    trees = re.findall(r"after, at [\d.]+ s: 1 served, (\d) links", page)
    assert trees[0] == "1" and "2" in trees

    def frames(name, *condition):
        command = ["tcpdump", "-qttnr", "-", *condition]
        with (lab.folder / name).open("rb") as file:
            text = subprocess.check_output(command, stdin=file, text=True, timeout=PATIENCE)
        return [float(each) for each in re.findall(r"^\d+\.\d+", text, re.MULTILINE)]

    assert frames("s2-s1.pcap", "vlan and udp and dst 239.1.1.1")[0] < flapped < frames("s2-s1.pcap")[-1]
    assert frames("h2-s2.pcap", "igmp and src 10.0.0.2")
    assert len(frames("h2-s2.pcap", "udp and dst 239.1.1.1")) >= report["h2"]["received"]
    assert [len(frames(each["file"])) for each in report["captures"]] == [
        e["packets"] for e in report["captures"]
    ]
    written = [each for each in lab.folder.iterdir() if each.name not in ("scenario.json", "listen", "talk")]
    assert [each.stat().st_uid for each in written] == [USER] * 4
