"""Checks every run of a sweep, does those that are missing, and writes the CSV files and the plot."""

import json
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from pathlib import Path

from qoscast.controller.model.errors import InputError, error_context, unknown_name_error
from qoscast.controller.protocols.registry import PIM, is_file, protocol_or_file
from qoscast.exit_codes import PROMISE_NOT_MET, printable
from qoscast.experiments import tables
from qoscast.experiments.batch import Batch
from qoscast.experiments.jobs import Job, code_version
from qoscast.experiments.sweep import trial
from qoscast.experiments.sweep.trial import MEASURES, PASSED
from qoscast.experiments.sweep.variables import Variable
from qoscast.experiments.trials import Row
from qoscast.output import give_to_user
from qoscast.runs.unattended import RunInput, check_for_lab
from qoscast.terminal import Terminal

MOST_RUNS = 10_000
USUAL_MEASURES = "served", "cost", "max_delay_ms", "median_join_ms", "lost", "messages"
RUNS_FILE, SUMMARY_FILE, PLOT_FILE = "runs.csv", "summary.csv", "sweep.png"


@dataclass(frozen=True)
class Request:
    """The command's options."""

    scenario: Path
    vary: Sequence[str]
    protocols: str | None
    seeds: str
    plot: str | None
    lab: bool
    keep_awake: bool
    out: Path | None
    workers: int | None
    dask: str | None


def sweep(request: Request, as_json: bool) -> int:
    if request.lab and (request.dask is not None or request.workers not in (None, 1)):
        raise InputError("--lab runs one at a time on this machine, so it takes neither --workers nor --dask")
    if request.keep_awake and not request.lab:
        raise InputError("--keep-awake is for --lab")
    folder = request.out or Path("results", f"{request.scenario.stem}-{'lab' if request.lab else 'sim'}")
    batch = Batch(folder, 1 if request.lab else request.workers, request.dask)
    measures = _names("--plot", request.plot) or list(USUAL_MEASURES)
    if unknown := [name for name in measures if name not in MEASURES]:
        raise InputError(f"--plot: {unknown_name_error('column', unknown[0], MEASURES)}")
    variables, seeds = list(map(Variable.parse, request.vary)), _seeds(request.seeds)
    keys = [each.key for each in variables]
    with redirect_stdout(sys.stderr):  # A protocol file may print.
        planned = list(_plan(request, variables, seeds))
    where = "On real switches" if request.lab else "In the simulator"
    jobs = sorted((job for _, job in planned), key=lambda job: job.run)
    checkpoint = batch.complete(jobs, f"{where}:")
    rows = [settings | checkpoint.records[job.key].rows[0] for settings, job in planned]
    summary = tables.summarise_points(
        [*keys, "protocol"], MEASURES, [row | {"run": row["seed"]} for row in rows]
    )
    notes = list(_notes(rows, keys, len(seeds)))
    with batch.writing():
        from qoscast.experiments.sweep.plot import draw_sweep

        tables.write_csv(folder / RUNS_FILE, list(map(_for_spreadsheets, rows)))
        tables.write_csv(folder / SUMMARY_FILE, list(map(_for_spreadsheets, summary)))
        caption = "\n".join([f"{where}; seeds: {len(seeds)}.", *notes[:1]])
        title = printable(request.scenario.name)
        draw_sweep(summary, keys, measures, title, caption, folder / PLOT_FILE)
    for name in RUNS_FILE, SUMMARY_FILE, PLOT_FILE:
        give_to_user(folder / name)
    terminal = Terminal(as_json)
    if as_json:
        print(json.dumps({"folder": str(folder), "runs": rows, "summary": summary}, indent=1))
    elif summary:
        _show(terminal, summary, [*keys, "protocol"], measures)
    for note in notes:
        terminal.say(note, "yellow")
    terminal.say(f"{RUNS_FILE}, {SUMMARY_FILE} and {PLOT_FILE} are in {folder}")
    return 0 if all(row["status"] == PASSED for row in rows) else PROMISE_NOT_MET


def _names(option: str, text: str | None) -> list[str]:
    names = list(dict.fromkeys(filter(None, map(str.strip, (text or "").split(",")))))
    if text is not None and not names:
        raise InputError(f"{option}: name at least one")
    return names


def _seeds(text: str) -> range:
    match = re.fullmatch(r"(?:([0-9]{1,18})-)?([0-9]{1,18})", text.strip())
    if not match or not (seeds := range(int(match[1] or 1), int(match[2]) + 1)):
        raise InputError("--seeds: give how many, like 10, or the first and the last, like 11-20")
    return seeds


