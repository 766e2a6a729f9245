"""Which detours are planned, when they are dropped, and the level of protection that they give."""

import pytest

from qoscast.controller.model.channel import Channel, MemberState
from qoscast.controller.model.mfib import NO_ENTRY, Merge, Protection, ProtectionLevel
from qoscast.controller.model.units import MBIT, MS
from qoscast.controller.sim.simulator import Simulator
from tests.controller.test_protection import RING, covers, world_with
from tests.networks import World, network_of

PROTECTED = ProtectionLevel.PROTECTED, ""
STILL_PLANNING = ProtectionLevel.UNPROTECTED, "its detours are still being planned"
# The way round switch a takes 9 ms. The ways round each of its two links take 5 ms.
SLOW_ROUND_A = "s-a:2:1 a-d:2:1 s-d:9:9 s-x:1:9 x-a:2:9 a-y:1:9 y-d:2:9"


def delays(world, host):
    return {(arrival - world.sent_at[number]) / MS for number, arrival in world.arrivals[host]}


def delays_without_controller(world, failure, host):
    """What the detours alone do for the host after that link or switch has failed."""
    world.sim.kill_controller()
    if "-" in failure:
        world.set_link(*failure.split("-"), up=False)
    else:
        world.sim.set_switch(failure, up=False)
    world.stream(30)
    return delays(world, host)


def entry_at(world, switch):
    mfib_entry = world.sim.mfib["c"][switch]
    return mfib_entry.entries.get(mfib_entry.active, NO_ENTRY)


def switches_with_backups(world):
    return {switch for switch in world.sim.mfib["c"] if entry_at(world, switch).backups}


def test_the_detour_goes_round_the_link_when_the_way_round_the_switch_is_late():
    world = world_with(SLOW_ROUND_A, "d", bound=8)
    assert covers(world)["d"] == (ProtectionLevel.UNPROTECTED, "no detour round switch a within the bound")
    assert delays_without_controller(world, "s-a", "d") == {5}


def test_a_detour_that_takes_exactly_the_bound_protects():
    world = world_with(SLOW_ROUND_A, "d", bound=9)
    assert covers(world)["d"] == PROTECTED
    assert delays_without_controller(world, "a", "d") == {9}


def test_of_two_late_detours_the_one_round_the_switch_is_taken():
    world = world_with(RING, "d", bound=5)
    assert covers(world)["d"] == (ProtectionLevel.LATE, "the detour round link s - a takes 6 ms")
    assert delays_without_controller(world, "a", "d") == {6}


@pytest.mark.parametrize(("members", "merges"), [("d", []), ("ad", [Merge.MEMBERS])])
def test_a_detour_returns_to_the_switch_that_it_avoids_only_for_members_there(members, merges):
    assert [tunnel.merge for tunnel in entry_at(world_with(RING, *members), "a").tunnels] == merges


def test_a_member_far_below_the_detour_is_judged_by_its_own_delay():
    world = world_with("s-a:2:1 a-d:2:1 d-e:2:1 s-d:9:20 a-e:3:20", "d", "e", bound=10)
    assert covers(world) == {
        "d": PROTECTED,
        "e": (ProtectionLevel.LATE, "the detour round link s - a takes 11 ms"),
    }
    assert delays_without_controller(world, "s-a", "e") == {11}


def test_a_new_member_is_not_called_protected_by_a_detour_that_was_planned_without_it():
    world = world_with(RING, "d")
    world.join("a")
    world.run(20)
    assert world.member_event("a").state is MemberState.SERVED
    assert covers(world) == {"a": STILL_PLANNING, "d": PROTECTED}
    assert delays_without_controller(world, "s-a", "a") == set()


