from itertools import combinations
from math import dist

from qoscast.layout import positions
from qoscast.mininet_topos.scenarios.demo import TOPOLOGY
from qoscast.mininet_topos.topologies import load_topology
from qoscast.untangle import untangle
from tests.networks import network_of


def crossings(network, points):
    def left(a, b, c):
        return (b[0] - a[0]) * (c[1] - a[1]) > (b[1] - a[1]) * (c[0] - a[0])

    lines = [[points[end] for end in link.switches] for link in network.links]
    return sum(
        len({a, b, c, d}) == 4 and left(a, b, c) != left(a, b, d) and left(c, d, a) != left(c, d, b)
        for (a, b), (c, d) in combinations(lines, 2)
    )


def test_the_demo_has_far_fewer_crossings_and_its_switches_stay_apart():
    network = load_topology(TOPOLOGY)
    found = untangle(network)
    assert found.before == crossings(network, positions(network))
    assert found.crossings == crossings(network, found.points) < found.before / 3
    assert min(dist(*pair) for pair in combinations(found.points.values(), 2)) > 0.05


def test_a_network_without_crossings_keeps_its_positions():
    network = network_of("a-b:1 b-c:1")
    assert untangle(network).points == positions(network)
