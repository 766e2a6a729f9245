"""`search` and `exact`, against every possible tree of small networks."""

import random
from itertools import product

import pytest

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.errors import InputError
from qoscast.controller.model.units import MBIT, MS
from qoscast.controller.planners import exact
from qoscast.controller.planners.exact import exact_tree
from qoscast.controller.planners.search import search_tree
from tests.networks import network_of, random_network


def tree_request(seed, size):
    rng = random.Random(seed)
    network = random_network(rng, size)
    source, *others = rng.sample(network.hosts, rng.choice([1, 1, 2]))
    members = [host.switch_port for host in rng.sample(network.hosts, size * 2 // 3)]
    keys = {"quorum": rng.choice([None, None, 2]), "other_sources": tuple(others)}
    bound, rate = rng.randint(4, 25) * MS, rng.choice([0, 6]) * MBIT
    return network, Channel("c", "239.1.1.1", source, bound, rate, **keys), members


def brute_force(network, channel, members):
    """The most members that any tree serves, up to the quorum, and the least that this costs."""
    roots = {source.switch for source in channel.sources}
    choices = [
        [None, *(a for a in network.arcs.values() if a.peer == switch and a.reservable >= channel.rate)]
        for switch in network.switches
        if switch not in roots
    ]
    results = []
    for choice in product(*choices):
        arcs, delay = [arc for arc in choice if arc], dict.fromkeys(roots, 0)
        for _ in arcs:
            delay.update({a.peer: delay[a.switch] + a.delay for a in arcs if a.switch in delay})
        served = sum(delay.get(switch, 10**18) <= channel.delay_bound for switch, _ in members)
        results.append((-min(served, channel.quorum or served), sum(arc.cost for arc in arcs)))
    return -min(results)[0], min(results)[1]


def check(channel, members, solution):
    tree = solution.tree
    assert all(tree.delay_to(switch) <= channel.delay_bound for switch, _ in tree.members)
    assert {tree.root_of(switch) for switch, _ in tree.members} <= {s.switch for s in channel.sources}
    assert all(arc.reservable >= channel.rate and tree.members_below()[s] for s, arc in tree.arc_into.items())
    met = len(tree.members) == channel.quorum
    assert set(solution.refused) == (set() if met else set(members) - tree.members)
    return len(tree.members), tree.cost


@pytest.mark.parametrize("seed", range(30))
def test_both_find_the_optimum_of_small_networks(seed):
    _, channel, members = asked = tree_request(seed, 6)
    proof = exact_tree(*asked)
    assert (
        check(channel, members, proof) == check(channel, members, search_tree(*asked)) == brute_force(*asked)
    )
    assert proof.lower_bound == proof.tree.cost


@pytest.mark.parametrize("seed", range(6))
def test_search_is_valid_and_repeats(seed):
    _, channel, members = asked = tree_request(seed, 30)
    found = search_tree(*asked, seed=seed, steps=200)
    assert found == search_tree(*asked, seed=seed, steps=200)
    served, cost = check(channel, members, found)
    most, least = check(channel, members, exact_tree(*asked))
    assert served == most and least <= cost <= search_tree(*asked, seed=seed, steps=0).tree.cost


def test_out_of_time_exact_gives_a_tree_and_claims_no_proof():
    _, channel, members = asked = tree_request(1, 60)
    hurried = exact_tree(*asked, time_limit=1)
    check(channel, members, hurried)
    assert 0 < hurried.lower_bound < exact_tree(*asked).tree.cost <= hurried.tree.cost


@pytest.mark.parametrize("plan", [search_tree, exact_tree])
@pytest.mark.parametrize(("bound", "cost"), [(10 * MS, 0.5), (10 * MS - 1, 0.7)])
def test_the_bound_holds_to_the_nanosecond(plan, bound, cost):
    network = network_of("s-x:5:0.25 x-a:5:0.25 s-a:1:0.7 s-y:1:0.5 y-x:1:0.5")
    channel = Channel("c", "239.1.1.1", network.host("s"), bound)
    assert plan(network, channel, [network.host("a").switch_port]).tree.cost == cost


def test_exact_refuses_a_program_too_large_to_build(monkeypatch):
    monkeypatch.setattr(exact, "MAX_FLOWS", 10)
    with pytest.raises(InputError, match="over its limit of 10; use search"):
        exact_tree(*tree_request(1, 60))


@pytest.mark.parametrize("base", [10**7, 0])
def test_exact_with_costs_of_very_different_sizes(base):
    costs = {"s-a": 1, "s-b": 2, "s-c": 0, "a-b": 3, "a-c": 10**12, "b-c": 1}
    network = network_of(" ".join(f"{ends}:1:{base + cost}" for ends, cost in costs.items()))
    channel = Channel("c", "239.1.1.1", network.host("s"), 2 * MS)
    proof = exact_tree(network, channel, [network.host(name).switch_port for name in "abc"])
    assert proof.tree.cost == proof.lower_bound == 3 * base + 2
