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

TEST_PROGRAMS = {name: name for name in ("chromium", "ffmpeg", "socat", "tcpdump")}

# Lab tests that count lost packets run alone. These wait for conditions only, and can share the machine.
TOLERANT = [
    f"tests/lab/test_{name}.py"
    for name in ("hosts", "dashboard", "endings", "own_network", "network", "names", "reports")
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
    from controller.model.errors import MachineError
    from mininet_topos import bootstrap

    try:
        bootstrap.require_root(["python3", *sys.argv])
        with ThreadPoolExecutor() as pool:
            programs = pool.submit(bootstrap.ensure_programs, {**bootstrap.PROGRAMS, **TEST_PROGRAMS})
            tools = bootstrap.ensure_environment(checkout, "test").parent
            programs.result()
    except MachineError as error:
        bootstrap.say(f"error: {error}")
        return 2
    # Caches go elsewhere, so that root leaves nothing in the checkout.
    with tempfile.TemporaryDirectory() as caches:
        environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "1", "HYPOTHESIS_STORAGE_DIRECTORY": caches}

        def passes(tool, *arguments):
            bootstrap.say(f"== {tool} {' '.join(arguments[:1])}")
            return subprocess.run([tools / tool, *arguments], cwd=checkout, env=environment).returncode == 0

        if not (
            passes("ruff", "check", "--no-cache")
            and passes("ruff", "format", "--check", "--no-cache")
            and passes("lint-imports", "--no-cache")
        ):
            return 1
        first, *others = [sys.argv[1:]] if sys.argv[1:] else ROUNDS
        with ThreadPoolExecutor() as pool:
            typed = pool.submit(passes, "mypy", "--cache-dir", caches)
            results = [passes("pytest", *first), typed.result()]
        return 0 if all(results) and all(passes("pytest", *each) for each in others) else 1


if __name__ == "__main__":
    sys.exit(main())
