"""Machines unlike this one."""

import shutil
import subprocess
import sys
from pathlib import Path

from qoscast.mininet_topos.lab import kernel_features
from qoscast.mininet_topos.lab.commands import python_module

CHECKOUT = Path(__file__).parents[1]


def test_sudos_python_without_our_packages_hands_over_to_the_checkouts(tmp_path):
    for name in (
        "mininet_topos/run.py",
        "mininet_topos/bootstrap.py",
        "controller/model/errors.py",
        "qoscast/__init__.py",
        "pyproject.toml",
        "constraints.txt",
    ):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(CHECKOUT / name, tmp_path / name)
    python = tmp_path / ".venv" / "bin" / "python"
    python.parent.mkdir(parents=True)
    python.write_text('#!/bin/sh\necho "$* $PIP_CONSTRAINT" >> "$0.calls"\n')
    python.chmod(0o755)
    as_root = "import os, runpy, sys; os.geteuid = lambda: 0; sys.argv = sys.argv[1:]; "
    as_root += "runpy.run_path(sys.argv[0], run_name='__main__')"
    for _ in range(2):
        command = [sys.executable, "-I", "-S", "-c", as_root, tmp_path / "mininet_topos/run.py", "--check"]
        subprocess.run(command, check=True, capture_output=True, timeout=60)
    calls = python.with_suffix(".calls").read_text()
    assert (calls.count("-m pip install"), calls.count("-m qoscast lab --check")) == (1, 2)
    assert (tmp_path / "constraints.txt").as_uri() in calls
    assert python_module("qoscast.apps.launcher")[0] == sys.executable


def test_without_netem_the_lab_picks_the_delay_line_and_says_so(monkeypatch):
    monkeypatch.setattr(kernel_features, "run", lambda command: "ovs-vswitchd (Open vSwitch) 3.1.0")
    monkeypatch.setattr(kernel_features.os.path, "exists", lambda path: True)
    for missing, words in ("nothing", "delay by Linux's network emulator"), ("netem", "delay by a program"):
        monkeypatch.setattr(kernel_features, "works", lambda command, missing=missing: missing not in command)
        assert words in kernel_features.probe_kernel(needs_levels=False).describe()
