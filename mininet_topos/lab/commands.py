"""Runs the system's tools: as argument lists, with a time limit, and with every failure an error."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any

from qoscast.controller.model.errors import MachineError
from qoscast.mininet_topos.lab.priority import set_nice

PATIENCE_SECONDS = 120


def inside(pid: int | None, command: list[str]) -> list[str]:
    """Wraps a command so that it runs in the namespaces of the Mininet node with that process id."""
    return command if pid is None else ["mnexec", "-a", str(pid), *command]


def run(command: list[str], pid: int | None = None, lines: Iterable[str] = (), **options: Any) -> str:
    try:
        result = subprocess.run(
            inside(pid, command),
            input="".join(f"{line}\n" for line in lines),
            capture_output=True,
            text=True,
            timeout=PATIENCE_SECONDS,
            start_new_session=True,
            **options,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise MachineError(f"`{command[0]}` failed: {error}") from None
    if result.returncode:
        raise MachineError(f"`{' '.join(command[:6])}` failed: {result.stderr.strip() or result.returncode}")
    return str(result.stdout)


def works(command: list[str]) -> bool:
    try:
        run(command)
    except MachineError:
        return False
    return True


def spawn(
    command: list[str], pid: int | None = None, nice: int = 0, **options: Any
) -> "subprocess.Popen[bytes]":
    """Starts a process in a session of its own, so that Ctrl-C at the prompt does not end it."""
    options.setdefault("stdin", subprocess.DEVNULL)
    process = subprocess.Popen(inside(pid, command), start_new_session=True, **options)
    if nice:
        set_nice(process.pid, nice)
    return process


def python_module(name: str, *arguments: object) -> list[str]:
    """Returns the command that runs a module. With -P, a file in the user's current folder is not imported in
    place of a library."""
    return [sys.executable, "-P", "-m", name, *map(str, arguments)]


def wait_for(
    condition: Callable[[], object], what: Callable[[], str], seconds: float = PATIENCE_SECONDS
) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise MachineError(f"gave up after {seconds:.0f} s of waiting for {what()}")
        time.sleep(0.02)
