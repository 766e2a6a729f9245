"""Checks users' app files before anything starts.

The files are loaded in a process of their own, so that neither they nor eventlet get into the lab's process.
"""

import subprocess
import sys
from collections.abc import Iterable
from contextlib import redirect_stdout
from pathlib import Path

from qoscast.apps.hub_choice import choose_hub
from qoscast.apps.user_apps.loader import load_app_classes
from qoscast.controller.model.errors import InputError

LOAD_SECONDS = 30


def checked_app_files(files: Iterable[Path]) -> tuple[str, ...]:
    """Returns the files' absolute paths, each once. Raises InputError if one cannot be loaded."""
    paths = tuple(dict.fromkeys(str(file.absolute()) for file in files))
    if not paths:
        return ()
    command, names = [sys.executable, "-P", "-m", __name__, *paths], ", ".join(paths)
    try:
        result = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=LOAD_SECONDS)
    except subprocess.TimeoutExpired:
        raise InputError(f"--app: {names}: still loading after {LOAD_SECONDS} s") from None
    if result.returncode:
        ended = f"--app: {names}: loading ended with status {result.returncode}"
        raise InputError(result.stdout.decode(errors="replace").strip() or ended)
    return paths


def main(*paths: str) -> int:
    choose_hub()
    try:
        with redirect_stdout(sys.stderr):
            for path in paths:
                load_app_classes(Path(path))
    except InputError as error:
        print(error)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
