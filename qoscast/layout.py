"""Where to draw each switch. The dashboard, reports and plots share it, so a network always looks alike.

Switches that have coordinates keep them. A connected component without any gets networkx's Kamada-Kawai
layout. The rest of this module does what networkx does not: it gives that layout a good start, places
components side by side, and separates switches that would hide each other.
"""

from collections import defaultdict
from collections.abc import Mapping
from math import ceil, cos, dist, hypot, pi, sin, sqrt
from statistics import fmean

import networkx as nx

from qoscast.controller.model.network import Network
from qoscast.controller.model.tree import Tree

Point = tuple[float, float]

_LONGEST_LABEL = 20
_PIVOTS = 30
_LARGEST_REFINED = 400
"""Kamada-Kawai takes time and memory in the square of a component's size."""
_REPULSION_ROUNDS = 30
_GOLDEN_ANGLE = pi * (3 - sqrt(5))
"""Turning by this angle again and again spreads any number of points evenly round a circle."""


def positions(network: Network) -> dict[str, Point]:
    """Returns a distinct point for every switch, with y up.

    The drawing keeps its proportions: it is centred in the unit square, and its longer side fills it.
    """
    graph: nx.Graph[str] = nx.empty_graph(network.switches)
    graph.add_edges_from(link.switches for link in network.links)
    given = _given(network)
    placed = _fitted(_with_the_rest(given, graph)) if len(set(given.values())) > 1 else {}
    # This is the scale of computed components, whose links are about 1 long.
    parts = [_scaled(placed, sqrt(len(placed)))] if placed else []
    order = {switch: index for index, switch in enumerate(network.switches)}
    for component in nx.connected_components(graph):
        if placed.keys().isdisjoint(component):
            # A set's order, and so a subgraph's, differs from one process to the next.
            ordered = sorted(component, key=order.__getitem__)
            parts.append(_computed(nx.from_dict_of_lists({switch: graph[switch] for switch in ordered})))
    points = _fitted(_pushed_apart(_spread_out(_fitted(_packed(parts)))))
    return {switch: points[switch] for switch in network.switches}


def label(name: str) -> str:
    """Shortens a name so that it fits beside its switch."""
    return name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "\N{HORIZONTAL ELLIPSIS}"


def _given(network: Network) -> dict[str, Point]:
    def usable(value: object) -> bool:
        return isinstance(value, int | float) and abs(value) < 1e100  # This is false for NaN.

    return {
        switch: (known["x"], known["y"])
        for switch in network.switches
        if usable((known := network.attributes.get(switch, {})).get("x")) and usable(known.get("y"))
    }


def _with_the_rest(given: dict[str, Point], graph: "nx.Graph[str]") -> dict[str, Point]:
    """A switch without coordinates goes between its placed neighbours, or a step from its only one."""
    points = _fitted(given)
    reached = [switch for layer in nx.bfs_layers(graph, list(given)) for switch in sorted(layer)]
    step = 0.5 / sqrt(len(reached))
    for index, switch in enumerate(reached):
        if switch not in points:
            near = [points[peer] for peer in graph[switch] if peer in points]
            x, y = (sum(axis) / len(near) for axis in zip(*near, strict=True))
            away, angle = step if len(set(near)) == 1 else step / 4, index * _GOLDEN_ANGLE
            points[switch] = x + away * cos(angle), y + away * sin(angle)
    return points


def _computed(component: "nx.Graph[str]") -> dict[str, Point]:
    """Lays out a connected graph so that distances on the page follow hop counts."""
    if len(component) <= 2:
        return {switch: (index, 0) for index, switch in enumerate(component)}
    points = _pivot_mds(component)
    if len(component) > _LARGEST_REFINED:
        return points
    points = {
        name: (float(x), float(y)) for name, (x, y) in nx.kamada_kawai_layout(component, pos=points).items()
    }
    return _scaled(points, 1 / fmean(dist(points[a], points[b]) for a, b in component.edges))