def test_a_switch_between_two_parents_is_not_called_protected():
    """To bring d within the bound, v moves from s to x."""
    world = world_with("s-v:10:1 s-x:1:5 x-v:1:5 v-d:5:1", "v", bound=12)
    assert covers(world)["v"] == PROTECTED
    world.join("d")
    during_handover = set()
    for _ in range(800):
        world.run(0.5)
        if len(entry_at(world, "v").forwarding.iifs) > 1:
            during_handover.add(covers(world)["v"])
    assert during_handover == {STILL_PLANNING}
    assert world.settle() == {"s-x", "x-v", "v-d"} and covers(world)["v"] == PROTECTED


def test_no_detour_is_said_to_keep_a_variation_bound():
    world = World(RING, 20, protocol="mrdc", keys={"protect": True, "variation_bound": 10 * MS})
    world.join("d")
    world.settle()
    assert covers(world)["d"] == (ProtectionLevel.LATE, "detours do not keep the variation bound")


def test_a_channel_without_protection_says_so():
    world = world_with(RING, "d", protect=False)
    assert world.sim.control_plane.protection.levels() == [
        Protection(
            "c",
            world.network.host("d").switch_port,
            ProtectionLevel.UNPROTECTED,
            "protection is turned off",
        )
    ]


def test_no_detour_starts_at_a_switch_without_failover_groups():
    world = World(RING, 20, keys={"protect": True})
    world.sim.control_plane.protection.without_failover.add("a")
    world.join("d")
    world.settle()
    assert switches_with_backups(world) == {"s"}
    assert covers(world)["d"] == (ProtectionLevel.UNPROTECTED, "no detour round link a - d")


def test_the_detours_of_several_channels_add_up_on_a_link():
    network = network_of("s-d:1:1 s-b:1:5 b-d:1:5")
    channels = [
        Channel(name, f"239.1.1.{number}", network.host("s"), 20 * MS, 10 * MBIT)
        for number, name in enumerate("xyz", 1)
    ]
    sim, spare = Simulator(network, channels), network.links[2].forward

    def protected_with(mbit):
        sim.control_plane.set_background(spare.switch_port, spare.reservable - mbit * MBIT)
        sim.settle()
        levels = [sim.control_plane.protection.levels(name) for name in "xyz"]
        return "".join(each.channel for (each,) in levels if each.level is ProtectionLevel.PROTECTED)

    for name in "xyz":
        sim.join(name, network.host("d").switch_port)
        sim.settle()
    assert [protected_with(mbit) for mbit in (30, 29, 19, 9, 30)] == ["xyz", "xy", "x", "", "xyz"]


@pytest.mark.parametrize("loss", ["link", "bandwidth", "table"])
def test_only_the_detour_that_loses_its_way_is_dropped(loss):
    world = world_with("s-d:1:1 s-b:1:5 b-d:1:5 s-c:2:5 c-d:2:5 s-e:1:1 s-f:1:5 f-e:1:5", "d", "e")
    if loss == "link":
        world.set_link("b", "d", up=False)
    elif loss == "bandwidth":
        world.leave_free("b", "d", 0)
    else:
        world.sim.when_accepting = lambda switch, action: None
        world.sim.control_plane.rule_refused("b", "c", "its flow table is full", for_detour=True)
    world.run(1)
    assert covers(world)["d"] == STILL_PLANNING
    assert loss == "link" or covers(world)["e"] == PROTECTED
    assert "f" in world.sim.mfib["c"]
    world.settle()
    assert covers(world) == {"d": PROTECTED, "e": PROTECTED} and "b" not in world.sim.mfib["c"]
    assert delays_without_controller(world, "s-d", "d") == {4}


@pytest.mark.parametrize("switch", "sd")
def test_a_detour_neither_starts_nor_ends_at_a_switch_that_refuses_it(switch):
    world = world_with("s-d:1:1 s-b:1:5 b-d:1:5", "d")
    world.sim.when_accepting = lambda switch, action: None
    world.sim.control_plane.rule_refused(switch, "c", "its flow table is full", for_detour=True)
    assert switches_with_backups(world) == set()
    world.settle()
    assert covers(world)["d"] == (
        ProtectionLevel.UNPROTECTED,
        f"no detour round link s - d: switch {switch} refuses a rule: its flow table is full",
    )
