import ast
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from qoscast.controller.model.errors import MachineError
from qoscast.mininet_topos import bootstrap

CHECKOUT = Path(__file__).parents[2]
EARLY_FILES = [
    "mininet_topos/run.py",
    "mininet_topos/bootstrap.py",
    "controller/model/errors.py",
    "qoscast/__init__.py",
]


@pytest.mark.parametrize("name", EARLY_FILES)
def test_an_old_python_can_read_what_runs_first(name):
    assert ast.parse((CHECKOUT / name).read_text(), feature_version=(3, 8)).body


def test_without_root_or_packages_one_line_gives_the_command():
    script = "import os, runpy, sys; os.geteuid = lambda: 1000; sys.argv = sys.argv[1:]; "
    script += "runpy.run_path(sys.argv[0], run_name='__main__')"
    command = [sys.executable, "-S", "-c", script, "mininet_topos/run.py", "my file.yaml"]
    result = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True, timeout=60)
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert (
        "`sudo python3 mininet_topos/run.py 'my file.yaml'`" in result.stderr
        and "qoscast sim" in result.stderr
    )


def test_a_python_too_old_to_read_the_set_up_code_is_told_what_to_do():
    script = "import runpy, sys; sys.version_info = 3, 6, 8; runpy.run_path(sys.argv[1], run_name='__main__')"
    command = [sys.executable, "-S", "-c", f"import os, pathlib; os.geteuid = lambda: 1000; {script}"]
    result = subprocess.run(
        [*command, "mininet_topos/run.py"], cwd=CHECKOUT, capture_output=True, text=True, timeout=60
    )
    assert result.returncode == 2 and "needs Python 3.11 to 3.14; install one" in result.stderr


def test_without_apt_it_names_what_is_missing(monkeypatch):
    monkeypatch.setenv("PATH", os.environ["PATH"])
    monkeypatch.setattr(bootstrap.shutil, "which", lambda name: None if name in ("tc", "apt-get") else name)
    with pytest.raises(MachineError, match=r"missing: tc\. Install what Debian calls iproute2"):
        bootstrap.ensure_programs(bootstrap.PROGRAMS)


def test_packages_are_announced_and_installed_once(monkeypatch, tmp_path, capsys):
    apt = tmp_path / "apt-get"
    apt.write_text(
        f'#!/bin/sh\necho "$@" >> {tmp_path}/calls\ncase "$*" in *install*) cp $0 {tmp_path}/tool;; esac\n'
    )
    apt.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    for _ in range(2):
        bootstrap.ensure_programs({"tool": "its-package"})
    assert (tmp_path / "calls").read_text().count("install --no-install-recommends its-package") == 1
    assert capsys.readouterr().err == "Installing Debian packages, once: its-package, libjemalloc2\n"


def test_a_release_candidate_is_refused_with_what_to_do(monkeypatch, tmp_path):
    """As on Ubuntu 22.04, which has Python 3.10 and offers a release candidate of 3.11."""
    programs = {
        "python3": 'case "$2" in *exit*) exit 1;; *) echo 3.10.12;; esac',
        "apt-get": f'echo "$@" >> {tmp_path}/calls',
        "apt-cache": 'case "$2" in *3.11*) echo "  Candidate: 3.11.0~rc1-1~22.04";; esac',
    }
    for name, script in programs.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python3"))
    for name in "pyproject.toml", bootstrap.LOCK_FILE:
        (tmp_path / name).touch()
    with pytest.raises(
        MachineError, match=r"offers only 3.10.12, 3.11.0rc1\. On Ubuntu 22.04: `sudo add-apt"
    ):
        bootstrap.ensure_environment(tmp_path)
    assert "install" not in (tmp_path / "calls").read_text()


def test_the_lock_file_pins_every_dependency_to_a_version_that_fits():
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())
    lines = (CHECKOUT / bootstrap.LOCK_FILE).read_text().splitlines()
    pins = [Requirement(line) for line in lines if not line.startswith("#")]
    versions = {
        pin.name: str(pin.specifier).removeprefix("==")
        for pin in pins
        if not pin.marker or pin.marker.evaluate()
    }
    wanted = project["project"]["dependencies"] + project["project"]["optional-dependencies"]["test"]
    for requirement in map(Requirement, wanted + project["build-system"]["requires"]):
        assert requirement.specifier.contains(versions[requirement.name.lower()], prereleases=True)
