from dataclasses import replace
from itertools import combinations, pairwise
from math import dist

import pytest

from qoscast.controller.model.network import Metrics, build_network
from qoscast.layout import positions


def network(links, alone=(), **coordinates):
    switches = {*alone, *(switch for link in links for switch in link)}
    built = build_network(switches, [(a, b, Metrics(1), Metrics(1)) for a, b in links])
    return replace(built, attributes={name: {"x": x, "y": y} for name, (x, y) in coordinates.items()})


def test_coordinates_keep_their_proportions_and_direction():
    points = positions(network(["ab", "bc"], a=(10, 50), b=(30, 50), c=(30, 60)))
    assert [points[name] for name in "abc"] == [pytest.approx(p) for p in [(0, 0.25), (1, 0.25), (1, 0.75)]]


def test_a_switch_without_coordinates_lies_between_its_neighbours():
    assert dist(positions(network(["ab", "bc"], a=(0, 0), c=(8, 0)))["b"], (0.5, 0.5)) < 0.1


@pytest.mark.parametrize(
    "case",
    [
        network([], alone="a"),
        network(["ab", "ac", "ad", "ae", "af"]),
        network(["ab", "bc", "ca", "de", "fg", "gh"], alone="xyz"),
        network(["ab", "bc"], a=(1, 1), b=(1, 1), c=(1, 1)),
        network(["ab", "bc", "cd", "de", "xy"], a=(0, 0), b=(0, 0), c=(0, 0), d=(5, 5)),
        network(["ab", "bc", "cd"], a=("east", 1), b=(float("nan"), 2), c=(10**400, 0), d=(None, [])),
    ],
)
def test_every_switch_has_its_own_place_every_time(case):
    points = positions(case)
    assert tuple(points) == case.switches and points == positions(case)
    assert all(-1e-9 <= value <= 1 + 1e-9 for point in points.values() for value in point)
    assert all(dist(a, b) > 0.02 for a, b in combinations(points.values(), 2))


@pytest.mark.parametrize("size", [12, 2000])
def test_a_ring_is_drawn_as_a_ring(size):
    points = positions(network(list(pairwise(f"s{index % size}" for index in range(size + 1)))))
    assert all(0.4 < dist(point, (0.5, 0.5)) < 0.6 for point in points.values())
