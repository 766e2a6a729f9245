"""What members get, and are told, between a failure and the change to the repaired tree."""

import pytest

from qoscast.controller.model.channel import MemberState
from qoscast.controller.model.mfib import ProtectionLevel
from qoscast.controller.model.units import MBIT, MS
from qoscast.controller.protection.switchover import LONGEST_FREEZE, SwitchoverState
from tests.controller.test_protection import RING, covers, world_with
from tests.networks import World

# x is repaired through w. While the link to w is full, x has no detour.
TWO_SIDES = RING + " s-p:2:1 p-x:2:1 s-w:4:9 w-x:4:9"
THREE_WAYS = RING + " s-c:4:9 c-d:4:9"


def news(world, host, since=0):
    member_events = (
        each for each in world.sim.control_plane.member_events if each.switch == host and each.time >= since
    )
    return [
        (each.state.value, "detour" if each.on_detour else each.reason, each.delay and each.delay / MS)
        for each in member_events
    ]


def state(world):
    return world.sim.control_plane.protection.switchovers["c"].state


def test_a_failure_before_the_detours_costs_what_it_does_without_protection():
    lost = []
    for protect in False, True:
        world = World(RING, 20, keys={"protect": protect})
        world.join("d")
        world.stream(60)
        world.set_link("a", "d", up=False)
        world.stream(1)
        assert state(world) is SwitchoverState.STEADY
        assert world.member_event("d").reason == (
            "its detours were still being planned" if protect else "protection is turned off"
        )
        world.stream(200)
        world.settle()
        lost.append(world.lost("d"))
    assert lost == [9, 9]


def two_failures(protect):
    world = world_with(TWO_SIDES, "d", "x", protect=protect)
    world.leave_free("s", "w", 0)
    world.settle()
    world.leave_free("s", "w", 50)
    world.stream(20)
    start = world.sim.now()
    world.set_link("a", "d", up=False)
    world.set_link("p", "x", up=False)
    world.stream(300)
    assert world.settle() == {"s-b", "b-d", "s-w", "w-x"}
    assert (world.duplicates("d"), world.duplicates("x")) == (0, 0)
    return world, start


def test_a_member_without_a_detour_does_not_wait_for_one_that_is_on_its_detour():
    (plain, _), (world, start) = two_failures(False), two_failures(True)
    assert (world.lost("d"), world.lost("x")) == (2, plain.lost("x"))
    assert news(world, "d", start) == [("cut_off", "detour", 10), ("served", "", 6)]
    assert news(world, "x", start) == [
        ("cut_off", "no bandwidth for a detour round link p - x", None),
        ("served", "", 8),
    ]


def test_a_join_during_a_repair_is_served_at_once():
    world = world_with(RING + " s-e:1:1", "d")
    world.set_link("a", "d", up=False)
    world.join("e")
    world.stream(10)
    assert state(world) is SwitchoverState.REPAIRING
    assert world.received["e"][0] == 2 and news(world, "e")[-1] == ("served", "", 1)


def test_a_join_during_a_repair_gets_nothing_by_a_detour_that_is_too_slow_for_it():
    world = world_with(RING + " d-e:3:1", "d", bound=12)
    world.set_link("a", "d", up=False)
    world.join("e")
    world.stream(300)
    assert {arrival - world.sent_at[number] for number, arrival in world.arrivals["e"]} == {9 * MS}
    assert news(world, "e") == [("waiting", "", None), ("served", "", 9)]


def test_a_detour_into_a_failed_switch_is_not_announced():
    """The way round switch a is too slow, so the detour goes only round the link to it."""
    world = world_with("s-a:2:1 s-b:2:5 b-a:2:5 a-d:2:1 s-c:30:9 c-d:30:9", "d", bound=10)
    assert covers(world)["d"] == (ProtectionLevel.UNPROTECTED, "no detour round switch a within the bound")
    start = world.sim.now()
    for link in world.network.links_of["a"]:  # One by one, as the switches report them.
        world.sim.set_link(link, up=False)
    world.run(1)
    assert not any(what == "detour" for _, what, _ in news(world, "d", start))


@pytest.mark.parametrize(
    ("network", "failures", "reason"),
    [
        (
            "s-a:1 s-b:1 b-a:1 a-d:1 s-c:30:9 c-d:30:9",
            ["a"],
            "its detour leads into switch a, which is down or has no links left",
        ),
        (THREE_WAYS, ["a-d", "b-d"], "link b - d, on its detour, is down too"),
        (THREE_WAYS, ["b", "a-d"], "its detours were still being planned"),
        (THREE_WAYS, ["a-d", "b"], "link s - b, on its detour, is down too"),
    ],
)
def test_a_member_that_is_cut_off_is_told_why_no_detour_helped(network, failures, reason):
    world = world_with(network, "d")
    for failure in failures:
        if "-" in failure:
            world.set_link(*failure.split("-"), up=False)
        else:
            world.sim.set_switch(failure, up=False)
    world.settle()
    assert [what for standing, what, _ in news(world, "d") if standing == "cut_off"][-1] == reason


