"""Where the runs go: this machine's cores, or a Dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.util import find_spec
from multiprocessing.connection import Connection

from qoscast.controller.model.errors import InputError, MachineError

CONNECT_SECONDS = 10
RESUME = "the same command goes on from the runs that finished"


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def local_processes(workers: int) -> Iterator[Executor]:
    """Workers end the moment that this block or this process does, even in the middle of a long run."""
    context = multiprocessing.get_context("spawn")
    read_end, write_end = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(workers, context, initializer=_exit_with_parent, initargs=(read_end,))
    try:
        yield pool
        pool.shutdown()
    except BrokenExecutor:
        raise MachineError(f"a worker died, perhaps for lack of memory; {RESUME}") from None
    finally:
        write_end.close()
        pool.shutdown()
        read_end.close()


def _exit_with_parent(read_end: Connection) -> None:
    def wait_and_exit() -> None:
        with suppress(EOFError, OSError):
            read_end.recv()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait_and_exit, daemon=True).start()


@contextmanager
def dask_cluster(address: str) -> Iterator[Executor]:
    try:
        distributed = import_module("distributed")
    except ImportError:
        raise MachineError("--dask needs Dask; install it with pip install 'qoscast[dask]'") from None
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--dask: cannot reach a scheduler at {address!r}: {error}") from None
    with client:
        workers = client.run(find_spec, "qoscast")
        if None in workers.values():
            raise MachineError("a worker of the cluster lacks qoscast; install it there")
        if not workers:
            print("The cluster has no workers yet; the runs wait for one.", file=sys.stderr)
        try:
            yield client.get_executor(pure=False)
        except (CancelledError, distributed.KilledWorker) as error:
            raise MachineError(f"the cluster lost a run: {error}; {RESUME}") from None
