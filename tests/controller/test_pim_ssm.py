"""PIM-SSM's paths, against networkx's routes to the source."""

import random

import networkx as nx
import pytest

from qoscast.controller.model.network import Metrics, build_network
from qoscast.controller.model.units import MBIT, MS
from qoscast.controller.sim.simulator import Impairments
from tests.controller.test_properties import EXAMPLES, disturb
from tests.networks import World, random_network


def lopsided():
    """From s to m, the way over a is the quick one. From m to s, it is the way over b."""
    links = [("s", "a", 1, 9), ("a", "m", 1, 9), ("s", "b", 6, 2), ("b", "m", 6, 2)]
    both = [(a, b, Metrics(there * MS), Metrics(back * MS)) for a, b, there, back in links]
    return build_network(list("sabm"), both, {name: name for name in "sabm"})


@pytest.mark.parametrize(("protocol", "links"), [("spt", {"s-a", "a-m"}), ("pim-ssm", {"s-b", "b-m"})])
def test_the_stream_takes_the_reverse_of_the_route_to_the_source(protocol, links):
    world = World(lopsided(), 20, protocol=protocol)
    world.join("m")
    assert world.settle() == links


def test_a_late_reverse_path_is_refused_until_the_route_changes():
    world = World(lopsided(), 10, protocol="pim-ssm")
    world.join("m")
    assert world.settle() == set()
    assert "reverse path takes 12 ms, bound is 10 ms" in world.member_event("m").reason
    world.set_link("s", "b", up=False)
    assert world.settle() == {"s-a", "a-m"}


def test_joins_merge_and_only_the_switch_whose_route_changed_joins_again():
    world = World("s-a:1 a-x:1 s-b:2 b-x:2 x-m:1 x-n:1", 20, protocol="pim-ssm")
    world.join("m")
    world.join("n")
    assert world.settle() == {"s-a", "a-x", "x-m", "x-n"} and world.messages["join"] == 4
    world.set_link("a", "x", up=False)
    assert world.settle() == {"s-b", "b-x", "x-m", "x-n"} and world.messages["join"] == 6
    world.set_link("a", "x", up=True)
    assert world.settle() == {"s-a", "a-x", "x-m", "x-n"} and world.messages["join"] == 8


def test_a_better_route_is_taken_at_once_and_costs_packets():
    world = World("s-a:2 a-m:2 s-b:6 b-m:6", 30, protocol="pim-ssm")
    world.set_link("a", "m", up=False)
    world.join("m")
    world.settle()
    world.stream(50)
    world.set_link("a", "m", up=True)
    world.stream(50)
    assert world.settle() == {"s-a", "a-m"}
    assert 0 < world.lost("m") <= 12 + 4 and world.duplicates("m") == 0


def test_a_full_link_is_waited_for_and_not_avoided():
    world = World("s-a:1 a-x:1 x-m:1 s-m:9", 20, protocol="pim-ssm", keys={"rate": 2 * MBIT})
    world.leave_free("a", "x", 1)
    world.join("m")
    assert world.settle() == set() and "link a > x has 1 Mbit/s free" in world.member_event("m").reason
    world.leave_free("a", "x", 5)
    assert world.settle() == {"s-a", "a-x", "x-m"}


@pytest.mark.parametrize("seed", range(EXAMPLES))
@pytest.mark.parametrize(("protocol", "metric"), [("pim-ssm", "delay"), ("pim-ssm-cost", "cost")])
def test_any_history_ends_with_exactly_the_reverse_paths_that_fit(protocol, metric, seed):
    rng = random.Random(seed)
    drawn = random_network(rng, rng.randint(4, 14))

    def untied(arc):
        return Metrics(arc.delay + rng.randrange(MS), arc.cost + rng.random(), arc.bandwidth)

    links = [(*link.switches, *map(untied, link.arcs)) for link in drawn.links]
    network = build_network(drawn.switches, links, {name: name for name in drawn.switches})
    keys = {"rate": rng.choice([0, 6 * MBIT])}
    lossy = Impairments(loss=rng.choice([0, 0.2]), detection=rng.choice([0, 8 * MS]), seed=seed)
    world = World(network, rng.randint(10, 40), "s0", protocol, keys=keys, impairments=lossy)
    world.open(*network.switches[1:])
    for _ in range(3):
        for _ in range(rng.randint(0, 8)):
            world.run(rng.choice([0, 3, 40]))
            disturb(world, rng)
        world.settle()
        sim, backwards = world.sim, nx.DiGraph()
        backwards.add_node("s0")
        for arc in sorted(network.arcs.values(), key=lambda each: -getattr(each, metric)):
            if network.link_at[arc.switch_port] not in sim.down_links:
                down = network.arcs[arc.peer, arc.peer_port]
                backwards.add_edge(arc.peer, arc.switch, weight=getattr(arc, metric), arc=down)
        expected = {}
        for switch, path in nx.single_source_dijkstra_path(backwards, "s0").items():
            arcs = [backwards.edges[pair]["arc"] for pair in nx.utils.pairwise(path)]
            if (
                network.host(switch).switch_port in sim.members["c"]
                and sum(arc.delay for arc in arcs) <= world.channel.delay_bound
                and all(arc.reservable >= keys["rate"] for arc in arcs)
            ):
                expected[switch] = arcs
        assert {switch: list(world.tree.path_to(switch)) for switch, _ in world.tree.members} == expected