def _pivot_mds(component: "nx.Graph[str]") -> dict[str, Point]:
    """Gives a quick, rough layout, by multidimensional scaling of the hop counts from a few distant switches.

    From networkx's own start, a circle, Kamada-Kawai can wind a ring round several times. And networkx has no
    layout that is both quick and repeatable for thousands of switches.
    """
    import numpy as np

    switches, size = list(component), len(component)
    rows, nearest = [], np.full(size, np.inf)
    for _ in range(min(size, _PIVOTS)):
        hops = nx.single_source_shortest_path_length(component, switches[nearest.argmax()])
        rows.append([hops[switch] for switch in switches])
        nearest = np.minimum(nearest, rows[-1])
    squares = np.array(rows, dtype=float).T ** 2
    centred = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    axes = np.linalg.eigh(np.einsum("ij,ik->jk", centred, centred))[1][:, [-1, -2]]
    points = np.einsum("ij,jk->ik", centred, axes)
    points *= np.where(points[0] > 0, -1, 1) * sqrt(size) / np.ptp(points, axis=0).max()
    # Switches with the same neighbours would otherwise stay on one spot.
    angles = np.arange(size) * _GOLDEN_ANGLE
    points += 0.2 * np.column_stack([np.cos(angles), np.sin(angles)])
    return dict(zip(switches, map(tuple, points.tolist()), strict=True))


def _box(points: dict[str, Point]) -> tuple[float, float, float, float]:
    """Returns the left, bottom, width and height of the points."""
    xs, ys = zip(*points.values(), strict=True)
    return min(xs), min(ys), max(xs) - min(xs), max(ys) - min(ys)


def _scaled(points: dict[str, Point], factor: float) -> dict[str, Point]:
    return {switch: (x * factor, y * factor) for switch, (x, y) in points.items()}


def _fitted(points: dict[str, Point]) -> dict[str, Point]:
    if not points:
        return {}
    left, bottom, width, height = _box(points)
    side = max(width, height) or 1
    return {
        switch: (0.5 + (x - left - width / 2) / side, 0.5 + (y - bottom - height / 2) / side)
        for switch, (x, y) in points.items()
    }


def _packed(parts: list[dict[str, Point]]) -> dict[str, Point]:
    """Places the parts in rows from the top, largest first."""
    boxed = [(part, _box(part)) for part in sorted(parts, key=len, reverse=True)]
    row_width = 1.3 * sqrt(sum((width + 1) * (height + 1) for _, (_, _, width, height) in boxed))
    points: dict[str, Point] = {}
    across = top = row_height = 0.0
    for part, (left, bottom, width, height) in boxed:
        if across and across + width > row_width:
            across, top, row_height = 0, top - row_height - 1, 0
        points |= {name: (x - left + across, y - bottom - height + top) for name, (x, y) in part.items()}
        across, row_height = across + width + 1, max(row_height, height)
    return points


def _spread_out(points: dict[str, Point]) -> dict[str, Point]:
    """Spreads switches that share one point, as in one city, round that point."""
    spacing = min(0.04, 0.3 / sqrt(len(points) or 1))
    groups = defaultdict(list)
    for switch, (x, y) in points.items():
        groups[ceil(x * 10 / spacing), ceil(y * 10 / spacing)].append(switch)
    spread = dict(points)
    for group in groups.values():
        if len(group) > 1:
            for index, switch in enumerate(group):
                radius, angle = 0.6 * spacing * sqrt(index + 0.5), index * _GOLDEN_ANGLE
                x, y = points[group[0]]
                spread[switch] = x + radius * cos(angle), y + radius * sin(angle)
    return spread


def _pushed_apart(points: dict[str, Point]) -> dict[str, Point]:
    """Switches too close to tell apart push each other away. The others stay where they are."""
    if len(points) > _LARGEST_REFINED:
        return points
    spacing, spots = min(0.07, 0.45 / sqrt(len(points) or 1)), [complex(*point) for point in points.values()]
    for _ in range(_REPULSION_ROUNDS):
        order = sorted(range(len(spots)), key=lambda index: spots[index].real)
        for place, a in enumerate(order):
            for b in order[place + 1 :]:
                apart = spots[b] - spots[a]
                if apart.real > spacing:
                    break
                if 0 < abs(apart) < spacing:
                    push = apart * (spacing / abs(apart) - 1) / 4
                    spots[a], spots[b] = spots[a] - push, spots[b] + push
    return {switch: (spot.real, spot.imag) for switch, spot in zip(points, spots, strict=True)}


def second_tree_lines(
    points: Mapping[str, Point], first: Tree, second: Tree, offset: float
) -> list[tuple[Point, Point]]:
    """Gives the ends of each line of a second tree. One that would cover the first tree is moved aside."""
    taken, lines = {frozenset((arc.switch, arc.peer)) for arc in first.arc_into.values()}, []
    for arc in second.arc_into.values():
        (x, y), (to_x, to_y) = points[arc.switch], points[arc.peer]
        share = offset / (hypot(to_x - x, to_y - y) or 1) if {arc.switch, arc.peer} in taken else 0
        right, up = share * (to_y - y), share * (x - to_x)
        lines.append(((x + right, y + up), (to_x + right, to_y + up)))
    return lines
