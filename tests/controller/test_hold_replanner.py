"""`auto` under a variation bound: the planner by itself, then in the controller with packets."""

import random
from dataclasses import replace
from itertools import permutations, product

import pytest
from hypothesis import given

from qoscast.controller.config.controller import Signalling
from qoscast.controller.event_text import describe_member_event
from qoscast.controller.hold_replanner import LONGEST_WITHHELD
from qoscast.controller.model.channel import Channel, MemberState, Rejoin
from qoscast.controller.model.network import DelayLevel, Metrics, build_network
from qoscast.controller.model.tree import NO_TREE
from qoscast.controller.model.units import MBIT, MS
from qoscast.controller.planners.holds import with_holds
from qoscast.controller.planners.spt import least_delay_tree
from qoscast.controller.planners.variation_tree import VariationTreePlanner
from qoscast.mininet_topos.topologies import load_topology
from qoscast.planning import MEMBER_PORT, TreeRequest, find_route
from tests.controller.claims import Judge
from tests.controller.test_claims import play_joins
from tests.controller.test_mrdc import fixed, world_with
from tests.controller.test_properties import seeded, seeds
from tests.networks import World, network_of, random_network

# MRDC holds a back for the sake of the far switch x, and then nothing below a is in time.
CHAIN = "s-a:5 a-b:8 s-x:30"


def finish(generator):
    try:
        while True:
            next(generator)
    except StopIteration as stop:
        return stop.value


def keeps_bounds(tree, bound, variation):
    paths = [set(tree.path_to(switch)) for switch, _ in tree.members]
    return all(sum(arc.delay for arc in path) <= bound for path in paths) and all(
        sum(a.delay for a in late - early) - sum(a.delay - a.uncertainty for a in early - late) <= variation
        for late, early in permutations(paths, 2)
    )


def at_holds(tree, holds):
    arcs = zip(tree.arc_into.values(), holds, strict=True)
    return replace(tree, arc_into={arc.peer: arc.at_hold(hold) for arc, hold in arcs})


def lowest(tree):
    return at_holds(tree, [arc.prices[0][0] for arc in tree.arc_into.values()])


def states(world, host):
    return [each.state for each in world.sim.control_plane.member_events if each.switch == host]


def widest_spread(world):
    """The most that one packet's delay differed by between two members."""
    arrivals = [dict(own) for own in world.arrivals.values()]
    times = ([own[number] for own in arrivals if number in own] for number in world.sent_at)
    return max((max(each) - min(each) for each in times if each), default=0)


@pytest.fixture
def plans(monkeypatch):
    made, plan = [], VariationTreePlanner.plan
    monkeypatch.setattr(
        VariationTreePlanner, "plan", lambda self, wanted: made.append(wanted) or plan(self, wanted)
    )
    return made