def _plan(request: Request, variables: list[Variable], seeds: range) -> Iterator[tuple[Row, Job]]:
    """Yields each run's settings and its job. Each run's scenario is loaded, so that no bad one starts."""
    keys = [each.key for each in variables]
    if len(set(map(str.lower, keys))) < len(keys):
        raise InputError("--vary: a key is given twice; put all its values in one option")
    with error_context("--protocols"):
        named = {protocol_or_file(name, Path()): name for name in _names("--protocols", request.protocols)}
    if named and any(each.steps[-1].lower() == "protocol" for each in variables):
        raise InputError("--protocols replaces every channel's protocol, so --vary cannot set one too")
    protocols: list[str | None] = [*named] or [None]
    if (count := prod(len(each.values) for each in variables) * len(protocols) * len(seeds)) > MOST_RUNS:
        raise InputError(f"{count:,} runs are over the limit of {MOST_RUNS:,}")
    base, has_file = RunInput.of(request.scenario, None, None), False
    for labels in product(*(each.values for each in variables)):
        document = base.document
        for variable, label in zip(variables, labels, strict=True):
            document = variable.applied(document, label)
        common = {"values": json.dumps(document.data), "path": str(base.path.absolute())}
        for protocol, seed in product(protocols, seeds):
            settings: Row = dict(zip(keys, labels, strict=True))
            given = settings | ({"protocol": named[protocol]} if protocol else {}) | {"seed": seed}
            with error_context("with " + ", ".join(f"{k}={str(v)[:60]}" for k, v in given.items())):
                scenario = replace(base, document=document, protocol=protocol, seed=seed).load()
                if request.lab:
                    check_for_lab(scenario)
            used = dict.fromkeys(Path(channel.protocol).name for channel in scenario.channels)
            has_file = has_file or any(map(is_file, used))
            arguments = {"protocol": protocol, "seed": seed, "inputs": trial.inputs_digest(scenario)}
            text = json.dumps(common | arguments | {"lab": request.lab, "keep_awake": request.keep_awake})
            settings |= {"protocol": named[protocol] if protocol else "+".join(used), "seed": seed}
            yield settings, Job("sweep", trial.play, text, seed, seed, code_version())
    if not has_file and any("parameters" in each.key.lower().split(".") for each in variables):
        raise InputError("--vary: only a protocol file reads parameters, and this sweep has none")


def _notes(rows: list[Row], keys: list[str], seeds: int) -> Iterator[str]:
    statuses = Counter(row["status"] for row in rows)
    if statuses[PASSED] < len(rows):
        yield (
            f"Of {len(rows)} runs, {statuses[trial.FAILED]} failed their checks, and count in the means; "
            f"{statuses[trial.ERROR]} ended with an error. See the column problems in {RUNS_FILE}."
        )
    if overloaded := sum(bool(row.get("overloaded")) for row in rows):
        yield f"The machine was overloaded in {overloaded} of {len(rows)} runs, so their times are too long."
    if any(row["refused"] and row["protocol"].casefold() in PIM for row in rows):
        yield "PIM-SSM refused members here. Real PIM has no admission control; `qoscast compare` shows that."
    outcomes = defaultdict(set)
    for row in rows:
        if row["status"] != trial.ERROR:
            outcomes[tuple(row[key] for key in (*keys, "protocol"))].add(tuple(map(row.get, MEASURES)))
    if seeds > 1 and outcomes and all(len(each) == 1 for each in outcomes.values()):
        yield "All seeds gave the same figures. They matter for waxman: networks, random picks and load."


def _for_spreadsheets(row: Row) -> Row:
    """A spreadsheet would run a user's text that looks like a formula. The apostrophe keeps it text."""
    return {
        key: f"'{value}" if isinstance(value, str) and re.match(r"[=+@]|-(?![0-9.]+$)", value) else value
        for key, value in row.items()
    }


def _show(terminal: Terminal, summary: list[Row], names: list[str], measures: list[str]) -> None:
    points: defaultdict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for row in summary:
        points[tuple(row[name] for name in names)][row["measure"]] = f"{row['mean']:.1f}"
    cells = ([*point, *(means.get(name, "-") for name in measures)] for point, means in points.items())
    terminal.show_table(names, [name.replace("_", "\n") for name in measures], cells)
    terminal.say("These are means over the seeds. The files also give their 95% confidence intervals.")
