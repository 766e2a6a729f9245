"""Runs as jobs for a `concurrent.futures` executor. A job's result depends on nothing but the job."""

import hashlib
import json
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from itertools import islice
from pathlib import Path

from qoscast import controller
from qoscast.controller.model.errors import MachineError
from qoscast.experiments import trials
from qoscast.experiments.checkpoint import Record
from qoscast.experiments.experiment import Experiment, Mode
from qoscast.experiments.trials import Row
from qoscast.mininet_topos import topologies

MEASURING_CODE = (controller, "**/*.py"), (topologies, "waxman.py"), (trials, "*.py")
JOBS_IN_FLIGHT = 1024


@cache
def code_version() -> str:
    """Returns a hash that changes with anything that could change a measurement."""
    digest = hashlib.sha256()
    digest.update(f"{sys.version_info[:2]} {version('networkx')} {version('scipy')}".encode())
    for package, pattern in MEASURING_CODE:
        for path in sorted(Path(package.__path__[0]).glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


@dataclass(frozen=True)
class Job:
    """One run of a trial, in a form that can be sent to another process."""

    experiment: str
    trial: Callable[..., list[Row]]
    arguments: str
    """The trial's keyword arguments, as JSON."""
    seed: int
    run: int
    code: str

    @property
    def key(self) -> str:
        identity = f"{self.experiment} {self.arguments} {self.seed} {self.run} {self.code}"
        return hashlib.sha256(identity.encode()).hexdigest()[:32]


def make_jobs(experiments: Iterable[Experiment], mode: Mode, seed: int, runs: int | None) -> list[Job]:
    """Each case's runs are spread over the whole list, so that progress goes at a steady pace."""
    placed = []
    for each in experiments:
        for case in each.cases(mode):
            arguments, count = json.dumps(case.arguments, sort_keys=True), runs or case.runs
            for run in range(1, count + 1):
                placed.append((run / count, Job(each.name, each.trial, arguments, seed, run, code_version())))
    return [job for _, job in sorted(placed, key=lambda pair: pair[0])]


def perform(job: Job) -> Record:
    if job.code != code_version():
        raise MachineError(
            "a worker has other versions of qoscast, Python, networkx or scipy; install the same"
        )
    began = time.process_time()
    rows = job.trial(f"{job.experiment} {job.seed} {job.run}", **json.loads(job.arguments))
    return Record(job.key, rows, round(time.process_time() - began, 3))


def perform_all(executor: Executor, jobs: Iterable[Job]) -> Iterator[Record]:
    """Yields the jobs' records in the order in which they finish."""
    waiting = iter(jobs)
    running: set[Future[Record]] = set()
    while running := running | {
        executor.submit(perform, job) for job in islice(waiting, JOBS_IN_FLIGHT - len(running))
    }:
        finished, running = wait(running, return_when=FIRST_COMPLETED)
        # What has succeeded is handed over before a failure is raised.
        for future in sorted(finished, key=lambda each: each.cancelled() or each.exception() is not None):
            yield future.result()
