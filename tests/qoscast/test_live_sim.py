"""`qoscast sim --dashboard` and `--cli`, as a student would run them."""

import json
import os
import pwd
import re
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import expect

from qoscast.client.connection import Client
from qoscast.controller.model.errors import InputError
from qoscast.controller.model.units import MS, SECOND
from qoscast.mininet_topos.runner.clock import LONGEST_LAG, ClockState, PacedClock
from tests.browser import chromium, click_link, opened
from tests.lab.driver import PATIENCE, eventually
from tests.qoscast.web.description import check_against

CHECKOUT = Path(__file__).parents[2]
EXERCISE = CHECKOUT / "examples" / "exercise.yaml"

WITHOUT_LINUX = """
import os, signal, socket, sys
for name in "eventlet fcntl grp mininet os_ken pty pwd readline resource termios".split():
    sys.modules[name] = None
for module, names in (
    (os, "chown fchmod fork geteuid getuid killpg nice sched_getaffinity setpriority"),
    (signal, "SIGHUP SIGKILL"),
    (socket, "AF_UNIX SO_PEERCRED"),
):
    for name in names.split():
        delattr(module, name)

def forbid(event, arguments):
    if event == "subprocess.Popen" or (event == "open" and str(arguments[0]).startswith(("/proc", "/sys"))):
        if "prometheus_client" in sys._getframe(1).f_code.co_filename:  # It can do without.
            raise FileNotFoundError
        os.write(2, f"not portable: {event} {arguments}".encode())
        os._exit(9)

sys.addaudithook(forbid)
from qoscast.cli import main
main()
"""


