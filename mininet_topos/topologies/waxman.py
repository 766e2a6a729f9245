"""Seeded, two-connected Waxman networks.

Switches lie at random in a unit square, and the chance of a link falls with its length d as
beta * exp(-d / (alpha * L)), where L is the square's diagonal. Sparse graphs of this kind are almost never
two-connected, so the links that make them so are drawn first, by the same law.

Only `random()` is used, the one method whose sequence Python promises to keep.
"""

import math
import random
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, combinations
from typing import Any

import networkx as nx

from qoscast.controller.model.errors import InputError, error_context, unknown_name_error
from qoscast.controller.model.network import MAX_LINKS, MAX_SWITCHES, Metrics, Network, build_network
from qoscast.controller.model.units import MS

DIAGONAL = math.sqrt(2)
MAX_NODES_WITH_BETA = 600
DRAWS = 2000
_RANGES = {
    "nodes": (3, MAX_SWITCHES),
    "degree": (2, math.inf),
    "seed": (-math.inf, math.inf),
    "alpha": (0.05, 1),
    "beta": (0, 1),
}


@dataclass(frozen=True)
class WaxmanOptions:
    """The parameters of a Waxman network, as written after `waxman:`."""

    nodes: int = 20
    degree: float | None = None
    seed: int = 1
    alpha: float = 0.25
    beta: float | None = None

    @classmethod
    def model_validate(cls, values: Mapping[str, object]) -> "WaxmanOptions":
        """Checks the values as a file's schema would, but without pydantic, which is slow to load."""
        checked: dict[str, Any] = {}
        for key, value in values.items():
            with error_context(key[:60]):
                if key not in _RANGES:
                    raise unknown_name_error("key", key, _RANGES)
                checked[key] = _option(key, str(value))
        return cls(**checked)


def _option(key: str, text: str) -> float:
    whole = key in ("nodes", "seed")
    try:
        number = int(re.sub(r"\.0+$", "", text)) if whole else float(text)
    except ValueError:
        raise InputError("must be a whole number" if whole else "must be a number") from None
    least, most = _RANGES[key]
    if not whole and not math.isfinite(number):
        raise InputError("must be a finite number")
    if key == "beta" and number <= least:
        raise InputError(f"must be greater than {least}")
    if number < least:
        raise InputError(f"must be greater than or equal to {least}")
    if number > most:
        raise InputError(f"must be less than or equal to {most}")
    return number


def waxman_from_options(text: str, seed: int | None = None) -> Network:
    values: dict[str, str] = {}
    with error_context(f"waxman:{text}"):
        for option in filter(str.strip, text.split(",")):
            key, equals, value = (part.strip() for part in option.lower().partition("="))
            if not (key and equals) or key in values:
                raise InputError(f"write each option once, like nodes=20; found {option!r}")
            values[key] = value
        options = WaxmanOptions.model_validate(values)
        return waxman_network(options if seed is None else replace(options, seed=seed))


