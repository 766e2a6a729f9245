"""However a lab ends, nothing is left; and labs do not notice each other."""

import json
import os
import signal
import subprocess
from pathlib import Path

import pytest

from tests.lab.driver import LAB, PATIENCE, eventually, processes_of

CHANNEL = {"name": "video", "group": "239.1.1.1", "sources": ["h1"], "members": ["h3"], "delay_bound": 50}
SCENARIO = {"topology": "waxman:nodes=4", "channels": [CHANNEL], "duration": 600}


def machine_state():
    files = [sorted(os.listdir(folder)) for folder in ("/sys/class/net", "/run/lock", "/dev/shm")]
    settings = "/proc/self/mounts", "/proc/sys/net/core/rmem_max", "/proc/sys/kernel/pty/max"
    return files, [Path(setting).read_text() for setting in settings]


@pytest.mark.parametrize("ending", ["SIGINT", "SIGTERM", "SIGKILL", "controller"])
def test_nothing_is_left(write, tmp_path, ending):
    before = machine_state()
    stubborn = {"at": 0.5, "exec": {"host": "h2", "command": "trap '' TERM; echo running; setsid sleep 600"}}
    saves = f"trap 'touch {tmp_path}/saved' TERM; sleep 600 & : > {tmp_path}/started; wait"
    events = [{"at": 0, "exec": {"host": "h1", "command": saves}}, stubborn]
    command = [*LAB, write(SCENARIO | {"events": events}, "s.json"), "--report", tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        try:
            assert any("h2 | running" in line for line in process.stdout)
            eventually((tmp_path / "started").exists)
            alive = processes_of(process)
            assert len(alive()) > 16
            if ending == "controller":
                (pid,) = (p for p in alive() if "apps.launcher" in Path(f"/proc/{p}/cmdline").read_text())
                os.kill(pid, signal.SIGKILL)
            else:
                process.send_signal(getattr(signal, ending))
            output, _ = process.communicate(timeout=PATIENCE)
        finally:
            process.kill()
    eventually(lambda: not alive())
    assert machine_state() == before
    assert "Traceback" not in output
    assert (tmp_path / "saved").exists() == (ending != "SIGKILL")
    assert process.returncode == {"SIGKILL": -9, "controller": 2}.get(ending, 130)
    if process.returncode == 130:
        assert "Killed, 3 s after SIGTERM: " in output
        report = json.loads((tmp_path / "report.json").read_text())
        assert report["run"]["interrupted"] and report["receivers"][0]["received"] > 0


def test_two_labs_at_once(start_lab):
    first, second = start_lab(SCENARIO), start_lab(SCENARIO)
    first("fail switch s3")
    second.wait_for_packets("h3")
    assert first.finish()["refused"][0]["reason"] == "its switch s3 is down"
    second.wait_for_packets("h3")
    assert second.finish()["h3"]["lost"] == 0


def test_check_says_what_the_machine_supports():
    said = subprocess.check_output([*LAB, "--check"], text=True, timeout=PATIENCE)
    assert "can run the lab" in said and "datapath" in said and "delay by" in said


def test_a_terminal_that_vanishes_ends_the_lab(write, tmp_path):
    keyboard, terminal = os.openpty()
    command = [*LAB, write(SCENARIO, "s.json"), "--cli", "--report", tmp_path]
    with subprocess.Popen(
        command, stdin=terminal, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as process:
        try:
            assert any(b"Besides" in line for line in process.stdout)
            os.write(keyboard, b"h1 ping h2\n")
            assert any(b"bytes from" in line for line in process.stdout)
            os.close(keyboard)
            process.communicate(timeout=PATIENCE)
        finally:
            process.kill()
            os.close(terminal)
    assert process.returncode == 130 and (tmp_path / "report.json").exists()
