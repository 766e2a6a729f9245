"""Where to draw each switch. The dashboard, reports and plots share it, so a network always looks alike."""

from collections import defaultdict
from math import ceil, cos, pi, sin, sqrt

from qoscast.controller.model.network import Network

Point = tuple[float, float]
Neighbours = dict[str, list[str]]

_LONGEST_LABEL = 20
_PIVOTS = 30
_LARGEST_REFINED = 400
"""Refining takes time and memory in the square of a component's size."""
_REFINEMENTS, _EASINGS = 80, 30
_GOLDEN_ANGLE = pi * (3 - sqrt(5))


def positions(network: Network) -> dict[str, Point]:
    """A distinct point for every switch, with y up.

    The drawing keeps its proportions: it is centred in the unit square, and its longer side fills it.
    """
    neighbours: Neighbours = {switch: [] for switch in network.switches}
    for arc in network.arcs.values():
        neighbours[arc.switch].append(arc.peer)
    given = _given(network)
    mapped = _fitted(_with_the_rest(given, neighbours)) if len(set(given.values())) > 1 else {}
    # To the scale of computed parts, whose links are about 1 long.
    parts = [_scaled(mapped, sqrt(len(mapped)))] if mapped else []
    seen = set(mapped)
    for switch in network.switches:
        if switch not in seen:
            component = list(_hops([switch], neighbours))
            seen.update(component)
            parts.append(_computed(component, neighbours))
    points = _fitted(_eased(_parted(_fitted(_packed(parts)))))
    return {switch: points[switch] for switch in network.switches}


def label(name: str) -> str:
    """Short enough to stand beside a switch."""
    return name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "\N{HORIZONTAL ELLIPSIS}"


def _given(network: Network) -> dict[str, Point]:
    def usable(value: object) -> bool:
        return isinstance(value, int | float) and abs(value) < 1e100  # Which NaN is not.

    return {
        switch: (known["x"], known["y"])
        for switch in network.switches
        if usable((known := network.attributes.get(switch, {})).get("x")) and usable(known.get("y"))
    }


def _hops(starts: list[str], neighbours: Neighbours) -> dict[str, int]:
    """From the nearest start, in breadth-first order."""
    hops, queue = dict.fromkeys(starts, 0), list(starts)
    for switch in queue:
        for peer in neighbours[switch]:
            if peer not in hops:
                hops[peer] = hops[switch] + 1
                queue.append(peer)
    return hops


def _with_the_rest(given: dict[str, Point], neighbours: Neighbours) -> dict[str, Point]:
    """A switch without coordinates goes between its placed neighbours, or a step from its only one."""
    points = _fitted(given)
    reached = _hops(list(given), neighbours)
    step = 0.5 / sqrt(len(reached))
    for index, switch in enumerate(reached):
        if switch not in points:
            near = [points[peer] for peer in neighbours[switch] if peer in points]
            x, y = (sum(axis) / len(near) for axis in zip(*near, strict=True))
            away, angle = step if len(set(near)) == 1 else step / 4, index * _GOLDEN_ANGLE
            points[switch] = x + away * cos(angle), y + away * sin(angle)
    return points


def _computed(component: list[str], neighbours: Neighbours) -> dict[str, Point]:
    """Distances on the page follow hop counts: pivot MDS, then stress majorisation where affordable."""
    size = len(component)
    if size <= 2:
        return {switch: (index, 0) for index, switch in enumerate(component)}
    import numpy as np

    refine = size <= _LARGEST_REFINED
    rows, nearest = {}, np.full(size, np.inf)
    for _ in range(size if refine else _PIVOTS):
        pivot = int(nearest.argmax())
        hops = _hops([component[pivot]], neighbours)
        rows[pivot] = np.array([hops[switch] for switch in component], dtype=float)
        nearest = np.minimum(nearest, rows[pivot])
    squares = np.array(list(rows.values())[:_PIVOTS]).T ** 2
    centred = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    axes = np.linalg.eigh(np.einsum("ij,ik->jk", centred, centred))[1][:, [-1, -2]]
    points = np.einsum("ij,jk->ik", centred, axes)
    points *= np.where(points[0] > 0, -1, 1) * sqrt(size) / np.ptp(points, axis=0).max()
    # Switches with the same neighbours would otherwise stay on one spot.
    angles = np.arange(size) * _GOLDEN_ANGLE
    spots = points[:, 0] + 1j * points[:, 1] + 0.2 * np.exp(1j * angles)
    if refine:
        wanted = np.array([rows[index] for index in range(size)])
        weights = np.divide(1, wanted**2, out=np.zeros_like(wanted), where=wanted > 0)
        pull, total = weights * wanted, weights.sum(1)
        for _ in range(_REFINEMENTS):
            apart = spots[:, None] - spots
            spots = (weights * spots + apart * (pull / np.maximum(abs(apart), 1e-9))).sum(1) / total
    return {switch: (spot.real, spot.imag) for switch, spot in zip(component, spots.tolist(), strict=True)}


def _box(points: dict[str, Point]) -> tuple[float, float, float, float]:
    """Left, bottom, width and height."""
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
    """In rows from the top, largest first."""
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


def _parted(points: dict[str, Point]) -> dict[str, Point]:
    """Switches on one spot, as in one city, go round it."""
    spacing = min(0.04, 0.3 / sqrt(len(points) or 1))
    crowds = defaultdict(list)
    for switch, (x, y) in points.items():
        crowds[ceil(x * 10 / spacing), ceil(y * 10 / spacing)].append(switch)
    parted = dict(points)
    for crowd in crowds.values():
        if len(crowd) > 1:
            for index, switch in enumerate(crowd):
                radius, angle = 0.6 * spacing * sqrt(index + 0.5), index * _GOLDEN_ANGLE
                x, y = points[crowd[0]]
                parted[switch] = x + radius * cos(angle), y + radius * sin(angle)
    return parted


def _eased(points: dict[str, Point]) -> dict[str, Point]:
    """Switches too close to tell apart push each other away. The others stay where they are."""
    if len(points) > _LARGEST_REFINED:
        return points
    spacing, spots = min(0.07, 0.45 / sqrt(len(points) or 1)), [complex(*point) for point in points.values()]
    for _ in range(_EASINGS):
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
