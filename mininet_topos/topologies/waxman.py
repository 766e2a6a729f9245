"""Seeded, two-connected Waxman networks.

Switches lie at random in a unit square, and the chance of a link falls with its length d as
beta * exp(-d / (alpha * L)), where L is the square's diagonal. Sparse graphs of this kind are almost never
two-connected, so the links that make them so are drawn first, by the same law.

Only `random()` is used, the one method whose sequence Python promises to keep.
"""

import math
import random
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Annotated, Any

import networkx as nx
from pydantic import Field

from controller.model.errors import InputError
from controller.model.network import MAX_LINKS, MAX_SWITCHES, Metrics, Network, build_network
from controller.model.units import MS
from mininet_topos.documents import Document, Schema

DIAGONAL = math.sqrt(2)
MAX_NODES_WITH_BETA = 600
DRAWS = 2000


class WaxmanOptions(Schema):
    nodes: Annotated[int, Field(ge=3, le=MAX_SWITCHES)] = 20
    degree: Annotated[float, Field(ge=2, allow_inf_nan=False)] | None = None
    seed: int = 1
    alpha: Annotated[float, Field(ge=0.05, le=1)] = 0.25
    beta: Annotated[float, Field(gt=0, le=1)] | None = None


def waxman_from_options(text: str, seed: int | None = None) -> Network:
    values: dict[str, str] = {}
    document = Document(f"waxman:{text}", values)
    for option in filter(str.strip, text.split(",")):
        key, equals, value = (part.strip() for part in option.partition("="))
        if not equals or key in values:
            raise document.error((), f"write each option once, like nodes=20; found {option!r}")
        values[key] = value
    options = document.validate(WaxmanOptions)
    if seed is not None:
        options.seed = seed
    with document.at():
        return waxman_network(options)


def waxman_network(options: WaxmanOptions) -> Network:
    size, notes = options.nodes, []
    by_chance = options.degree is None and options.beta is not None
    wanted = round(size * (options.degree or min(4, size - 1)) / 2)
    if by_chance and size > MAX_NODES_WITH_BETA:
        raise InputError(f"beta works up to {MAX_NODES_WITH_BETA} nodes; give degree instead")
    if wanted > (most := min(size * (size - 1) // 2, MAX_LINKS)):
        raise InputError(f"degree is too high: {size} nodes can have at most {most:,} links")
    plane = _Plane(options)
    if by_chance:
        plane.link_by_chance(options.beta or 0)
    plane.make_two_connected()
    if not by_chance:
        plane.fill(wanted)
        if options.beta is not None:
            notes.append("beta has no effect when degree is given")
        if plane.graph.number_of_edges() > wanted:
            notes.append(
                f"the mean degree is {2 * plane.graph.number_of_edges() / size:.2f}, to be two-connected"
            )
    links = []
    for a, b in sorted(sorted(edge) for edge in plane.graph.edges):
        tenths = round(10 + 90 * min(1, plane.distance(a, b)))
        metrics = Metrics(tenths * MS // 10, 1 + plane.pick(range(100)))
        links.append((f"s{a + 1}", f"s{b + 1}", metrics, metrics))
    places = {f"s{n}": {"x": round(x, 4), "y": round(y, 4)} for n, (x, y) in enumerate(plane.points, 1)}
    return replace(build_network(places, links), attributes=places, notes=tuple(notes))


class _Plane:
    def __init__(self, options: WaxmanOptions) -> None:
        self._random = random.Random(options.seed).random
        self._scale = options.alpha * DIAGONAL
        self.nodes = range(options.nodes)
        self.points = [(self._random(), self._random()) for _ in self.nodes]
        self.graph: nx.Graph[int] = nx.empty_graph(self.nodes)

    def distance(self, a: int, b: int) -> float:
        return math.dist(self.points[a], self.points[b])

    def pick(self, choices: Sequence[int]) -> int:
        return choices[int(self._random() * len(choices))]

    def link_by_chance(self, beta: float) -> None:
        self.graph.add_edges_from(pair for pair in combinations(self.nodes, 2) if self._lucky(*pair, beta))

    def make_two_connected(self) -> None:
        for node in self.nodes:
            while self.graph.degree[node] < 2:
                self._draw([node], self.nodes)
        while len(parts := sorted(map(sorted, nx.connected_components(self.graph)), key=len)) > 1:
            for part in parts[:-1]:
                self._draw(part, parts[-1])
        while cuts := set[object](nx.articulation_points(self.graph)):
            blocks: list[list[Any]] = sorted(map(sorted, nx.biconnected_components(self.graph)))
            ends = [
                [n for n in block if n not in cuts] for block in blocks if len(cuts.intersection(block)) == 1
            ]
            for first, second in zip(ends[::2], ends[1::2], strict=False):
                self._draw(first, second)

    def fill(self, links: int) -> None:
        missing = links - self.graph.number_of_edges()
        if 8 * links < len(self.nodes) ** 2:
            for _ in range(missing):
                self._draw(self.nodes, self.nodes)
            return
        # Drawing would mostly hit existing links; an exponential race picks by the same weights.
        race = [
            (-math.log(1 - self._random()) / self._weight(*pair), pair)
            for pair in combinations(self.nodes, 2)
            if not self.graph.has_edge(*pair)
        ]
        self.graph.add_edges_from(pair for _, pair in sorted(race)[: max(0, missing)])

    def _weight(self, a: int, b: int) -> float:
        return math.exp(-self.distance(a, b) / self._scale)

    def _lucky(self, a: int, b: int, factor: float) -> bool:
        return self._random() < factor * self._weight(a, b)

    def _draw(self, left: Sequence[int], right: Sequence[int]) -> None:
        """Add one new link. The odds rise with time, so that a remote switch gets its link too."""
        factor = 1.0
        while True:
            for _ in range(DRAWS):
                a, b = self.pick(left), self.pick(right)
                if a != b and not self.graph.has_edge(a, b) and self._lucky(a, b, factor):
                    self.graph.add_edge(a, b)
                    return
            factor *= 10