@contextmanager
def running(command, **options):
    """Gives the process and its dashboard's address."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(
        [*map(str, command), "--dashboard-listen", "0"], text=True, **pipes, **options
    ) as process:
        try:
            lines = []
            while not (line := process.stdout.readline()).startswith("Dashboard: "):
                assert line, "".join(lines)
                lines.append(line)
            yield process, line.split()[1]
        finally:
            process.kill()


def as_ordinary_user():
    """Gives a Python, and the options that run it as `nobody` if the tests run as root."""
    if os.geteuid():
        return sys.executable, {}
    user = pwd.getpwnam("nobody")
    environment = {"PYTHONPATH": os.pathsep.join([str(CHECKOUT), *filter(None, sys.path)]), "LANG": "C.UTF-8"}
    options = {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": [], "env": environment}
    # Root's own Python may be in root's home. The system's can use the same libraries.
    for python in sys.executable, "/usr/bin/python{}.{}".format(*sys.version_info):
        try:
            subprocess.run([python, "-c", "import qoscast, click"], check=True, cwd="/", **options)
        except (OSError, subprocess.CalledProcessError):
            continue
        return python, options
    pytest.skip("the user nobody cannot read this clone, or run a Python of this version")


@pytest.mark.skipif(not chromium() and not os.environ.get("CI"), reason="chromium is not on PATH")
def test_an_ordinary_user_repairs_a_tree_by_clicks(qoscast):
    python, options = as_ordinary_user()
    with tempfile.TemporaryDirectory() as folder:
        os.chown(folder, options.get("user", -1), -1)
        command = [python, "-m", "qoscast", "sim", EXERCISE, "--report", "."]
        with running(command, cwd=folder, **options) as (process, address):
            with opened(address) as page:
                expect(page.locator("#simulated")).to_be_visible()
                page.locator("#channels").get_by_text("repair", exact=True).click()
                expect(page.locator("#map .link.on-tree")).to_have_count(3)
                expect(page.locator("#receivers [data-host=h3] .lost")).to_have_text("0")
                click_link(page, "link s2 - s3")
                expect(page.locator("#map .link.on-tree[aria-label='link s4 - s3']")).to_have_count(1)
                expect(page.locator("#receivers [data-host=h3] .lost")).to_have_text(
                    re.compile(r"^(9|10|11)$")
                )
                expect(page.locator("#receivers [data-host=h5] .lost")).to_have_text("0")
                expect(page.locator("#episodes .repair").first).to_contain_text("s2 - s3")
                page.select_option("#speed", "0.01")
                eventually(lambda: "Simulated, at 0.01" in qoscast("status", "--url", address).stdout)
            process.send_signal(signal.SIGINT)
            output, _ = process.communicate(timeout=PATIENCE)
            assert process.returncode == 0, output
        report = Path(folder, "report.json")
        assert report.stat().st_uid != 0
        assert [each["text"] for each in json.loads(report.read_text())["failures"]] == ["link s2 - s3 fails"]


def test_the_prompt_and_the_api_need_nothing_of_linux(tmp_path):
    command = [sys.executable, "-c", WITHOUT_LINUX, "sim", EXERCISE, "--cli", "--report", tmp_path]
    with running(command) as (process, address):
        client = Client(address)
        description = client.get("/openapi.json")

        def call(method, path, body=None, status=204):
            answer = client.call(method, path, body)
            check_against(description, method, path, body, status, answer)
            return answer

        def wait_for_packets(channel):
            def count():
                return (client.get("/members", channel=channel)[0]["measured"] or {}).get("received") or 0

            goal = count() + 5
            eventually(lambda: count() >= goal)

        assert call("GET", "/status", status=200)["mode"] == "sim"
        audio = {
            "name": "audio",
            "group": "239.1.1.9",
            "sources": ["h2"],
            "members": ["h6"],
            "delay_bound": 50,
        }
        for name in "gone", "audio":
            client.call("POST", "/channels", audio | {"name": name, "rate": 1})
            wait_for_packets(name)
            if name == "gone":
                call("DELETE", "/channels/gone")
        with pytest.raises(InputError, match="already the group of repair"):
            client.call("PATCH", "/channels/audio", {"group": "239.1.1.2"})
        client.call("PATCH", "/channels/audio", {"sources": ["h4"]})
        call("POST", "/lab/restart")
        wait_for_packets("audio")
        for speed in 0, 2, "nan", "fast":
            with pytest.raises(InputError, match="speed"):
                client.call("POST", "/lab/speed", {"speed": speed})
        call("POST", "/lab/speed", {"speed": 0.5})
        eventually(lambda: client.get("/trees", channel="hitless")[0]["second_links"])
        lines = "speed\nspeed 1\ntree hitless\nfail link s2 s3\nstats\npingall\nexit\n"
        output, _ = process.communicate(lines, timeout=PATIENCE)
    assert process.returncode == 0, output
    assert "runs 2 times slower" in output and "no command 'pingall'" in output
    assert re.search(r"hitless, second tree: cost 15.*\ns1  source\n.* s6  14 ms", output)
    assert "detour: h3 is repaired by ACSP, and had the stream on its detour for" in output
    assert re.search(r"repair: h3 is repaired by ACSP after \d+ ms", output)
    stats = output.partition("no command")[0]
    assert re.search(r"^repair +h3 .* 25\.0 +25\.0 +25\.0 +60\.0", stats, re.MULTILINE)
    assert "detour: h3, h5 are protected" in stats
    assert (tmp_path / "report.html").exists()


def test_the_clock_slows_down_and_says_when_the_machine_is_behind():
    real = simulated = 0
    clock = PacedClock(lambda: real)

    def run(seconds, most_per_tick):
        nonlocal real, simulated
        start = simulated
        clock.due(simulated)
        for _ in range(100 * seconds):
            real += 10 * MS
            simulated = min(clock.due(simulated), simulated + most_per_tick)
        return simulated - start

    assert (run(4, SECOND), clock.state()) == (4 * SECOND, ClockState(1, None))
    assert (run(6, 4 * MS), clock.state()) == (2400 * MS, ClockState(1, 0.4))
    assert SECOND * 4 < run(4, SECOND) <= 4 * SECOND + LONGEST_LAG  # It does not rush to make up for that.
    assert clock.state().reached_speed is None
    clock.set_speed(0.1)
    assert (run(4, 4 * MS), clock.state()) == (400 * MS, ClockState(0.1, None))
