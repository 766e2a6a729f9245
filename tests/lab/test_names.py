"""Any name works as a switch's name."""

import shlex
import socket
from contextlib import suppress
from itertools import pairwise

import pytest

from tests.lab.driver import eventually

LONG = "Ünïversität " * 16
# One path through all of them, so that the stream crosses every switch.
NAMES = [
    "h1",
    "lo",
    "default",
    "link",
    "-1",
    "東京",
    '../a\'b "c" # $(id);',
    "a b",
    "a_b",
    LONG + "one",
    LONG + "two",
    "48",
]


@pytest.fixture
def port_6653_taken():
    """The lab must not care."""
    with socket.socket() as listener:
        with suppress(OSError):  # Then somebody else has it.
            listener.bind(("127.0.0.1", 6653))
            listener.listen()
        yield


def test_any_name_works(start_lab, port_6653_taken):
    links = [{"a": a, "b": b, "delay": 1} for a, b in pairwise(NAMES)]
    channel = {"name": "video", "group": "239.1.1.1", "sources": "h1", "members": "h2", "delay_bound": 500}
    topology = {"links": links, "hosts": {"h1": NAMES[0], "h2": NAMES[-1]}}
    lab = start_lab({"topology": topology, "channels": [channel | {"rate": "400kbit", "protect": False}]})
    lab.wait_for_packets("h2", count=5)

    listed = " ".join(lab("names").split())
    for line in "h1_ is h1", "a_b_ is a b", "_1 is -1":
        assert line in listed
    for name, alias in (NAMES[6], "___a_b"), ("a b", "a_b_"), ("a_b", "a_b"), ("lo", "lo"), ("48", "48"):
        assert f"{alias}-eth1" in lab(f"{shlex.quote(name)} ip -o link")
    assert "link-eth1" in lab("'link' ip -o link")
    for alias in "48", "link", "default":
        assert "239.1.1.1" in lab(f"sh ovs-ofctl dump-flows {alias}")

    failures = [NAMES[3:5], NAMES[5:7], NAMES[9:11]]
    for ends in failures:
        assert "error" not in lab(shlex.join(["fail", "link", *ends]))
    assert "error" not in lab("link h1 lo down") + lab("fail switch 'a b'") + lab("restore all")
    eventually(lambda: "[h2]" in lab("tree"))
    lab.wait_for_packets("h2", count=5)

    report = lab.finish()
    failed = [
        event.get("link") or event["switch"] for event in report["events"] if event["kind"].startswith("fail")
    ]
    assert failed == [*failures, NAMES[:2], "a b"]
    assert report["h2"]["routes"][-1]["path"] == NAMES
