"""`emulate`, with PIM-SSM and a protocol file on real switches."""

import os
import signal
import threading
import time

import psutil
import pytest

import qoscast

# From s1 to s3, the way over s2 is the quick one. From s3 to s1, it is the direct link.
LINKS = [
    {"a": "s1", "b": "s3", "delay": 20, "back": {"delay": 1}},
    {"a": "s1", "b": "s2", "delay": 2},
    {"a": "s2", "b": "s3", "delay": 2},
]
CHANNEL = {"sources": ["h1"], "members": ["h3"], "delay_bound": 200, "rate": "400kbit", "protect": False}


def test_emulate_reports_and_leaves_nothing(examples, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    own = {"protocol": examples / "cheapest_bid.py", "parameters": {"extra_wait_ms": 20}}
    channels = [
        CHANNEL | {"name": "pim", "group": "239.1.1.1", "protocol": "pim-ssm"},
        CHANNEL | {"name": "own", "group": "239.1.1.2"} | own,
    ]
    events = [{"at": 1, "fail_link": ["s1", "s3"]}]
    before = psutil.Process().children(recursive=True), os.readlink("/proc/thread-self/ns/net")
    report = qoscast.emulate(
        {"topology": {"links": LINKS}, "duration": 2, "channels": channels, "events": events}
    )
    pim, by_file = report["receivers"]
    assert [route["path"] for route in pim["routes"]] == [["s1", "s3"], ["s1", "s2", "s3"]]
    assert pim["routes"][0]["p10_ms"] >= 20 > pim["routes"][1]["p10_ms"]
    assert pim["receiving_at_end"] and by_file["receiving_at_end"] and report["openflow_errors"] == 0
    assert before == (psutil.Process().children(recursive=True), os.readlink("/proc/thread-self/ns/net"))
    assert capfd.readouterr() == ("", "") and os.listdir() == []


def test_an_interrupt_ends_the_lab_before_it_reaches_the_caller(tmp_path):
    started, seen, earlier = tmp_path / "started", [], set(psutil.Process().children(recursive=True))

    def interrupt_once_it_runs():
        deadline = time.monotonic() + 60
        while not started.exists() and time.monotonic() < deadline:
            time.sleep(0.05)
        seen.extend(set(psutil.Process().children(recursive=True)) - earlier)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)

    usual = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    events = [{"at": 0, "exec": {"host": "h1", "command": f"touch {started}; sleep 100"}}]
    threading.Thread(target=interrupt_once_it_runs, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        qoscast.emulate({"topology": {"links": LINKS[:1]}, "duration": 100, "events": events})
    signal.signal(signal.SIGUSR1, usual)
    assert started.exists() and len(seen) > 3 and not any(each.is_running() for each in seen)
