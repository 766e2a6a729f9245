#!/usr/bin/env python3
"""sudo python3 tests/run.py [pytest options]

Sets up what is missing, then runs ruff, mypy, import-linter and every test.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path


def main():
    checkout = Path(__file__).resolve().parents[1]
    sys.dont_write_bytecode = True
    sys.path[0] = str(checkout)
    from controller.model.errors import MachineError
    from mininet_topos import bootstrap

    try:
        bootstrap.require_root(["python3", *sys.argv])
        tools = bootstrap.ensure_environment(checkout, "test").parent
        bootstrap.ensure_programs(bootstrap.PROGRAMS)
    except MachineError as error:
        bootstrap.say(f"error: {error}")
        return 2
    # Caches go elsewhere, so that root leaves nothing in the checkout.
    with tempfile.TemporaryDirectory() as caches:
        environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "1", "HYPOTHESIS_STORAGE_DIRECTORY": caches}
        for tool, *arguments in (
            ["ruff", "check", "--no-cache"],
            ["ruff", "format", "--check", "--no-cache"],
            ["mypy", "--cache-dir", caches],
            ["lint-imports", "--no-cache"],
            ["pytest", *sys.argv[1:]],
        ):
            bootstrap.say(f"== {tool} {' '.join(arguments[:1])}")
            if subprocess.run([tools / tool, *arguments], cwd=checkout, env=environment).returncode:
                return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
