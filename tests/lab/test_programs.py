"""Users' programs on hosts: names, background output, the end of a run, the sudo user, and windows."""

import os
import pwd
import re
import socket
import subprocess
from pathlib import Path

import pytest

from qoscast.controller.model.errors import InputError
from qoscast.mininet_topos.lab.namespaces import network_of
from qoscast.mininet_topos.lab.x11 import XDisplay
from tests.lab.driver import LAB, PATIENCE, eventually

USER = pwd.getpwnam("nobody")
COOKIE = "00112233445566778899aabbccddeeff"
TOPOLOGY = {"links": [{"a": "s1", "b": "s2", "delay": 1}], "hosts": {"h1": "s1", "web-1": "s2"}}
SLOW_TO_END = """
trap 'sleep 0.3; echo whole > "$1.ended"; echo "$1 has ended"; exit' TERM
hostname > "$1.started"
while :; do sleep 1; done 2>/dev/null
"""


def write_cookie(file, display, cookie=COOKIE):
    """Files it as sshd does: under the machine's host name."""
    file.touch()
    subprocess.run(["xauth", "-f", file, "add", f"unix:{display}", ".", cookie], check=True)


@pytest.fixture(scope="module")
def x_server(tmp_path_factory):
    """Display 10 on TCP, in a network namespace that stands for the machine. Gives its process id."""
    cookies = tmp_path_factory.mktemp("x") / "cookies"
    write_cookie(cookies, 10)
    server = f"Xvfb :10 -auth {cookies} -listen tcp -nolisten unix -nolock -noreset -displayfd 1"
    command = ["unshare", "--net", "sh", "-c", f"ip link set lo up && exec {server}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"10\n"
            yield process.pid
        finally:
            process.terminate()


def machine_names():
    return socket.gethostname(), Path("/etc/hosts").read_bytes()


def test_programs_on_hosts(start_lab, x_server, tmp_path, monkeypatch):
    before, script = machine_names(), tmp_path / "slow.sh"
    script.write_text(SLOW_TO_END)
    shell = tmp_path / "bin" / "xterm"  # The real xterm, with the script typed into its shell.
    shell.parent.mkdir()
    shell.write_text(f'#!/bin/sh\nexec /usr/bin/xterm "$@" -ic "sh {script} window; read"\n')
    shell.chmod(0o755)
    write_cookie(tmp_path / "cookies", 10)
    monkeypatch.setenv("PATH", f"{shell.parent}:{os.environ['PATH']}")
    monkeypatch.setenv("SUDO_UID", str(USER.pw_uid))
    monkeypatch.setenv("DISPLAY", "localhost:10.0")
    monkeypatch.setenv("XAUTHORITY", str(tmp_path / "cookies"))
    who = "echo $(hostname) $(hostname -i) $(id -un) $(id -G) $HOME > /dev/stdout"
    events = [
        {"at": 0, "exec": {"host": "h1", "command": who}},
        {"at": 0, "exec": {"host": "web-1", "command": who, "as_user": True}},
    ]
    with network_of(x_server):
        other_service = socket.create_server(("127.0.0.1", 6011))
        lab = start_lab({"topology": TOPOLOGY, "events": events})

    story = [lab.greeting]
    eventually(lambda: "".join(story).count(" | ") == 2 or story.append(lab("")))
    assert "h1 | h1 10.0.0.1 fd00::1 root 0" in "".join(story)
    assert f"web-1 | web-1 10.0.0.2 fd00::2 nobody {USER.pw_gid} {USER.pw_dir}\n" in "".join(story)
    assert lab("web-1 hostname") == "web-1\n"
    assert "from web-1 (10.0.0.2)" in lab("h1 ping -c1 web-1")
    assert "fd00::1" in lab("h1 ping -6 -c1 h1")
    assert lab("h1 as_user id -un") == "nobody\n"

    # Far more than a terminal holds, and with the bytes that Mininet takes for its own marks.
    lab(r"h1 (head -c 1000000 /dev/urandom; printf '\177\001\377last\n'; touch written) &")
    eventually((lab.folder / "written").exists)
    assert re.search(r"bytes of earlier output are not shown.*last\nnext\n$", lab("h1 echo next"), re.DOTALL)
    assert lab(r"h1 printf 'a\177b\001c'; sleep 0.1; echo d") == "abcd\n"

    for node in "h1", "s1", "sh":
        assert "opened" in lab(f"{node} as_user /usr/bin/xterm -e /bin/true && echo opened")
    with other_service:
        assert "refused" in lab("h1 socat -u /dev/null TCP:127.0.0.1:6011")
    assert "refused" in lab("web-1 socat -u /dev/null TCP:10.0.0.1:6010")

    lab("h1 tcpdump -Z root --immediate-mode -i h1-eth0 -w h1.pcap icmp 2> tcpdump.log &")
    eventually(lambda: "listening" in lab("h1 cat tcpdump.log"))
    lab("h1 ping -c3 -i0.01 web-1")
    lab(f"h1 sh {script} background &")
    lab(f"s1 setsid sh {script} daemon &")
    lab(f"sh sh {script} no-node &")
    assert lab("xterm web-1") == ""
    kinds = "background", "daemon", "no-node", "window"
    eventually(lambda: all((lab.folder / f"{kind}.started").exists() for kind in kinds))
    output, _ = lab.process.communicate(b"exit\n", timeout=PATIENCE)

    assert lab.process.returncode == 0 and b"h1 | background has ended" in output and b"Killed" not in output
    assert [(lab.folder / f"{kind}.ended").read_text() for kind in kinds] == ["whole\n"] * 4
    assert (lab.folder / "window.started").read_text() == "web-1\n"
    captured = subprocess.run(["tcpdump", "-nr", "-"], input=(lab.folder / "h1.pcap").read_bytes(), stdout=-1)
    assert captured.returncode == 0 and captured.stdout.count(b"ICMP echo") == 6
    assert machine_names() == before


@pytest.mark.parametrize(
    ("number", "cookie", "reason"),
    [
        (10, None, r"refuses the lab \(.+\). There is no cookie .* in .*cookies"),
        (10, "ff" * 16, r"refuses the lab \(Invalid MIT-MAGIC-COOKIE-1 key\). Its cookie"),
        (11, COOKIE, "localhost:11.0 does not answer. Check that your own computer runs an X server"),
    ],
)
def test_a_display_that_cannot_be_opened_says_why(x_server, tmp_path, monkeypatch, number, cookie, reason):
    if cookie:
        write_cookie(tmp_path / "cookies", number, cookie)
    monkeypatch.setenv("DISPLAY", f"localhost:{number}.0")
    monkeypatch.setenv("XAUTHORITY", str(tmp_path / "cookies"))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("SUDO_UID", str(USER.pw_uid))
    display = XDisplay()
    display.share_cookie(tmp_path)
    with network_of(x_server), pytest.raises(InputError, match=reason):
        display.check()


def test_as_user_is_refused_at_once_without_a_user(write, monkeypatch):
    monkeypatch.setenv("SUDO_UID", "0")
    events = [{"at": 0, "exec": {"host": "h1", "command": "id", "as_user": True}}]
    command = [*LAB, write({"topology": TOPOLOGY, "events": events}, "s.json")]
    result = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert (result.returncode, result.stdout) == (2, "")
    assert "as_user needs the user who typed sudo, but root started this lab" in result.stderr
