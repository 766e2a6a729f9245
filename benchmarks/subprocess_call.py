"""Calls a function in a new interpreter, so that no measurement inherits another's memory or namespaces."""

import ctypes
import os
import pickle
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

from qoscast.controller.model.errors import MachineError, QoscastError

P = ParamSpec("P")
T = TypeVar("T")
CHECKOUT = Path(__file__).resolve().parents[1]
_SET_PARENT_DEATH_SIGNAL = 1


def call_in_subprocess(work: Callable[P, T], /, *arguments: P.args, **keywords: P.kwargs) -> T:
    return cast(T, _call(partial(work, *arguments, **keywords), isolated=False))


def in_namespaces(work: Callable[..., T], *arguments: object) -> T:
    """Calls `work` as process 1 of new namespaces. Its first argument is their `Netns`, and every process
    that it starts ends with it."""
    return cast(T, _call(partial(_in_netns, work, arguments), isolated=True))


def end_with_parent() -> None:
    ctypes.CDLL(None).prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)


def _in_netns(work: Callable[..., T], arguments: tuple[object, ...]) -> T:
    from benchmarks.lab.netns import Netns

    return work(Netns(), *arguments)


def _call(job: Callable[[], object], isolated: bool) -> Any:
    with tempfile.TemporaryFile() as answer:
        process = subprocess.run(
            [sys.executable, "-m", __name__, str(answer.fileno())],
            input=pickle.dumps((job, isolated)),
            stdout=sys.stderr,
            pass_fds=[answer.fileno()],
            cwd=CHECKOUT,
        )
        if process.returncode:
            raise MachineError(f"a measuring process ended with status {process.returncode}")
        answer.seek(0)
        result = pickle.load(answer)
    if isinstance(result, QoscastError):
        raise result
    return result


def _serve(descriptor: int) -> int:
    end_with_parent()
    job, isolated = pickle.load(sys.stdin.buffer)

    def answer() -> int:
        try:
            result = job()
        except QoscastError as error:
            result = MachineError(str(error))
        with os.fdopen(descriptor, "wb") as file:
            pickle.dump(result, file)
        return 0

    if not isolated:
        return answer()
    from qoscast.mininet_topos.lab.namespaces import run_isolated

    return run_isolated(answer)


if __name__ == "__main__":
    try:
        sys.exit(_serve(int(sys.argv[1])))
    except KeyboardInterrupt:
        sys.exit(130)
