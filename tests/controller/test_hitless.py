"""Two disjoint trees: `protect: hitless`."""

import random
from dataclasses import replace

import pytest
from hypothesis import given

from qoscast.controller.event_text import describe_member_event
from qoscast.controller.forwarding.channel_rules import channel_rules
from qoscast.controller.forwarding.read_back import read_mfib_entries
from qoscast.controller.invariants import violations
from qoscast.controller.model.channel import second_tree_name
from qoscast.controller.model.errors import InputError
from qoscast.controller.model.mfib import ProtectionLevel
from qoscast.controller.model.units import MBIT, MS, SECOND
from qoscast.controller.protocols.registry import resolve
from tests.controller.test_properties import seeded, seeds, some_members
from tests.networks import World, random_network

THREE_WAYS = "s-a:2:1 a-d:2:1 s-b:3:2 b-d:3:2 s-c:4:3 c-d:4:3"
# The cheapest path, s-a-b-d, leaves no way apart from it.
TRAP = "s-a:1:1 a-b:1:1 b-d:1:1 s-b:3:5 a-d:3:5"


def hitless(network, *members, bound=20, source="s", protocol="auto", **keys):
    keys = {"protect": True, "hitless": True, "optimize": protocol == "auto", "rate": 2 * MBIT} | keys
    world = World(network, bound, source, protocol, keys=keys)
    for member in members:
        world.join(member)
    world.settle()
    return world


def levels(world):
    return {each.member[0]: (each.level, each.reason) for each in world.sim.control_plane.protection.levels()}


def hitless_members(world):
    return {host for host, (level, _) in levels(world).items() if level is ProtectionLevel.HITLESS}


def reserved(world):
    arcs = world.network.arcs
    return {
        (f"{each.switch}-{arcs[each.switch, each.port].peer}", each.channel)
        for each in world.sim.control_plane.reservations()
    }


def link(world, ends):
    return next(each for each in world.network.links if set(each.switches) == set(ends))


def test_both_trees_are_reserved_and_the_member_is_told_of_its_second_path():
    world = hitless(THREE_WAYS, "d")
    second = second_tree_name("c")
    assert reserved(world) == {("s-a", "c"), ("a-d", "c"), ("s-b", second), ("b-d", second)}
    assert describe_member_event(world.member_event("d")) == "has a second path: s > b > d, planned 6 ms"
    world.leave("d")
    assert (world.settle(), reserved(world), world.sim.mfib["c"]) == (set(), set(), {})


@pytest.mark.parametrize("part", ["sa", "ad", "a", "sb", "bd", "b"])
@pytest.mark.parametrize("how", ["noticed", "silent", "without controller"])
def test_one_failure_costs_nothing_and_the_two_paths_come_back(part, how):
    world = hitless(THREE_WAYS, "d")
    world.stream(20)
    if how == "without controller":
        world.sim.kill_controller()
    if how == "silent":
        world.sim.drop_link(link(world, part if len(part) == 2 else "s" + part), 300 * MS)
    elif len(part) == 2:
        world.set_link(*part, up=False)
    else:
        world.sim.set_switch(part, up=False)
    world.stream(100)
    if how == "without controller":
        world.sim.restart_controller()
    world.stream(1600, every=4)
    world.settle()
    assert (world.lost("d"), world.duplicates("d"), hitless_members(world)) == (0, 0, {"d"})
    assert {"s-c", "c-d"} < {ends for ends, _ in reserved(world)}


def test_a_join_is_served_at_once_and_is_hitless_only_when_every_packet_has_two_copies():
    plain, world = hitless(THREE_WAYS, hitless=False), hitless(THREE_WAYS)
    for each in plain, world:
        each.join("d")
        each.run(50)
    assert world.member_event("d") == plain.member_event("d")
    assert levels(world)["d"][1].startswith("no second path: it is still being planned")
    while not hitless_members(world):
        assert world.sim.now() < 200 * MS
        world.stream(1)
    world.set_link("a", "d", up=False)
    world.stream(50)
    world.settle()
    assert world.lost("d") == 0


@pytest.mark.parametrize(
    ("network", "bound", "level", "reason"),
    [
        (
            THREE_WAYS + " d-e:1",
            20,
            "unprotected",
            "every other path shares a link or a switch with its first",
        ),
        ("s-e:2 s-a:3 a-e:3", 5, "late", "the quickest path apart from its first takes 6 ms, which is over"),
    ],
)
def test_a_member_without_a_pair_of_paths_has_detours_and_is_told_why(network, bound, level, reason):
    world = hitless(network, "e", bound=bound)
    assert levels(world)["e"][0] == level and levels(world)["e"][1].startswith(f"no second path: {reason}")
    world.stream(20)
    world.set_link("s", world.tree.path_to("e")[0].peer, up=False)
    world.run(0.5)
    assert describe_member_event(world.member_event("e")).startswith("is on a detour")


def test_the_second_tree_waits_for_bandwidth():
    world = hitless("s-a:2:1 a-d:2:1 s-b:3:2 b-d:3:2")
    world.leave_free("b", "d", 1)
    world.join("d")
    world.settle()
    assert "no path apart from its first has room" in levels(world)["d"][1]
    world.leave_free("b", "d", 2)
    world.settle()
    assert hitless_members(world) == {"d"}


