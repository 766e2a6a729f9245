"""A sweep's plot: a panel for each measure, with the first varied key on the x axis."""

import re
from collections.abc import Sequence
from pathlib import Path
from textwrap import fill

from matplotlib import rc_context

from qoscast.experiments.experiment import Figure, Panel
from qoscast.experiments.plots import Labels, draw
from qoscast.experiments.sweep.trial import MEASURES
from qoscast.experiments.trials import Row

PANELS_IN_A_ROW = 3
LEGEND_LETTERS, TICK_LETTERS = 40, 14
_QUANTITY = re.compile(r"(-?[0-9]*\.?[0-9]+) ?([a-zA-Z%/]*)")


def draw_sweep(
    summary: Sequence[Row], keys: Sequence[str], measures: Sequence[str], title: str, caption: str, path: Path
) -> None:
    """Each protocol gets a line, and so does each combination of the other keys' values."""
    x_key, *others = keys or ["protocol"]
    positions, unit = _positions([row[x_key] for row in summary])
    names = {row["protocol"]: Path(row["protocol"]).name for row in summary}
    if len(set(names.values())) < len(names):
        names = {name: name for name in names}
    points = []
    for row in summary:
        parts = [names[row["protocol"]], *(f"{key} = {row[key]}" for key in others)]
        line = "\n".join(fill(part, LEGEND_LETTERS) for part in parts)
        points.append(row | {"x": positions[row[x_key]] if keys else line, "line": line})
    panels = [Panel(measure, "x" if keys else "line", series="line") for measure in measures]
    width = min(PANELS_IN_A_ROW, len(panels))
    rows = [panels[start : start + width] for start in range(0, len(panels), width)]
    settings = {"x": f"{x_key} ({unit})" if unit else x_key, "line": "Protocol"}
    with rc_context({"text.parse_math": False}):  # A user's text may have dollar signs.
        draw(
            Labels(f"Sweep of {title}", settings, MEASURES), Figure("sweep", "", rows), points, caption, path
        )


def _positions(labels: Sequence[str]) -> tuple[dict[str, float | str], str]:
    """Values that are numbers with one unit go on a scale. Any others are set side by side."""
    found = {label: match for label in labels if (match := _QUANTITY.fullmatch(label))}
    units = {match[2] for match in found.values()}
    if len(found) == len(set(labels)) and len(units) == 1:
        return {label: float(match[1]) for label, match in found.items()}, units.pop()
    return {label: fill(label, TICK_LETTERS) for label in labels}, ""
