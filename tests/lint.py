#!/usr/bin/env python3
""".venv/bin/python tests/lint.py

Runs ruff, import-linter and mypy. The last two follow imports by folder, so they get a copy of the source
that is laid out as the wheel is: `controller/x.py` is `qoscast/controller/x.py` in their messages.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
SUBPACKAGES = "apps", "controller", "mininet_topos"


def passes(folder, tool, *arguments):
    print(f"== {tool} {' '.join(arguments[:1])}", file=sys.stderr, flush=True)
    return subprocess.run([Path(sys.executable).with_name(tool), *arguments], cwd=folder).returncode == 0


def main():
    with tempfile.TemporaryDirectory() as folder:
        copy, no_bytecode = Path(folder), shutil.ignore_patterns("__pycache__")
        shutil.copy(CHECKOUT / "pyproject.toml", copy)
        for name in "benchmarks", "qoscast":
            shutil.copytree(CHECKOUT / name, copy / name, ignore=no_bytecode)
        for name in SUBPACKAGES:
            shutil.copytree(CHECKOUT / name, copy / "qoscast" / name, ignore=no_bytecode)
        results = [
            passes(CHECKOUT, "ruff", "check", "--no-cache"),
            passes(CHECKOUT, "ruff", "format", "--check", "--no-cache"),
            passes(copy, "lint-imports", "--no-cache", "--no-logo"),
            passes(copy, "mypy"),
        ]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
