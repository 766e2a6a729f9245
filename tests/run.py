#!/usr/bin/env python3
"""sudo python3 tests/run.py [pytest options]

Sets up what is missing, then runs ruff, mypy, import-linter and every test.
"""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

TEST_PROGRAMS = {
    name: name.lower() for name in ("chromium", "ffmpeg", "socat", "tcpdump", "xauth", "xterm", "Xvfb")
}

# Lab tests that count lost packets run alone. These wait for conditions only, and can share the machine.
TOLERANT = [
    f"tests/lab/test_{name}.py"
    for name in (
        *("hosts", "dashboard", "endings", "own_network", "network", "programs", "from_python", "mn_custom"),
        *("flooding", "refused_rules", "names", "reports", "priority_tags"),
    )
]
ROUNDS = [
    ["--ignore=tests/lab", "-n", "auto"],
    [*TOLERANT, "-n", "2", "--dist=loadfile"],
    ["tests/lab", *(f"--ignore={file}" for file in TOLERANT)],
]


def main():
    checkout = Path(__file__).resolve().parents[1]
    sys.dont_write_bytecode = True
    sys.path[0] = str(checkout)
    from qoscast.controller.model.errors import MachineError
    from qoscast.mininet_topos import bootstrap

    try:
        bootstrap.require_root(["python3", *sys.argv])
        with ThreadPoolExecutor() as pool:
            programs = pool.submit(bootstrap.ensure_programs, {**bootstrap.PROGRAMS, **TEST_PROGRAMS})
            python = bootstrap.ensure_environment(checkout, "test")
            programs.result()
    except MachineError as error:
        bootstrap.say(f"error: {error}")
        return 2
    # Caches go elsewhere, so that root leaves nothing in the checkout.
    with tempfile.TemporaryDirectory() as caches:
        environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "1", "HYPOTHESIS_STORAGE_DIRECTORY": caches}

        def passes(*arguments):
            bootstrap.say(f"== {' '.join(arguments[:3])}")
            return subprocess.run([python, *arguments], cwd=checkout, env=environment).returncode == 0

        first, *others = [sys.argv[1:]] if sys.argv[1:] else ROUNDS
        with ThreadPoolExecutor() as pool:
            linted = pool.submit(passes, "tests/lint.py")
            results = [passes("-m", "pytest", *first), linted.result()]
        return 0 if all(results) and all(passes("-m", "pytest", *each) for each in others) else 1


if __name__ == "__main__":
    sys.exit(main())