def test_a_channel_cannot_share_the_second_trees_reservation_by_its_name():
    world = hitless("s-a:2:1 a-d:2:1 s-b:3:2 b-d:3:2", "d", rate=60 * MBIT)
    world.sim.add_channel(replace(world.channel, name="c (second tree)", group="239.1.1.2", hitless=False))
    world.sim.join("c (second tree)", world.network.host("b").switch_port)
    world.sim.settle()
    assert not world.sim.installed["c (second tree)"]


def test_a_repair_may_use_the_bandwidth_of_the_second_tree():
    world = hitless("s-a:2:1 a-d:2:1 s-b:3:2 b-d:3:2", "d", rate=60 * MBIT)
    world.stream(20)
    world.set_link("s", "a", up=False)
    world.stream(600, every=2)
    assert (world.settle(), world.lost("d")) == ({"s-b", "b-d"}, 0)
    world.set_link("s", "a", up=True)
    world.settle()
    assert hitless_members(world) == {"d"}


def test_the_optimizer_moves_a_first_path_that_blocks_the_second_but_a_named_protocol_keeps_it():
    world = hitless(TRAP, "d")
    assert hitless_members(world) == {"d"}
    swaps = {each.swap_reason for each in world.sim.control_plane.member_events} - {""}
    assert swaps == {"a better protected tree (1 of 1 members are hitless, was 0)"}
    assert hitless_members(hitless(TRAP, "d", protocol="spt")) == set()


def test_a_restart_keeps_both_trees_through_a_failure_that_nobody_has_noticed():
    world = hitless(THREE_WAYS, "d")
    before = reserved(world)
    world.sim.restart_controller()
    world.settle()
    assert (reserved(world), hitless_members(world)) == (before, {"d"})
    world.stream(20)
    world.sim.drop_link(link(world, "ad"), 2 * SECOND)
    world.join("c")
    world.stream(3000, every=5)
    world.settle()
    assert (world.lost("d"), world.duplicates("d")) == (0, 0)


def test_a_member_that_loses_both_paths_is_told_so():
    world = hitless(THREE_WAYS, "d")
    world.set_link("s", "a", up=False)
    world.run(0.5)
    assert (
        describe_member_event(world.member_event("d"))
        == "is on its second path: planned 6 ms along s > b > d"
    )
    world.set_link("s", "b", up=False)
    world.run(0.5)
    assert describe_member_event(world.member_event("d")) == "is cut off: both of its paths are down"
    assert world.settle() == {"s-c", "c-d"}


def test_a_switch_that_refuses_the_second_tree_is_left_out(monkeypatch):
    world = hitless(THREE_WAYS, "d", optimize=False)
    monkeypatch.setattr(world.sim, "when_accepting", lambda switch, action: None)
    world.sim.control_plane.rule_refused("b", "c", "its table is full", for_detour=True)
    assert hitless_members(world) == set()
    world.settle()
    assert hitless_members(world) == {"d"} and "b" not in world.sim.mfib["c"]


def test_the_checker_finds_two_paths_that_share_a_switch():
    world = hitless("s-a:1:1 a-d:1:1 s-b:1:2 b-d:1:2 b-a:1:9 a-d:1:9", "d", rate=0)
    snapshot, arcs = world.sim.snapshot(), world.network.arcs
    second = dict(snapshot.second_trees["c"])
    into_a, into_d = link(world, "ab").forward, world.network.links[-1].forward
    second["b"] = replace(second["b"], branches=frozenset({into_a.port}))
    second["a"] = replace(
        second["b"], iifs=frozenset({(into_a.peer_port, None)}), branches=frozenset({into_d.port})
    )
    second["d"] = replace(second["d"], iifs=frozenset({(arcs[into_d.switch_port].peer_port, None)}))
    found = violations(world.network, [world.channel], replace(snapshot, second_trees={"c": second}))
    assert found == ["c: both paths to d cross a"]


def test_a_variation_bound_and_several_sources_are_refused():
    world = hitless(THREE_WAYS)
    with pytest.raises(InputError, match="hitless needs a single source"):
        resolve(replace(world.channel, other_sources=(world.network.host("a"),)))
    with pytest.raises(InputError, match="hitless cannot keep a variation bound"):
        resolve(replace(world.channel, variation_bound=MS, optimize=False))


@seeded
@given(seed=seeds)
def test_no_single_failure_touches_a_hitless_member(seed):
    rng = random.Random(seed)
    world = hitless(random_network(rng, 14), bound=30, source="s0", rate=MBIT)
    world.open(*some_members(world, rng))
    world.settle()
    rules = {s: channel_rules(world.channel, 1, s, entry) for s, entry in world.sim.mfib["c"].items()}
    assert read_mfib_entries(world.channel, 1, rules) == world.sim.mfib["c"]
    claimed = hitless_members(world)
    world.sim.kill_controller()
    for switch in world.network.switches[1:]:
        for links in world.network.links_of[switch], rng.sample(world.network.links_of[switch], 1):
            for each in links:
                world.sim.set_link(each, up=False)
            world.stream(31, every=31)
            for host in claimed - {switch}:
                assert world.received[host].count(world.sent) == 1
                assert world.arrivals[host][-1][1] - world.sent_at[world.sent] <= 30 * MS
            for each in links:
                world.sim.set_link(each, up=True)
