"""`route --plot`: one tree over its network, as PNG or SVG."""

import warnings
from collections.abc import Iterable, Mapping
from math import dist, sqrt
from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING, Any

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.errors import InputError, error_context
from qoscast.controller.model.mfib import Protection
from qoscast.controller.model.network import Network
from qoscast.controller.model.tree import NO_TREE, Tree
from qoscast.controller.model.units import MS, format_delay, plain
from qoscast.findings import CLAIMS, level_terms
from qoscast.layout import Point, label, positions, second_tree_lines
from qoscast.output import check_writable, new_file
from qoscast.terms import protocol_terms, term_lines

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Box = tuple[float, float, float, float]
"""A centre, half the width and half the height."""
FORMATS = ("png", "svg")
MOST_NAMES, MOST_REASONS = 60, 6
INK, FAINT, TREE, MEMBER, REFUSED = "#1c2430", "#c9d0d9", "#0067b0", "#00795c", "#c02020"
SECOND_TREE, EXPOSED = "#b0308f", "#a85400"
EDGE = 0.07
SECOND_TREE_OFFSET = 0.009
"""The second tree is drawn this far beside a link that the first tree uses too."""
_SIDES = (0, 1), (0, -1), (1, 0), (-1, 0), (0.8, 0.8), (-0.8, 0.8), (0.8, -0.8), (-0.8, -0.8)
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # Names may hold dollar signs.
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "qoscast",
}


def check_plot_path(path: Path) -> None:
    """Call this before building the tree, so that the work is not lost to a bad path."""
    with error_context("--plot"):
        if path.suffix[1:].lower() not in FORMATS:
            raise InputError(f"{path} must end in .png or .svg")
        check_writable(path.parent, path.name)


def plot_tree(
    path: Path,
    network: Network,
    channel: Channel,
    tree: Tree,
    refused: Mapping[str, str],
    second: Tree = NO_TREE,
    protection: Mapping[str, Protection] | None = None,
) -> None:
    """`refused` gives the reason for each refused switch, and `protection` the level of each served one."""
    check_plot_path(path)
    protection = protection or {}
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    points, kind = positions(network), path.suffix[1:].lower()
    heights, width = [y for _, y in points.values()], _inches(points)
    bottom, top = min(heights) - EDGE, max(heights) + EDGE
    with rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(width, width * (top - bottom) / (1 + 2 * EDGE)))
        axes = figure.add_axes((0, 0, 1, 1), xlim=(-EDGE, 1 + EDGE), ylim=(bottom, top))
        axes.set_axis_off()
        _draw(axes, points, network, channel, tree, second, refused)
        _name(axes, points, channel, tree, second, refused, protection)
        title = f"{channel.protocol}: {_size(tree)}, delay bound {format_delay(channel.delay_bound)}"
        axes.set_title(f"{title}; second tree: {_size(second)}" if channel.hitless else title)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=5, frameon=False)
        refusals = [f"{label(switch)} is refused: {why[:120]}" for switch, why in refused.items()]
        exposed = [
            fill(f"{label(switch)} is {CLAIMS[own.level]}: {own.reason[:240]}", 120)
            for switch, own in protection.items()
            if own.reason
        ]
        terms = {
            **protocol_terms([channel.protocol]),
            **level_terms(own.level for own in protection.values()),
        }
        height = -32.0
        for lines, colour in (refusals, REFUSED), (exposed, EXPOSED), (term_lines(terms, 120), INK):
            if lines:
                height = _write_below(axes, lines, colour, height)
        with error_context("--plot"), new_file(path) as file:
            undated = {"Date": None} if kind == "svg" else None
            figure.savefig(file, format=kind, dpi=130, bbox_inches="tight", metadata=undated)


def _size(tree: Tree) -> str:
    return f"cost {plain(tree.cost)}, {len(tree.arc_into)} links"


def _write_below(axes: "Axes", lines: list[str], colour: str, height: float) -> float:
    """`height` is in points, from the bottom of the map. Returns the height for the next text."""
    more = [f"and {len(lines) - MOST_REASONS} more"] if len(lines) > MOST_REASONS else []
    text = "\n".join(lines[:MOST_REASONS] + more)
    below = {"xycoords": "axes fraction", "xytext": (0, height), "textcoords": "offset points"}
    _write(axes, text, (0.5, 0), va="top", color=colour, **below)
    return height - 12 * len(text.splitlines())


