"""`route --plot`: one tree over its network, as PNG or SVG."""

import warnings
from collections.abc import Iterable, Mapping
from math import sqrt
from pathlib import Path
from typing import TYPE_CHECKING, Any

from controller.model.channel import Channel
from controller.model.errors import InputError, naming
from controller.model.layout import Point, label, positions
from controller.model.network import Network
from controller.model.tree import Tree
from controller.model.units import MS, format_delay, plain
from qoscast.output import check_writable, new_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMATS = ("png", "svg")
MOST_NAMES, MOST_REASONS = 60, 6
INK, FAINT, TREE, MEMBER, REFUSED = "#1c2430", "#c9d0d9", "#0067b0", "#00795c", "#c02020"
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # Names may hold dollar signs.
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "qoscast",
}


def check_plot_path(path: Path) -> None:
    """Before the work, so that it is not lost to a bad path."""
    with naming("--plot"):
        if path.suffix[1:].lower() not in FORMATS:
            raise InputError(f"{path} must end in .png or .svg")
        check_writable(path.parent, path.name)


def plot_tree(path: Path, network: Network, channel: Channel, tree: Tree, refused: Mapping[str, str]) -> None:
    """`refused` gives the reason for each refused switch."""
    check_plot_path(path)
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    points, kind = positions(network), path.suffix[1:].lower()
    heights = [y for _, y in points.values()]
    side = 8 if len(points) <= MOST_NAMES else 11
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(side, 1.5 + side * (max(heights) - min(heights))))
        axes = figure.add_subplot(
            aspect="equal", xlim=(-0.08, 1.08), ylim=(min(heights) - 0.08, max(heights) + 0.08)
        )
        axes.set_axis_off()
        _draw(axes, points, network, channel, tree, refused)
        axes.set_title(
            f"{channel.protocol}: cost {plain(tree.cost)}, {len(tree.arc_into)} links, "
            f"bound {format_delay(channel.delay_bound)}"
        )
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, frameon=False)
        notes = [f"{label(switch)} is refused: {why[:120]}" for switch, why in refused.items()]
        if len(notes) > MOST_REASONS:
            notes[MOST_REASONS:] = [f"and {len(notes) - MOST_REASONS} more"]
        below = {"xycoords": "axes fraction", "xytext": (0, -32), "textcoords": "offset points"}
        _write(axes, "\n".join(notes), (0.5, 0), va="top", color=REFUSED, **below)
        with naming("--plot"), new_file(path) as file:
            undated = {"Date": None} if kind == "svg" else None
            figure.savefig(file, format=kind, dpi=130, bbox_inches="tight", metadata=undated)


def _draw(
    axes: "Axes",
    points: Mapping[str, Point],
    network: Network,
    channel: Channel,
    tree: Tree,
    refused: Mapping[str, str],
) -> None:
    from matplotlib.collections import LineCollection

    scale = min(1, max(0.3, sqrt(40 / len(points))))

    def mark(switches: Iterable[str], size: float, **style: Any) -> None:
        if places := [points[switch] for switch in switches]:
            axes.scatter([x for x, _ in places], [y for _, y in places], size * scale, zorder=3, **style)

    links = [[points[switch] for switch in link.switches] for link in network.links]
    axes.add_collection(LineCollection(links, colors=FAINT, linewidths=scale**2, zorder=0))
    branches = [(points[arc.switch], points[arc.peer]) for arc in tree.arc_into.values()]
    axes.add_collection(LineCollection(branches, colors=TREE, linewidths=2.6 * scale, label="tree"))
    for (x, y), (to_x, to_y) in branches if len(branches) <= 5 * MOST_NAMES else ():
        start, tip = ((x + (to_x - x) * share, y + (to_y - y) * share) for share in (0.55, 0.6))
        head = {"arrowstyle": "-|>", "color": TREE, "mutation_scale": 18 * scale, "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", tip, start, arrowprops=head, zorder=2)
    members, sources = sorted({switch for switch, _ in tree.members}), [s.switch for s in channel.sources]
    mark((each for each in points if each not in tree.arc_into), 30 * scale**3, color="#a9b3c0", linewidths=0)
    mark(tree.arc_into, 36 * scale, color="white", edgecolors=TREE)
    mark(sources, 170, color=INK, marker="s", label="source")
    mark(members, 130, color=MEMBER, edgecolors="white", label="member, with its delay")
    mark(refused, 150, color=REFUSED, marker="X", edgecolors="white", label="refused")
    labels = {switch: label(switch) for switch in points if len(points) <= MOST_NAMES}
    labels |= {switch: label(switch) for switch in [*sources, *refused][:MOST_NAMES]}
    slowest = sorted(members, key=tree.delay_to, reverse=True)[:MOST_NAMES]
    labels |= {
        switch: f"{label(switch)}\n{plain(round(tree.delay_to(switch) / MS, 2))} ms" for switch in slowest
    }
    plate = {"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.7, "linewidth": 0}
    for switch, text in labels.items():
        colour = REFUSED if switch in refused else MEMBER if switch in slowest else INK
        above = {"xytext": (0, 8 * sqrt(scale)), "textcoords": "offset points", "zorder": 4}
        _write(axes, text, points[switch], va="bottom", color=colour, bbox=plate, **above)
    if len(members) > MOST_NAMES:
        _write(axes, f"Only the {MOST_NAMES} slowest members are named.", (0.5, 0), xycoords="axes fraction")


def _write(axes: "Axes", text: str, place: Point, **style: Any) -> None:
    axes.annotate(text, place, ha="center", fontsize=9, **style)
