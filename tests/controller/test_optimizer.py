"""Swapping a live tree for a cheaper one."""

import random

import pytest
from hypothesis import given

from qoscast.controller.model.channel import Channel, MemberState
from qoscast.controller.model.mfib import ProtectionLevel
from qoscast.controller.model.units import MBIT, MS
from tests.controller.test_properties import seeded, seeds
from tests.networks import World, random_network

# Each member's own link is its cheapest path, but the trunk through t is cheaper for the three.
TRUNK = "s-a:6:10 s-b:6:10 s-c:6:10 s-t:6:10 t-a:3:1 t-b:3:1 t-c:3:1"
DIRECT, SHARED = {"s-a", "s-b", "s-c"}, {"s-t", "t-a", "t-b", "t-c"}
ROOMY = 20
"""A bound that leaves both trees time for their detours."""


def started(network=TRUNK, bound=10, source="s", **keys):
    world = World(network, bound, source, "auto", keys={"optimize": True, "rate": 2 * MBIT} | keys)
    world.open("a", "b", "c")
    world.run(500)
    assert links(world) == DIRECT
    return world


def links(world):
    return {f"{arc.switch}-{arc.peer}" for arc in world.tree.arc_into.values()}


def exposure(world):
    levels = [each.level for each in world.sim.control_plane.protection.levels()]
    return len(levels) - levels.count(ProtectionLevel.PROTECTED), levels.count(ProtectionLevel.UNPROTECTED)


def test_a_protected_channel_keeps_a_dearer_tree_whose_detours_are_in_time():
    world = started(bound=12, protect=True)
    assert world.settle() == DIRECT and exposure(world) == (0, 0)
    assert len(started(bound=12, protect=False).settle() & DIRECT) <= 1


def test_a_protected_channel_moves_to_a_dearer_tree_and_says_why():
    world = World("s-a:4:1 a-d:4:1 s-d:5:9", 9, "s", "auto", keys={"optimize": True, "protect": True})
    world.open("d")
    world.run(500)
    assert (links(world), exposure(world)) == ({"s-a", "a-d"}, (1, 0))
    world.stream(1000)
    assert (world.settle(), exposure(world), world.lost("d")) == ({"s-d"}, (0, 0), 0)
    assert (
        world.member_event("d").swap_reason == "a better protected tree (1 of 1 members are protected, was 0)"
    )


@pytest.mark.parametrize("protect", [True, False])
def test_no_packet_is_lost_or_doubled(protect):
    world = started(bound=ROOMY if protect else 10, protect=protect)
    world.stream(1000)
    assert world.settle() == SHARED
    assert [(world.lost(host), world.duplicates(host)) for host in "abc"] == [(0, 0)] * 3
    assert world.member_event("a").served_by == "optimizer"
    assert world.member_event("a").swap_reason == "a cheaper tree (cost 13, was 30)"


def test_the_new_tree_is_protected_and_reserved_before_it_carries_anything():
    world = started(bound=ROOMY, protect=True)
    while links(world) != SHARED:
        assert world.sim.now() < 2000 * MS
        world.run(0.5)
    assert ProtectionLevel.UNPROTECTED not in {
        each.level for each in world.sim.control_plane.protection.levels()
    }
    assert len(world.sim.control_plane.reservations()) == len(DIRECT | SHARED)
    world.set_link("s", "t", up=False)
    world.stream(300)
    assert world.settle() and [world.lost(host) for host in "abc"] == [0, 0, 0]


def test_a_small_gain_is_not_worth_a_swap():
    assert started(TRUNK.replace("s-t:6:10", "s-t:6:26")).settle() == DIRECT


def test_without_the_key_the_protocol_keeps_its_tree():
    assert started(optimize=False).settle() == DIRECT


def test_it_waits_for_bandwidth():
    world = started()
    world.leave_free("s", "t", 1)
    assert world.settle() == DIRECT
    world.leave_free("s", "t", 2)
    assert world.settle() == SHARED


def test_it_waits_for_a_switch_that_cannot_be_written_to(monkeypatch):
    world = started()
    monkeypatch.setattr(world.sim, "is_connected", lambda switch: switch != "t")
    world.run(5000)
    assert links(world) == DIRECT
    monkeypatch.undo()
    assert world.settle() == SHARED


def test_it_looks_again_when_a_link_returns():
    world = started()
    world.set_link("s", "t", up=False)
    assert world.settle() == DIRECT
    world.set_link("s", "t", up=True)
    assert world.settle() == SHARED


@seeded
@given(seed=seeds)
def test_any_swap_loses_nothing_and_gives_a_better_protected_or_a_cheaper_tree(seed):
    rng = random.Random(seed)
    sources, keys = rng.choice([("s0", {}), ("s0 s1", {}), ("s0", {"quorum": 4})])
    keys |= {"optimize": True, "protect": rng.random() < 0.5, "rate": 4 * MBIT}
    world = World(random_network(rng, 18), 30, sources, "auto", keys=keys)
    for switch in rng.sample(world.network.switches[2:], 7):
        world.join(switch)
        world.run(300)
    world.run(400)
    before, exposed = world.tree, exposure(world)
    world.stream(1500, every=2)
    world.settle()
    assert world.tree.members >= before.members
    if world.tree.members == before.members:
        assert (exposure(world), world.tree.cost) <= (exposed, before.cost)
    assert {(world.lost(each), world.duplicates(each)) for each, _ in before.members} <= {(0, 0)}


@pytest.mark.parametrize("after_ms", [1, 3, 5, 9, 500, 1015, 1018])
def test_a_channel_can_be_replaced_at_any_moment(after_ms):
    world = World(TRUNK, 10, "s", "auto", keys={"optimize": True, "protect": True, "rate": MBIT})
    for host in "abc":
        world.join(host)
    world.run(after_ms)
    world.sim.remove_channel("c")
    assert world.sim.control_plane.reservations() == [] and world.member_event("a").state is MemberState.LEFT
    world.sim.add_channel(Channel("c", "239.1.1.1", world.channel.source, 10 * MS))
    assert world.settle() == set()
    world.join("a")
    assert world.settle() == {"s-a"}


@pytest.mark.parametrize("protect", [True, False])
def test_a_next_tree_that_breaks_while_it_is_installed_is_not_taken(monkeypatch, protect):
    world = started(bound=ROOMY if protect else 10, protect=protect)
    monkeypatch.setattr(world.sim, "when_installed", lambda action: world.sim.call_later(5 * MS, action))
    while not world.sim.control_plane.protection.versioned_trees["c"].frozen:
        assert world.sim.now() < 2000 * MS
        world.stream(1)
    world.stream(3)
    world.set_link("s", "t", up=False)
    world.stream(300)
    assert world.settle() and [world.lost(host) for host in "abc"] == [0, 0, 0]


def test_a_member_that_the_old_tree_loses_during_a_swap_is_told(monkeypatch):
    world = started(protect=False)
    monkeypatch.setattr(world.sim, "when_installed", lambda action: world.sim.call_later(20 * MS, action))
    while not world.sim.control_plane.protection.versioned_trees["c"].frozen:
        assert world.sim.now() < 2000 * MS
        world.stream(1)
    world.set_link("s", "a", up=False)
    world.stream(300)
    assert world.settle() == SHARED
    told = {
        each.switch for each in world.sim.control_plane.member_events if each.state is MemberState.CUT_OFF
    }
    assert told == {host for host in "abc" if world.lost(host)} == {"a"}