def test_a_member_whose_source_has_failed_is_told_so():
    world = World("s-a:1 a-d:1 t-b:3 b-d:3 s-b:1", 20, "s t", "source-group", keys={"protect": True})
    world.join("d")
    world.settle()
    world.sim.set_switch("s", up=False)
    world.settle()
    reason = "its source at s has stopped or is out of reach, and no detour covers a source"
    assert ("cut_off", reason, None) in news(world, "d")


def test_a_late_detour_is_announced_with_its_delay():
    world = world_with(RING, "d", bound=7)
    start = world.sim.now()
    world.set_link("a", "d", up=False)
    world.settle()
    assert news(world, "d", start) == [("cut_off", "detour", 10), ("served", "", 6)]


def test_a_switch_that_comes_back_empty_does_not_take_the_stream_off_its_detour():
    world = world_with(RING, "d")
    world.stream(20)
    world.sim.set_switch("a", up=False)
    world.stream(2)
    world.sim.set_switch("a", up=True)
    world.stream(300)
    world.settle()
    assert (world.lost("d"), world.duplicates("d")) == (3, 0)


def test_members_that_a_rebuild_does_not_concern_are_not_told_of_a_detour():
    world = World(RING + " s-e:1:1", 20, protocol="dcsp", keys={"protect": True})
    world.open("d", "e")
    world.settle()
    world.stream(20)
    start = world.sim.now()
    world.set_link("a", "d", up=False)
    world.stream(300)
    assert (news(world, "e", start), world.lost("e")) == ([], 0)


def test_a_restart_leaves_no_moment_without_detours():
    world = world_with(RING, "d")
    world.sim.restart_controller()
    for _ in range(400):
        world.run(1)
        plan = world.sim.mfib["c"]["a"]
        assert plan.entries[plan.active].backups
    assert covers(world)["d"][0] is ProtectionLevel.PROTECTED


def test_a_detour_works_without_the_controller_and_is_adopted():
    world = world_with(RING, "d")
    world.stream(20)
    world.sim.kill_controller()
    world.set_link("a", "d", up=False)
    world.stream(500)
    start = world.sim.now()
    world.sim.restart_controller()
    world.stream(500)
    assert (world.settle(), world.lost("d"), world.duplicates("d")) == ({"s-b", "b-d"}, 2, 0)
    assert news(world, "d", start) == [("cut_off", "detour", 10), ("served", "", 6)]


def test_a_member_whose_switch_failed_without_the_controller_is_told_so():
    world = world_with(RING, "d")
    world.sim.kill_controller()
    world.sim.set_switch("d", up=False)
    world.sim.restart_controller()
    assert news(world, "d")[-1] == ("refused", "its switch d is down", None)


def test_a_detour_in_use_is_reserved_until_its_packets_have_arrived():
    def reserved():
        arcs = world.network.arcs
        return {
            f"{each.switch}-{arcs[each.switch, each.port].peer}"
            for each in world.sim.control_plane.reservations()
        }

    world = world_with(RING, "d")
    world.set_link("a", "d", up=False)
    while state(world) is not SwitchoverState.STEADY or world.tree.cost < 10:
        world.run(1)
    assert reserved() == {"s-a", "a-s", "s-b", "b-d"}
    world.settle()
    assert reserved() == {"s-b", "b-d"}


def test_the_extension_takes_no_bandwidth_that_is_not_there():
    """x is repaired over s - b, where d's detour runs and there is room for one copy only."""
    world = world_with(RING + " s-x:1:1 b-x:1:9", "d", "x", rate=60 * MBIT)
    world.leave_free("b", "x", 0)
    world.settle()
    world.leave_free("b", "x", 70)
    world.set_link("a", "d", up=False)
    world.set_link("s", "x", up=False)
    end = next(arc.switch_port for arc in world.network.arcs.values() if (arc.switch, arc.peer) == ("s", "b"))
    world.run(20)
    plan = world.sim.mfib["c"]["s"]
    assert state(world) is SwitchoverState.REPAIRING and end[1] not in plan.forwarding.branches
    assert world.settle() == {"s-b", "b-d", "b-x"}


def test_a_repair_that_never_converges_is_used_after_a_time(monkeypatch):
    world = world_with(RING, "d")
    monkeypatch.setattr(world.sim.control_plane, "is_signalling", lambda channel: True)
    world.set_link("a", "d", up=False)
    world.run(LONGEST_FREEZE / MS - 1)
    assert world.member_event("d").on_detour
    world.run(2)
    assert (state(world), world.member_event("d").state) == (SwitchoverState.STEADY, MemberState.SERVED)
