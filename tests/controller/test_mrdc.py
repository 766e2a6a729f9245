import random
from dataclasses import replace

import pytest

from qoscast.controller.model.channel import Costs, MemberState, Padding
from qoscast.controller.model.network import DelayLevel, Link, Metrics, build_network
from qoscast.controller.model.units import MBIT, MS
from tests.controller.mrdc_oracle import cheapest_join, feasible, paths_of, price
from tests.networks import World, network_of, random_network

both_versions = pytest.mark.parametrize("protocol", ["mrdc", "mrdc-central"])


def world_with(network, bound, variation, protocol="mrdc", source="s", **keys):
    return World(network, bound, source, protocol, keys={"variation_bound": round(variation * MS), **keys})


def fixed(text):
    network = network_of(text)
    links = (Link(*(replace(arc, hold_step=0) for arc in link.arcs)) for link in network.links)
    return replace(network, links=tuple(links))


def joins_against_brute_force(seeds, protocol, costs):
    """For each join on small random networks: the cost that MRDC paid and the least possible, or None."""
    for seed in seeds:
        rng = random.Random(seed)
        network = random_network(rng, 6, levels=True)
        world = world_with(network, rng.randint(10, 18), rng.randint(1, 6), protocol, "s0", costs=costs)
        for member in rng.sample(network.switches[1:], 4):
            before = world.tree
            world.join(member)
            world.settle()
            paths, tree = paths_of(network, world.tree), world.tree
            assert feasible({switch: paths[switch] for switch, _ in tree.members}, world.channel)
            assert tree.cost == sum(
                price(network.arcs[arc.switch_port], arc.delay) for arc in tree.arc_into.values()
            )
            served = world.member_event(member).state is MemberState.SERVED
            yield (
                tree.cost - before.cost if served else None,
                cheapest_join(network, before, member, world.channel),
            )
            if not served:
                world.leave(member)


@both_versions
@pytest.mark.parametrize("costs", Costs)
def test_joins_keep_the_constraints_and_match_brute_force(protocol, costs):
    results = list(joins_against_brute_force(range(40), protocol, costs))
    possible = [(paid, least) for paid, least in results if least is not None]
    assert [paid for paid, least in results if least is None and paid is not None] == []
    assert 60 < len(possible) < len(results)
    assert all(paid is None or paid >= least for paid, least in possible)
    assert sum(paid == least for paid, least in possible) >= 0.95 * len(possible)


@both_versions
@pytest.mark.parametrize("order", ["nf", "fn"])
def test_the_near_member_is_held_back_on_its_own_link(protocol, order):
    world = world_with("s-a:1 a-n:4 a-f:29", 35, 10, protocol)
    for member in order:
        world.join(member)
        world.settle()
    assert [world.tree.delay_to(switch) for switch in "anf"] == [MS, 25 * MS, 30 * MS]
    assert world.messages["bid"] == (4 if protocol == "mrdc" else 2)


def test_links_that_cannot_hold_are_solved_by_routing_or_refused():
    world = world_with(fixed("s-f:30 s-n:5:1 s-x:12:9 x-n:12:9 s-z:3"), 40, 10)
    for member in "fnz":
        world.join(member)
        world.settle()
    assert world.settle() == {"s-f", "s-x", "x-n"}
    assert "10 ms of the other members" in world.member_event("z").reason
    world.leave("f")
    world.leave("n")
    assert world.settle() == {"s-z"}


@both_versions
def test_overlapping_joins_cannot_break_the_bound_together(protocol):
    # Each of a and b is within 5 ms of m, but they are 8 ms apart.
    world = world_with(fixed("s-m:10 s-a:6 s-b:14"), 40, 5, protocol)
    world.join("m")
    world.settle()
    world.join("a")
    world.join("b")
    assert world.settle() == {"s-m", "s-a"}


@pytest.mark.parametrize(("costs", "links"), [(Costs.CONVEX, {"s-a", "a-d"}), (Costs.INTEGER, {"s-d"})])
def test_the_integer_search_rounds_costs_up(costs, links):
    world = world_with("s-a:1:0.1 a-d:1:0.1 s-d:1:0.9", 10, 5, costs=costs)
    world.join("d")
    assert world.settle() == links


def test_the_delay_is_divided_where_it_saves_most():
    def link(*costs):
        metrics = Metrics(MS, levels=tuple(DelayLevel(n * MS, cost) for n, cost in enumerate(costs, 1)))
        return metrics, metrics

    network = build_network(
        "sad", [("s", "a", *link(9, 4, 1)), ("a", "d", *link(3, 2, 1))], dict(zip("sad", "sad", strict=True))
    )
    world = world_with(network, 4, 1)
    world.join("d")
    world.settle()
    assert (world.tree.delay_to("a"), world.tree.cost) == (3 * MS, 4)


def test_a_full_link_is_routed_round_or_named():
    world = world_with("s-d:1:1 s-a:1:1 a-d:1:1", 10, 5, rate=2 * MBIT)
    world.leave_free("s", "d", 0)
    world.leave_free("a", "d", 0)
    world.join("d")
    assert world.settle() == set()
    assert "link s > d has 0 Mbit/s free" in world.member_event("d").reason
    world.leave_free("a", "d", 2)
    assert world.settle() == {"s-a", "a-d"}


@pytest.mark.parametrize(("padding", "delays"), [(Padding.NEEDED, [5, 10]), (Padding.FULL, [100])])
def test_padding_no_more_than_needed_leaves_room_for_others(padding, delays):
    world = world_with("s-a:5 a-b:5", 100, 100, padding=padding)
    for member in "ab":
        world.join(member)
        world.settle()
    assert sorted(world.tree.delay_to(switch) / MS for switch, _ in world.tree.members) == delays


def test_a_repair_comes_before_a_member_that_was_refused():
    world = world_with(fixed("s-a:2 a-f:20 a-x:10 x-f:11"), 40, 5)
    for member in "fa":
        world.join(member)
        world.settle()
    world.set_link("a", "f", up=False)
    assert world.settle() == {"s-a", "a-x", "x-f"}