def _draw(
    axes: "Axes",
    points: Mapping[str, Point],
    network: Network,
    channel: Channel,
    tree: Tree,
    second: Tree,
    refused: Mapping[str, str],
) -> None:
    from matplotlib.collections import LineCollection

    scale = min(1, max(0.3, sqrt(40 / len(points))))

    def mark(switches: Iterable[str], size: float, **style: Any) -> None:
        if places := [points[switch] for switch in switches]:
            axes.scatter([x for x, _ in places], [y for _, y in places], size * scale, zorder=3, **style)

    def draw_tree(branches: list[tuple[Point, Point]], colour: str, width: float, **style: Any) -> None:
        axes.add_collection(LineCollection(branches, colors=colour, linewidths=width * scale, **style))
        for (x, y), (to_x, to_y) in branches if len(branches) <= 5 * MOST_NAMES else ():
            start, tip = ((x + (to_x - x) * share, y + (to_y - y) * share) for share in (0.55, 0.6))
            head = {"arrowstyle": "-|>", "color": colour, "mutation_scale": 18 * scale}
            axes.annotate("", tip, start, arrowprops=head | {"shrinkA": 0, "shrinkB": 0}, zorder=2)

    links = [[points[switch] for switch in link.switches] for link in network.links]
    axes.add_collection(LineCollection(links, colors=FAINT, linewidths=scale**2, zorder=0))
    draw_tree([(points[a.switch], points[a.peer]) for a in tree.arc_into.values()], TREE, 2.6, label="tree")
    if second.arc_into:
        branches = second_tree_lines(points, tree, second, SECOND_TREE_OFFSET * scale)
        draw_tree(branches, SECOND_TREE, 2, linestyles="dashed", label="second tree")
        mark(second.arc_into, 36 * scale, color="white", edgecolors=SECOND_TREE)
    members, sources = sorted({switch for switch, _ in tree.members}), [s.switch for s in channel.sources]
    mark(
        (each for each in points if each not in tree.arc_into and each not in second.arc_into),
        30 * scale**3,
        color="#a9b3c0",
        linewidths=0,
    )
    mark(tree.arc_into, 36 * scale, color="white", edgecolors=TREE)
    mark(sources, 170, color=INK, marker="s", label="source")
    mark(members, 130, color=MEMBER, edgecolors="white", label="member, with its delay")
    mark(refused, 150, color=REFUSED, marker="X", edgecolors="white", label="refused")


def _name(
    axes: "Axes",
    points: Mapping[str, Point],
    channel: Channel,
    tree: Tree,
    second: Tree,
    refused: Iterable[str],
    protection: Mapping[str, Protection],
) -> None:
    """Each label takes the side of its switch where it covers least. Those that matter most go first."""
    members = sorted({switch for switch, _ in tree.members}, key=lambda each: (-tree.delay_to(each), each))
    labels = {source.switch: (label(source.switch), INK) for source in channel.sources}
    for switch in members[:MOST_NAMES]:
        own, paths = protection.get(switch), [tree]
        if own and own.second_path:
            paths.append(second)
        delays = " and ".join(plain(round(each.delay_to(switch) / MS, 2)) for each in paths)
        level = f"\n{CLAIMS[own.level]}" if own else ""
        labels[switch] = f"{label(switch)}\n{delays} ms{level}", EXPOSED if own and own.reason else MEMBER
    labels |= {switch: (label(switch), REFUSED) for switch in list(refused)[:MOST_NAMES]}
    for switch in [*tree.arc_into, *points] if len(points) <= MOST_NAMES else ():
        labels.setdefault(switch, (label(switch), INK))
    unit = _inches(points) * 72 / (1 + 2 * EDGE)  # Sizes are in points, as the font's is.
    taken = [(points[switch][0] * unit, points[switch][1] * unit, 6.0, 6.0) for switch in labels]
    for arc in (*tree.arc_into.values(), *second.arc_into.values()):
        for near, far in (arc.switch, arc.peer), (arc.peer, arc.switch):
            taken += _start_of_branch(points[near], points[far], unit) if near in labels else []
    plate = {"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.7, "linewidth": 0}
    for switch, (text, colour) in labels.items():
        x, y = (value * unit for value in points[switch])
        wide, tall = 2.9 * max(map(len, text.split("\n"))), 5.5 * (1 + text.count("\n"))
        boxes = [(x + across * (wide + 7), y + up * (tall + 7), wide, tall) for across, up in _SIDES]
        box = min(boxes, key=lambda each: sum(_overlap(each, other) for other in taken))
        taken.append(box)
        beside = {"xytext": (box[0] - x, box[1] - y), "textcoords": "offset points", "zorder": 4}
        _write(axes, text, points[switch], va="center", color=colour, bbox=plate, **beside)
    if len(members) > MOST_NAMES:
        _write(axes, f"Only the {MOST_NAMES} slowest members are named.", (0.5, 0), xycoords="axes fraction")


def _start_of_branch(near: Point, far: Point, unit: float) -> list[Box]:
    """Returns boxes along the part of a branch that the label of its near switch could hide."""
    length = dist(near, far) * unit
    shares = (step / length for step in (12, 22, 32) if step < length)
    places = ([(a + (b - a) * share) * unit for a, b in zip(near, far, strict=True)] for share in shares)
    return [(x, y, 3.0, 3.0) for x, y in places]


def _overlap(a: Box, b: Box) -> float:
    return max(0, a[2] + b[2] - abs(a[0] - b[0])) * max(0, a[3] + b[3] - abs(a[1] - b[1]))


def _inches(points: Mapping[str, Point]) -> float:
    return 8 if len(points) <= 25 else 11


def _write(axes: "Axes", text: str, place: Point, **style: Any) -> None:
    axes.annotate(text, place, ha="center", fontsize=9, **style)