def waxman_network(options: WaxmanOptions) -> Network:
    size, notes = options.nodes, []
    by_chance = options.degree is None and options.beta is not None
    wanted = round(size * min(size, options.degree or min(4, size - 1)) / 2)
    if by_chance and size > MAX_NODES_WITH_BETA:
        raise InputError(f"beta works up to {MAX_NODES_WITH_BETA} nodes; give degree instead")
    if wanted > (most := min(size * (size - 1) // 2, MAX_LINKS)):
        raise InputError(f"degree is too high: {size} nodes can have at most {most:,} links")
    generator = _Generator(options)
    if by_chance:
        generator.link_by_chance(options.beta or 0)
    generator.make_two_connected()
    if not by_chance:
        generator.fill(wanted)
        if options.beta is not None:
            notes.append("beta has no effect when degree is given")
        if len(generator.links) > wanted:
            notes.append(f"the mean degree is {2 * len(generator.links) / size:.2f}, to be two-connected")
    links = []
    for a, b in sorted(generator.links):
        tenths = round(10 + 90 * min(1, generator.distance(a, b)))
        metrics = Metrics(tenths * MS // 10, 1 + generator.pick(range(100)))
        links.append((f"s{a + 1}", f"s{b + 1}", metrics, metrics))
    places = {f"s{n}": {"x": round(x, 4), "y": round(y, 4)} for n, (x, y) in enumerate(generator.points, 1)}
    return replace(build_network(places, links), attributes=places, notes=tuple(notes))


def _in_order(components: Iterable[Iterable[Any]]) -> list[list[int]]:
    """Sorts the components, so that a seed's network does not depend on the order that networkx gives."""
    return sorted(map(sorted, components))


class _Generator:
    """Places the switches in the unit square, and adds random links between them.

    The order of the random draws is part of the result: a seed must always give the same network.
    """

    def __init__(self, options: WaxmanOptions) -> None:
        self._random = random.Random(options.seed).random
        self._scale = options.alpha * DIAGONAL
        self.nodes = range(options.nodes)
        self.points = [(self._random(), self._random()) for _ in self.nodes]
        self.links: list[tuple[int, int]] = []
        self._graph: nx.Graph[int] = nx.empty_graph(self.nodes)

    def distance(self, a: int, b: int) -> float:
        return math.dist(self.points[a], self.points[b])

    def pick(self, choices: Sequence[int]) -> int:
        return choices[int(self._random() * len(choices))]

    def link_by_chance(self, beta: float) -> None:
        self._link(pair for pair in combinations(self.nodes, 2) if self._accepts(*pair, beta))

    def make_two_connected(self) -> None:
        """Gives every switch two links, joins the components, then links pairs of leaf blocks until no switch
        is a cut vertex."""
        for node in self.nodes:
            while len(self._graph[node]) < 2:
                self._draw([node], self.nodes)
        while len(apart := sorted(_in_order(nx.connected_components(self._graph)), key=len)) > 1:
            for part in apart[:-1]:
                self._draw(part, apart[-1])
        while len(found := _in_order(nx.biconnected_components(self._graph))) > 1:
            cuts = {node for node, count in Counter(chain(*found)).items() if count > 1}
            ends = [
                [n for n in block if n not in cuts] for block in found if len(cuts.intersection(block)) == 1
            ]
            for first, second in zip(ends[::2], ends[1::2], strict=False):
                self._draw(first, second)

    def fill(self, links: int) -> None:
        missing = links - len(self.links)
        if 8 * links < len(self.nodes) ** 2:
            for _ in range(missing):
                self._draw(self.nodes, self.nodes)
            return
        # Drawing would mostly hit existing links; an exponential race picks by the same weights.
        race = [
            (-math.log(1 - self._random()) / self._weight(*pair), pair)
            for pair in combinations(self.nodes, 2)
            if not self._graph.has_edge(*pair)
        ]
        self._link(pair for _, pair in sorted(race)[: max(0, missing)])

    def _link(self, pairs: Iterable[tuple[int, int]]) -> None:
        for a, b in pairs:
            self.links.append((min(a, b), max(a, b)))
            self._graph.add_edge(a, b)

    def _weight(self, a: int, b: int) -> float:
        return math.exp(-self.distance(a, b) / self._scale)

    def _accepts(self, a: int, b: int, factor: float) -> bool:
        return self._random() < factor * self._weight(a, b)

    def _draw(self, left: Sequence[int], right: Sequence[int]) -> None:
        """Adds one link from `left` to `right`, by rejection sampling. The chance of acceptance rises after
        many rejections, so that a remote switch gets its link too."""
        factor = 1.0
        while True:
            for _ in range(DRAWS):
                a, b = self.pick(left), self.pick(right)
                if a != b and not self._graph.has_edge(a, b) and self._accepts(a, b, factor):
                    self._link([(a, b)])
                    return
            factor *= 10
