"""Switches with small tables."""

from functools import partial

import pytest

from qoscast.controller.model.channel import MemberState
from qoscast.controller.model.mfib import MfibEntry, ProtectionLevel
from qoscast.controller.model.units import MBIT
from tests.controller.test_protection import RING, covers
from tests.networks import World

FULL = "switch {} refuses a rule: its flow table is full"


class Tables:
    """Gives some of a world's switches a limit on flows: one for each version's tree, and one for each
    tunnel."""

    def __init__(self, world, **limits):
        self._sim, self._limits, self._waiting = world.sim, limits, []
        self._install, self._sim.install = self._sim.install, self.install
        self._sim.when_accepting = lambda switch, action: self._waiting.append(action)

    def install(self, switch, channel, plan):
        trees = sum(entry.forwarding is not None for entry in plan.entries.values())
        tunnels = sum(len(entry.tunnels) for entry in plan.entries.values())
        if trees + tunnels <= self._limits.get(switch, 1000):
            self._install(switch, channel, plan)
            return
        held = self._sim.mfib[channel].get(switch, MfibEntry())
        adds_tree = trees > sum(entry.forwarding is not None for entry in held.entries.values())
        refusal = partial(
            self._sim.control_plane.rule_refused, switch, channel, "its flow table is full", not adds_tree
        )
        self._sim.call_later(0, refusal)

    def lift(self):
        self._limits.clear()
        while self._waiting:
            self._waiting.pop()()


def world_with(network, protocol="auto", keys=(), **limits):
    world = World(network, 20, protocol=protocol, keys={"protect": True, "rate": MBIT, **dict(keys)})
    tables = Tables(world, **limits)
    world.join("d")
    return world, tables


PROTOCOLS = pytest.mark.parametrize(
    ("protocol", "keys"),
    [
        ("auto", {}),
        ("acsp", {}),
        ("dcsp", {}),
        ("quorumcast", {"quorum": 1}),
        ("source-group", {}),
        ("mrdc", {"variation_bound": 0}),
    ],
)


@PROTOCOLS
def test_the_tree_goes_round_a_switch_that_refuses_it(protocol, keys):
    world, _ = world_with(RING, protocol, keys, a=0)
    assert world.settle() == {"s-b", "b-d"}
    assert covers(world)["d"] == (
        ProtectionLevel.UNPROTECTED,
        f"no detour round link s - b: {FULL.format('a')}",
    )


@PROTOCOLS
@pytest.mark.parametrize("switch", "sad")
def test_without_another_way_the_member_is_refused_until_there_is_room(protocol, keys, switch):
    world, tables = world_with("s-a:1 a-d:1", protocol, keys, **{switch: 0})
    assert world.settle() == set()
    assert (
        world.member_event("d").state is MemberState.REFUSED
        and FULL.format(switch) in world.member_event("d").reason
    )
    tables.lift()
    assert world.settle() == {"s-a", "a-d"}


def test_a_refused_detour_is_done_without_until_there_is_room():
    world, tables = world_with(RING, b=0)
    world.stream(500)
    assert (world.settle(), world.lost("d")) == ({"s-a", "a-d"}, 0)
    assert covers(world)["d"] == (
        ProtectionLevel.UNPROTECTED,
        f"no detour round link s - a: {FULL.format('b')}",
    )
    tables.lift()
    world.settle()
    assert covers(world)["d"] == (ProtectionLevel.PROTECTED, "")


def test_detours_make_room_for_a_member():
    world, _ = world_with(RING, b=2)
    world.settle()
    assert covers(world)["d"] == (ProtectionLevel.PROTECTED, "")
    world.join("b")
    world.settle()
    assert (
        world.member_event("b").state is MemberState.SERVED
        and covers(world)["d"][0] is ProtectionLevel.UNPROTECTED
    )


def test_a_switch_with_room_for_one_version_only_keeps_its_member():
    world, _ = world_with(RING + " d-e:1", e=1)
    world.join("e")
    world.settle()
    world.set_link("a", "d", up=False)
    assert world.settle() == {"s-b", "b-d", "d-e"}
    assert not world.sim.control_plane.refusing
