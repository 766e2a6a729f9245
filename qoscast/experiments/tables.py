"""Results as CSV, and the table of claims."""

import csv
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path
from typing import Any

from qoscast.experiments.claims import Claim, Results, Verdict
from qoscast.experiments.estimates import Estimate, mean
from qoscast.experiments.experiment import Experiment, Measure
from qoscast.experiments.trials import Row

HEADINGS = "Claim", "The paper", "Measured (95% interval)", "Runs", "Must be", "Verdict"


@dataclass(frozen=True)
class Finding:
    """A claim together with what was measured for it: one row of the table of claims."""

    experiment: str
    claim: Claim
    estimate: Estimate | None

    @property
    def verdict(self) -> Verdict:
        return self.claim.verdict(self.estimate)

    def cells(self) -> list[str]:
        claim, found = self.claim, self.estimate
        measured = "no data" if found is None else f"{_brief(found.value)}{claim.unit}"
        if found is not None and found.has_interval:
            measured += f" ({_brief(found.low)} to {_brief(found.high)})"
        return [
            claim.quantity,
            claim.paper_says,
            measured,
            str(found.runs if found else 0),
            claim.rule,
            self.verdict,
        ]

    def record(self) -> Row:
        claim = self.claim
        about = {"experiment": self.experiment, "claim": claim.quantity, "paper": claim.paper_says}
        judged = {"unit": claim.unit.strip(), "must_be": claim.rule, "verdict": self.verdict.value}
        return about | _columns(self.estimate, "measured") | judged


def judge(experiment: Experiment, rows: Sequence[Row]) -> list[Finding]:
    results = Results(rows, list(experiment.settings))
    return [Finding(experiment.name, claim, claim.ask(results)) for claim in experiment.claims]


def summarise(experiment: Experiment, rows: Iterable[Row]) -> list[Row]:
    """One row for each point, protocol and measure."""
    names = [*experiment.settings, "protocol"]
    return summarise_points(names, experiment.measures, sorted(rows, key=itemgetter(*names)))


def summarise_points(names: Sequence[str], measures: Mapping[str, Measure], rows: Iterable[Row]) -> list[Row]:
    """Rows that agree in the named columns are one point. The points keep their order."""
    points = defaultdict(list)
    for row in rows:
        points[tuple(row[name] for name in names)].append(row)
    return [
        dict(zip(names, point, strict=True)) | {"measure": name} | _columns(estimate, "mean")
        for point in points
        for name, measure in measures.items()
        if (estimate := mean(points[point], name, measure.is_share))
    ]


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(column for row in rows for column in row)))
        writer.writeheader()
        writer.writerows({column: _tidy(value) for column, value in row.items()} for row in rows)


def markdown(findings: Iterable[Finding]) -> str:
    lines, experiment = [HEADINGS, ["---"] * len(HEADINGS)], None
    for finding in findings:
        if finding.experiment != experiment:
            experiment = finding.experiment
            lines.append([f"**{experiment}**", *[""] * (len(HEADINGS) - 1)])
        lines.append(finding.cells())
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def _columns(estimate: Estimate | None, name: str) -> Row:
    if estimate is None:
        return {name: None, "low": None, "high": None, "runs": 0}
    low, high = (estimate.low, estimate.high) if estimate.has_interval else (None, None)
    return {name: _tidy(estimate.value), "low": _tidy(low), "high": _tidy(high), "runs": estimate.runs}


def _tidy(value: Any) -> Any:
    return round(value, 6) + 0.0 if isinstance(value, float) else value


def _brief(number: float) -> str:
    digits = 0 if abs(number) >= 100 else 1 if abs(number) >= 2 else 2
    return f"{round(number, digits) + 0.0:g}"
