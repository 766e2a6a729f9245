"""A layout in which few links cross, for the dashboard. networkx has none, except for planar graphs.

It starts from the computed layout, and moves one switch at a time to the best of some random places, as in
simulated annealing. The result is the same on every run.
"""

from dataclasses import dataclass, replace
from math import sqrt

import numpy as np
from numpy.typing import NDArray

from qoscast.controller.model.network import Network
from qoscast.layout import Point, positions

Spots = NDArray[np.complex128]
Pairs = NDArray[np.int_]

MOST_LINKS = 250
"""A move takes time in proportion to the number of links. A larger network keeps the computed layout."""
MOVES_PER_SWITCH, MOST_MOVES, PLACES_TRIED = 50, 1200, 24
WIDTH = 1.5
"""Of the drawing, whose height is 1."""


@dataclass(frozen=True)
class Untangled:
    """The positions, and how many pairs of links cross at them and `before`, at the usual positions."""

    points: dict[str, Point]
    crossings: int | None = None
    before: int | None = None


def untangle(network: Network) -> Untangled:
    index = {switch: number for number, switch in enumerate(network.switches)}
    pairs = sorted({tuple(sorted(index[end] for end in link.switches)) for link in network.links})
    computed = replace(network, attributes={})
    if not 0 < len(pairs) <= MOST_LINKS:
        return Untangled(positions(computed))
    links, usual = np.array(pairs), positions(network)
    if not (before := _count_crossings(_spots(usual), links)):
        return Untangled(usual, 0, 0)
    spots = _annealed(_stretched(_spots(positions(computed))), links)
    if (after := _count_crossings(spots, links)) >= before:
        return Untangled(usual, before, before)
    spots = (_stretched(spots) - complex(WIDTH, 1) / 2) / WIDTH + 0.5 + 0.5j
    points = {switch: (spot.real, spot.imag) for switch, spot in zip(index, spots.tolist(), strict=True)}
    return Untangled(points, after, before)


def _spots(points: dict[str, Point]) -> Spots:
    return np.array([complex(*point) for point in points.values()])


def _stretched(spots: Spots) -> Spots:
    x, y = ((axis - axis.min()) / (np.ptp(axis) or 1) for axis in (spots.real, spots.imag))
    return np.asarray(WIDTH * x + 1j * y)


def _cross(a: Spots, b: Spots, c: Spots, d: Spots) -> NDArray[np.bool_]:
    """Whether the line from a to b crosses the one from c to d. Lines that share an end do not."""

    def parts(start: Spots, end: Spots, one: Spots, other: Spots) -> NDArray[np.bool_]:
        along = np.conj(end - start)
        return np.asarray((along * (one - start)).imag * (along * (other - start)).imag < -1e-12)

    return parts(a, b, c, d) & parts(c, d, a, b)


def _count_crossings(spots: Spots, links: Pairs) -> int:
    a, b = spots[links.T]
    return int(_cross(a[:, None], b[:, None], a, b).sum()) // 2


def _closeness(point: Spots, a: Spots, b: Spots, room: float) -> NDArray[np.float64]:
    """1 for a point on the line from a to b, and 0 for one that is `room` or more away from it."""
    share = np.clip(((point - a) / (b - a + 1e-9)).real, 0, 1)
    return np.asarray(np.maximum(0, 1 - abs(a + share * (b - a) - point) / room))


def _annealed(spots: Spots, links: Pairs) -> Spots:
    rng, size = np.random.RandomState(1), len(spots)
    spacing, moves = sqrt(WIDTH / size), min(MOVES_PER_SWITCH * size, MOST_MOVES)
    for move in range(moves):
        switch, heat = move % size, 1 - move / moves
        steps = rng.normal(size=PLACES_TRIED) + 1j * rng.normal(size=PLACES_TRIED)
        places = spots[switch] + steps * spacing * rng.uniform(0, 0.3 + 2 * heat, PLACES_TRIED)
        places = np.clip(places.real, 0, WIDTH) + 1j * np.clip(places.imag, 0, 1)
        places[0] = spots[switch]
        costs = _costs(places, switch, spots, links, spacing)
        spots[switch] = places[np.argmin(costs - 0.7 * heat**2 * rng.gumbel(size=PLACES_TRIED))]
    return spots


def _costs(places: Spots, switch: int, spots: Spots, links: Pairs, spacing: float) -> NDArray[np.float64]:
    """For each place of the switch: its links' crossings, plus penalties for crowding and for long links."""
    own = (links == switch).any(axis=1)
    neighbours = links[own][links[own] != switch]
    (a, b), ends = spots[links[~own].T], spots[neighbours]
    others = np.delete(np.arange(len(spots)), switch)
    here, room = places[:, None], 0.33 * spacing
    crossings = _cross(here[:, None], ends[:, None], a, b).sum(axis=(1, 2))
    on_links = _closeness(here, a, b, room).sum(axis=1)
    passed = _closeness(spots[others], here[:, None], ends[:, None], room) * (others != neighbours[:, None])
    crowding = np.maximum(0, 1 - abs(here - spots[others]) / (0.9 * spacing)).sum(axis=1)
    lengths = (abs(here - ends) ** 2).sum(axis=1) / spacing**2
    return np.asarray(crossings + 4 * (on_links + passed.sum(axis=(1, 2))) + 6 * crowding + 0.08 * lengths)
