"""`qoscast reproduce`: run what is missing, then write the CSV, the plots and the table of claims."""

import json
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table

from qoscast.controller.model.errors import InputError
from qoscast.exit_codes import printable
from qoscast.experiments import executors, tables
from qoscast.experiments.checkpoint import Checkpoint
from qoscast.experiments.claims import Verdict
from qoscast.experiments.experiment import Experiment, Mode
from qoscast.experiments.jobs import Job, make_jobs, perform_all
from qoscast.experiments.papers import EXPERIMENTS, named
from qoscast.terminal import literal_console
from qoscast.terms import abbreviations_in, term_lines

SECONDS_BETWEEN_LINES = 10
STYLES = {Verdict.REPRODUCED: "green", Verdict.NOT_REPRODUCED: "red", Verdict.UNDECIDED: "yellow"}


@dataclass(frozen=True)
class Request:
    """The command's options."""

    names: Sequence[str]
    mode: Mode
    runs: int | None
    seed: int
    out: Path | None
    workers: int | None
    dask: str | None

    @property
    def folder(self) -> Path:
        return self.out or Path("results", self.mode)

    @property
    def caption(self) -> str:
        runs = f", --runs {self.runs}" if self.runs else ""
        return f"{self.mode.capitalize()} mode{runs}, seed {self.seed}."


def list_experiments(as_json: bool) -> None:
    if as_json:
        print(
            json.dumps([{"name": e.name, "paper": e.paper, "title": e.title} for e in EXPERIMENTS], indent=1)
        )
    else:
        listing = "\n".join(f"{each.name:15} {each.title}" for each in EXPERIMENTS)
        print(listing, *term_lines(abbreviations_in(listing)), sep="\n")


def reproduce(request: Request, as_json: bool) -> None:
    experiments = named(request.names)
    if request.dask is not None and request.workers is not None:
        raise InputError("--workers is for this machine; with --dask, the cluster's own workers do the runs")
    jobs = make_jobs(experiments, request.mode, request.seed, request.runs)
    with _writing(request.folder):
        request.folder.mkdir(parents=True, exist_ok=True)
        checkpoint = Checkpoint(request.folder / "runs.journal")
    _complete(request, jobs, checkpoint)
    literal_console(stderr=True).print("Writing the tables and plots.")
    with _writing(request.folder):
        findings = [
            found for each in experiments for found in _write_results(request, each, jobs, checkpoint)
        ]
        claims = [finding.record() for finding in findings]
        tables.write_csv(request.folder / "claims.csv", claims)
        text = f"{request.caption}\n\n{tables.markdown(findings)}"
        (request.folder / "claims.md").write_text(text, encoding="utf-8")
    if as_json:
        seconds = round(sum(checkpoint.records[job.key].cpu_seconds for job in jobs), 1)
        about = {"mode": request.mode, "seed": request.seed, "folder": str(request.folder)}
        print(json.dumps(about | {"cpu_seconds": seconds, "claims": claims}, indent=1))
    else:
        _show(request, findings)


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"--out: cannot write {error.filename or folder}: {error.strerror}") from None


def _complete(request: Request, jobs: list[Job], checkpoint: Checkpoint) -> None:
    missing, console = (
        [job for job in jobs if job.key not in checkpoint.records],
        literal_console(stderr=True),
    )
    done = len(jobs) - len(missing)
    earlier = f", {done} of them already in {printable(str(request.folder))}" if done else ""
    console.print(f"{request.caption} {len(jobs)} runs{earlier}.", soft_wrap=True)
    if not missing:
        return
    if checkpoint.damaged:
        console.print(f"Ignoring damaged lines in the journal: {checkpoint.damaged}.")
    workers = min(request.workers or executors.usable_cores(), len(missing))
    pool = (
        executors.local_processes(workers) if request.dask is None else executors.dask_cluster(request.dask)
    )
    try:
        with pool as executor, _progress(console, done, len(jobs)) as advance:
            for record in perform_all(executor, missing):
                with _writing(request.folder):
                    checkpoint.add(record)
                advance()
    except KeyboardInterrupt:
        console.print(f"Interrupted; {executors.RESUME}.")
        raise


@contextmanager
def _progress(console: Console, done: int, total: int) -> Iterator[Callable[[], None]]:
    """Shows a bar on a terminal, and otherwise prints a line now and then."""
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    bar = Progress(*columns, console=console, speed_estimate_period=3600, disable=not console.is_terminal)
    task, last_line = bar.add_task("Runs", total=total, completed=done), time.monotonic()

    def advance() -> None:
        nonlocal done, last_line
        done += 1
        bar.advance(task)
        if not console.is_terminal and (
            done == total or time.monotonic() > last_line + SECONDS_BETWEEN_LINES
        ):
            console.print(f"{done} of {total} runs")
            last_line = time.monotonic()

    with bar:
        yield advance


def _write_results(
    request: Request, experiment: Experiment, jobs: list[Job], checkpoint: Checkpoint
) -> list[tables.Finding]:
    from qoscast.experiments.plots import draw

    name, folder = experiment.name, request.folder
    rows = [
        {"mode": request.mode.value, "seed": job.seed, "run": job.run} | row
        for job in jobs
        if job.experiment == name
        for row in checkpoint.records[job.key].rows
    ]
    summary = tables.summarise(experiment, rows)
    tables.write_csv(folder / f"{name}.csv", rows)
    tables.write_csv(folder / f"{name}-summary.csv", summary)
    for figure in experiment.figures:
        draw(experiment, figure, summary, request.caption, folder / f"{name}-{figure.name}.png")
    return tables.judge(experiment, rows)


def _show(request: Request, findings: list[tables.Finding]) -> None:
    console = literal_console()
    if not console.is_terminal:
        console.width = 170
    table, experiment = Table(*tables.HEADINGS, box=box.SIMPLE_HEAD, pad_edge=False), None
    for column in table.columns:
        column.overflow = "fold"
    for finding in findings:
        if finding.experiment != experiment:
            table.add_row(experiment := finding.experiment, style="bold")
        table.add_row(*finding.cells(), style=STYLES[finding.verdict])
    console.print(table)
    claims = " ".join(cell for finding in findings for cell in finding.cells())
    for line in term_lines(abbreviations_in(claims)):
        console.print(line, style="dim")
    counts = Counter(finding.verdict for finding in findings)
    console.print(f"{', '.join(f'{counts[verdict]} {verdict}' for verdict in Verdict)}.")
    if counts[Verdict.UNDECIDED]:
        console.print("An undecided claim's interval reaches both sides of its limit; more runs narrow it.")
    console.print(f"The tables, plots and claims.md are in {printable(str(request.folder))}", soft_wrap=True)