def test_holds_are_found_exactly_when_brute_force_finds_some():
    outcomes = []
    for seed in range(150):
        rng = random.Random(seed)
        network = random_network(rng, 5, levels=True).with_allowance(rng.choice([0, MS // 2]), 2 * MS)
        bound, variation = rng.randint(12, 20) * MS, rng.randint(1, 7) * MS
        channel = Channel("c", "239.1.1.1", network.host("s0"), bound)
        tree, _ = least_delay_tree(
            network,
            channel,
            [each.switch_port for each in rng.sample(network.hosts[rng.random() < 0.8 :], 3)],
        )
        choices = [
            range(arc.prices[0][0], bound - arc.delay + 1, 2 * MS) if arc.hold_step else [0]
            for arc in tree.arc_into.values()
        ]
        exists = any(keeps_bounds(at_holds(tree, holds), bound, variation) for holds in product(*choices))
        found = finish(with_holds(tree, bound, variation))
        assert (found is not None) == exists, seed
        if found:
            assert keeps_bounds(found, bound, variation)
            assert all(arc.hold in own for arc, own in zip(found.arc_into.values(), choices, strict=True))
        outcomes.append((exists, exists and not keeps_bounds(lowest(tree), bound, variation)))
    assert min(map(outcomes.count, [(False, False), (True, False), (True, True)])) >= 10


def plan_for(network, members, bound, variation):
    network = network_of(network) if isinstance(network, str) else network
    channel = Channel("c", "239.1.1.1", network.host("s"), bound * MS, variation_bound=variation * MS)
    planner = VariationTreePlanner(channel, network.arcs.values(), NO_TREE)
    tree = finish(planner.plan([network.host(each).switch_port for each in members]))
    assert keeps_bounds(tree, bound * MS, variation * MS)
    return {switch: tree.delay_to(switch) / MS for switch, _ in tree.members}, tree


def test_the_tree_goes_round_a_member_that_is_too_early_to_be_a_relay():
    assert plan_for("s-a:1 a-f:20 s-f:24", "af", 30, 4)[0] == {"a": 22, "f": 24}


def test_a_slower_path_takes_the_place_of_a_hold():
    assert plan_for(fixed("s-f:30 s-n:5 s-x:12 x-n:12"), "nf", 40, 10)[0] == {"n": 24, "f": 30}


def test_of_members_that_exclude_each_other_the_first_is_served():
    assert plan_for("s-a:1 a-f:20", "fas", 30, 4)[0] == {"f": 21}
    assert plan_for("s-a:1 a-f:20", "sfa", 30, 4)[0] == {"s": 0, "a": 1}


def test_a_longer_hold_is_taken_where_it_is_cheaper():
    priced = Metrics(MS, levels=tuple(DelayLevel(n * MS, 10 - n) for n in (1, 3, 5, 9)))
    network = build_network("sd", [("s", "d", priced, priced)], {"s": "s", "d": "d"})
    assert plan_for(network, "d", 8, 1)[1].cost == 5


@pytest.mark.parametrize("protect", [False, True])
@pytest.mark.parametrize("signalling", Signalling)
def test_a_join_moves_the_holds_and_no_packet_shows_it(signalling, protect):
    keys = {"variation_bound": 10 * MS, "protect": protect, "rate": MBIT}
    world = World(CHAIN, 30, protocol="auto", keys=keys, signalling=signalling)
    world.join("a")
    world.stream(100)
    assert world.tree.delay_to("a") == 25 * MS
    world.join("b")
    world.stream(200)
    assert world.settle() == {"s-a", "a-b"}
    assert states(world, "b") == [MemberState.WAITING, MemberState.SERVED]
    assert [(world.lost(each), world.duplicates(each)) for each in "ab"] == [(0, 0)] * 2
    assert widest_spread(world) == 8 * MS
    assert describe_member_event(world.member_event("b")) == (
        "is served on a tree with new added delays (planned for b): s > a > b, planned 13 ms"
    )


@pytest.mark.parametrize("protocol", ["mrdc", "mrdc-central"])
def test_named_mrdc_keeps_its_holds(protocol, plans):
    world = world_with(CHAIN, 30, 10, protocol)
    for member in "ab":
        world.join(member)
        world.settle()
    assert (world.member_event("b").state, plans) == (MemberState.REFUSED, [])


@pytest.mark.parametrize("protect", [False, True])
def test_a_member_is_repaired_by_new_holds(protect):
    world = world_with("s-a:5 s-b:5 a-b:8:9 s-x:30", 30, 10, "auto", protect=protect)
    judge = Judge(world)
    world.open("a", "b")
    world.stream(600, every=2)
    judge.fail_link(next(link for link in world.network.links if link.switches == ("s", "b")))
    world.stream(300)
    assert world.settle() == {"s-a", "a-b"}
    assert MemberState.REFUSED not in states(world, "b")
    assert (world.lost("a"), judge.broken_claims()) == (0, [])


def test_members_that_were_repaired_meanwhile_lose_nothing_to_the_new_holds():
    world = world_with(
        "s-a:5 s-r:2 r-b:3 r-c:3 a-b:8 s-c:9:9 s-d:1 d-r:40 s-x:30", 30, 10, "auto", protect=True
    )
    judge = Judge(world)
    world.open(*"abc")
    world.stream(900, every=2)
    judge.fail_switch("r")
    world.stream(500)
    world.settle()
    assert world.member_event("b").swap_reason and len(world.tree.members) == 3
    assert (world.lost("a"), judge.broken_claims()) == (0, [])


def test_several_refusals_make_one_plan(plans):
    world = world_with(f"{CHAIN} a-c:7 a-d:9", 30, 10, "auto")
    world.open(*"abcd")
    assert world.settle() == {"s-a", "a-b", "a-c", "a-d"}
    assert [len(each) for each in plans] == [3]


def test_a_member_that_no_tree_serves_is_refused_and_planning_ends(plans):
    world = world_with("s-a:5 a-b:20 s-x:30 s-z:40", 30, 10, "auto")
    for member in "abz":
        world.join(member)
        world.settle()
    assert states(world, "b") == states(world, "z") == [MemberState.WAITING, MemberState.REFUSED]
    assert "10 ms of the other members" in world.member_event("b").reason
    assert plans == [[("b", 1)], [("b", 1), ("z", 1)]]
    assert not world.sim.control_plane.busy


@pytest.mark.parametrize("obstacle", ["link", "bandwidth", "member"])
def test_a_refused_member_is_planned_for_again_when_its_obstacle_goes(obstacle):
    world = world_with(CHAIN, 30, 10, "auto", rate=MBIT)
    wanted = "s" if obstacle == "member" else "b"
    world.join("a")
    world.settle()
    if obstacle == "link":
        world.set_link("a", "b", up=False)
    elif obstacle == "bandwidth":
        world.leave_free("a", "b", 0)
    else:
        world.join("x")
    world.settle()
    world.join(wanted)
    world.settle()
    assert world.member_event(wanted).state is MemberState.REFUSED
    world.set_link("a", "b", up=True)
    world.leave_free("a", "b", 5)
    world.leave("x")
    world.settle()
    assert {switch for switch, _ in world.tree.members} == {"a", wanted}


def test_a_refusal_is_not_withheld_for_ever_by_other_joins():
    world = world_with(f"{CHAIN} s-y:29", 30, 10, "auto")
    world.join("a")
    world.settle()
    world.join("b")
    for _ in range((LONGEST_WITHHELD + 500 * MS) // (20 * MS)):
        world.join("y")
        world.run(10)
        world.leave("y")
        world.run(10)
    assert world.member_event("b").state is MemberState.REFUSED
    assert world.settle() == {"s-a", "a-b"}


def test_a_change_of_the_channel_and_route_get_new_holds_too():
    world = world_with("s-a:5 a-b:8 s-x:30", 20, 20, "auto")
    world.open("a", "b")
    world.settle()
    world.change(delay_bound=30 * MS, variation_bound=10 * MS)
    assert world.settle() == {"s-a", "a-b"}
    request = TreeRequest(network_of(CHAIN), ["s"], ["a", "b"], 30 * MS, variation_bound=10 * MS)
    refused = {name: set(find_route(request, request.channel(name)).refused) for name in ("auto", "mrdc")}
    assert refused == {"auto": set(), "mrdc": {"b"}}


def test_on_abilene_auto_serves_the_groups_that_mrdc_refuses():
    """docs/mrdc.md quotes these counts."""
    network, rng = load_topology("topohub:topozoo/Abilene"), random.Random(1)
    groups, with_refusal = 0, {"mrdc": 0, "auto": 0}
    while groups < 50:
        source, *members = rng.sample(network.switches, 6)
        request = TreeRequest(network, [source], members, 1000 * MS, variation_bound=5 * MS)
        tree, _ = least_delay_tree(network, request.channel("auto"), [(m, MEMBER_PORT) for m in members])
        request = replace(request, delay_bound=max(map(tree.delay_to, members)) * 3 // 2)
        if keeps_bounds(lowest(tree), request.delay_bound, 5 * MS):
            groups += 1
            for name in with_refusal:
                result = find_route(request, request.channel(name))
                assert keeps_bounds(result.tree, request.delay_bound, 5 * MS)
                with_refusal[name] += bool(result.refused)
    assert with_refusal == {"mrdc": 15, "auto": 0}


@seeded
@given(seed=seeds)
def test_nobody_is_refused_whom_the_least_delay_tree_would_serve(seed):
    rng = random.Random(seed)
    network = random_network(rng, rng.randint(6, 16), levels=True)
    members = rng.sample(network.hosts, rng.randint(2, 5))
    channel = Channel("c", "239.1.1.1", network.host("s0"), 1000 * MS)
    tree = lowest(least_delay_tree(network, channel, [each.switch_port for each in members])[0])
    bound = max(tree.delay_to(each.switch) for each in members) + rng.choice([0, 3, 10]) * MS
    variation = next(n for n in range(200) if keeps_bounds(tree, bound, n * MS))
    world = world_with(network, bound / MS, variation, "auto", "s0", protect=rng.random() < 0.5)
    for each in members:
        world.join(each.name)
        world.stream(rng.choice([0, 10, 150]), every=2)
    world.settle()
    assert world.tree.members == tree.members
    assert all(MemberState.REFUSED not in states(world, each.name) for each in members)
    assert widest_spread(world) <= variation * MS


@seeded
@given(seed=seeds)
def test_without_a_failure_every_packet_keeps_both_bounds(seed):
    judge = play_joins("mrdc-auto", Rejoin.MEMBERS, seed)
    assert judge.broken_claims() == []
    assert widest_spread(judge.world) <= judge.world.channel.variation_bound
