import random
from dataclasses import replace
from itertools import combinations

import pytest

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.errors import InputError
from qoscast.controller.model.network import DelayLevel, Metrics, build_network
from qoscast.controller.model.units import MBIT, MS
from qoscast.controller.planners.baselines import BASELINES
from qoscast.controller.planners.baselines.dkpp import dkpp
from qoscast.controller.planners.baselines.dsph_dcmt import dsph
from qoscast.controller.planners.baselines.hmcop import h_mcop
from qoscast.controller.planners.baselines.rimqos_jia import Conditions, jia, rimqos
from qoscast.controller.planners.baselines.tree_builder import Paths, TreeBuilder
from qoscast.controller.planners.spt import least_delay_tree
from tests.networks import network_of, random_network


def tree_request(network, bound_ms, members, source="s", **keys):
    network = network_of(network) if isinstance(network, str) else network
    channel = Channel("c", "239.1.1.1", network.host(source), bound_ms * MS, **keys)
    return network, channel, [network.host(member).switch_port for member in members]


def links(tree):
    return {arc.switch + arc.peer for arc in tree.arc_into.values()}


@pytest.mark.parametrize("name", BASELINES)
def test_every_answer_is_a_pruned_tree_within_the_bound_and_the_bandwidth(name):
    served = 0
    for seed in range(60):
        rng = random.Random(seed)
        network = random_network(rng, 12)
        keys = {"rate": rng.choice([0, 6 * MBIT]), "quorum": 3 if name in ("imp", "best-spt") else None}
        asked = tree_request(network, rng.randint(3, 30), rng.sample(network.switches, 5), "s0", **keys)
        _, channel, members = asked
        tree = BASELINES[name](*asked)
        reached = {"s0"}
        for switch, arc in tree.arc_into.items():
            assert arc.switch in reached and switch == arc.peer and switch not in reached
            assert arc.reservable >= channel.rate and tree.members_below()[switch]
            reached.add(switch)
        assert tree.members <= set(members) and len(tree.members) <= (channel.quorum or 5)
        assert all(
            switch in reached and tree.delay_to(switch) <= channel.delay_bound for switch, _ in tree.members
        )
        if name == "dcmt":
            assert tree.members == least_delay_tree(*asked)[0].members
        served += len(tree.members)
    assert served > 100


@pytest.mark.parametrize("name", BASELINES)
def test_keys_that_a_baseline_cannot_handle_are_refused(name):
    network, channel, members = tree_request("s-a:1 a-b:1", 9, "ab")
    refused = {
        "several sources": {"other_sources": (network.host("b"),)},
        "variation": {"variation_bound": 1},
    }
    if name not in ("imp", "best-spt"):
        refused["quorum"] = {"quorum": 1}
    for words, keys in refused.items():
        with pytest.raises(InputError, match=f"{name} cannot handle.*{words}"):
            BASELINES[name](network, replace(channel, **keys), members)


CHEAP_AND_SLOW = "s-a:5:1 a-m:5:1 s-m:2:9"


def test_dsph_knows_only_least_cost_paths():
    network, channel, members = tree_request(CHEAP_AND_SLOW, 10, "m")
    built = dsph(Paths(network), channel, members)
    assert (links(built.tree), built.messages) == ({"sa", "am"}, 3)
    assert not BASELINES["dsph"](*tree_request(CHEAP_AND_SLOW, 9, "m")).members
    assert links(BASELINES["dcmt"](*tree_request(CHEAP_AND_SLOW, 10, "m"))) == {"sm"}


def test_dkpp_asks_the_whole_tree_for_each_link_and_prunes():
    network, channel, members = tree_request("s-a:1:2 a-m:1:2 s-x:1:1 x-m:1:9", 10, "m")
    built = dkpp(Paths(network), channel, members)
    assert links(built.tree) == {"sa", "am"}
    assert (built.messages, built.rounds) == (3 + 5 + 7 + 1, 3 + 5 + 5)


def test_dkpp_moves_a_switch_that_it_added_too_late_for_a_farther_member():
    tree = BASELINES["dkpp"](*tree_request("s-a:4:1 a-b:4:1 s-b:1:9 b-c:5:1", 10, "bc"))
    assert links(tree) == {"sb", "bc"}


def test_best_spt_is_the_cheapest_of_all_quorums():
    for seed in range(20):
        rng = random.Random(seed)
        network = random_network(rng, 12)
        _, channel, pool = tree_request(network, 999, rng.sample(network.switches, 6), "s0", quorum=3)
        cheapest = min(least_delay_tree(network, channel, some)[0].cost for some in combinations(pool, 3))
        assert BASELINES["best-spt"](network, channel, pool).cost == cheapest


def test_imp_is_not_misled_by_the_nearest_member():
    assert links(BASELINES["imp"](*tree_request("s-a:1:4 s-b:1:5 b-c:1:1", 9, "abc", quorum=2))) == {
        "sb",
        "bc",
    }


def call(scheme, free, **keys):
    """m joins the tree s > a > far. `free` gives some links' bandwidth in Mbit/s; the others have 100."""
    network, channel, _ = tree_request(
        "s-a:2 a-far:10 a-m:3 s-x:4 x-y:4 y-m:4", 20, "", rate=10 * MBIT, **keys
    )
    paths, tree = Paths(network), TreeBuilder("s")
    tree.attach(paths.path("s", "far"))
    room = lambda arc, _: free.get(arc.switch + arc.peer, 100) * MBIT  # noqa: E731
    answer = scheme(Conditions(network, paths, room, lambda arc: arc.delay), channel, tree, "m")
    return answer.branch and [arc.peer for arc in answer.branch], answer.time / MS, answer.blocked


def test_rimqos_climbs_to_the_tree_and_avoids_its_own_full_links():
    assert call(rimqos, {}) == (["m"], 6, False)
    assert call(rimqos, {"sa": 15}) == (["x", "y", "m"], 24, False)
    assert call(rimqos, {"sa": 15, "xy": 9}) == (None, 0, False)


def test_jia_waits_for_every_leaf_and_ignores_bandwidth():
    assert call(jia, {"sa": 15}) == (["m"], 5 + 24 + 2 + 3, False)
    assert call(jia, {"am": 9}) == (None, 0, True)
    assert call(jia, {}, setup_limit=33 * MS) == (None, 0, False)


def test_h_mcop_picks_the_cheapest_levels_and_path_within_both_limits():
    def link(a, b, jitter, *levels):
        offered = tuple(DelayLevel(delay * MS, cost) for delay, cost in levels)
        return a, b, *[Metrics(offered[0].delay - jitter * MS, jitter=jitter * MS, levels=offered)] * 2

    shape = [link("s", "a", 1, (3, 9), (6, 2)), link("a", "t", 1, (3, 9), (6, 4)), link("s", "t", 5, (8, 1))]
    arcs = list(build_network("sat", shape).arcs.values())

    def cost(delay, jitter, k=3):
        path = h_mcop(arcs, "s", "t", delay * MS, jitter * MS, k)
        return path and sum(arc.cost for arc in path)

    assert [cost(12, 5), cost(12, 2), cost(9, 2), cost(9, 2, k=1), cost(6, 2)] == [1, 6, 11, 11, 18]
    assert cost(5, 9) is None and cost(12, 1) is None
