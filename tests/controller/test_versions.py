"""Claims, bandwidth and rules while the switches hold two versions of a tree."""

import pytest

from qoscast.controller.model.channel import MemberState
from qoscast.controller.model.units import MBIT
from tests.controller.test_detours import PROTECTED, STILL_PLANNING, delays
from tests.controller.test_optimizer import DIRECT, links, started
from tests.controller.test_protection import RING, covers, world_with


def delay_barriers(world):
    """The switches answer no barrier by themselves. Gives the answers, which the test may call."""
    answers = []
    world.sim.when_installed = answers.append
    return answers


def answer_all(answers):
    while answers:
        answers.pop(0)()


def reserved(world, a, b):
    arcs = world.network.arcs
    return sum(
        each.rate
        for each in world.sim.control_plane.reservations()
        if (each.switch, arcs[each.switch, each.port].peer) == (a, b)
    )


def in_mid_swap(**keys):
    world = started(bound=20, **keys)
    before, answers = covers(world), delay_barriers(world)
    world.run(1000)
    assert answers and links(world) == DIRECT
    return world, before


@pytest.mark.parametrize("protect", [True, False])
def test_claims_stay_during_a_swap(protect):
    world, before = in_mid_swap(protect=protect)
    assert covers(world) == before and (before["a"] == PROTECTED) == protect


def test_claims_go_when_a_link_fails_during_a_swap():
    world, _ = in_mid_swap(protect=True)
    world.set_link("s", "a", up=False)
    world.run(1)
    assert covers(world) == dict.fromkeys("abc", STILL_PLANNING)


@pytest.mark.parametrize(("free", "copies"), [(60, 2), (59, 1)])
def test_a_second_copy_on_a_link_needs_room_and_is_reserved(free, copies):
    """x is repaired over s - b, where d's detour runs."""
    world = world_with(RING + " s-x:1:1 b-x:3:9", "d", "x", rate=30 * MBIT)
    world.leave_free("s", "b", free)
    world.leave_free("b", "x", 0)
    world.settle()
    world.leave_free("b", "x", 30)
    answers = delay_barriers(world)
    world.set_link("a", "d", up=False)
    world.set_link("s", "x", up=False)
    world.stream(100)
    assert reserved(world, "s", "b") == copies * 30 * MBIT
    assert bool(world.received["x"]) == (copies == 2)
    answer_all(answers)
    assert world.settle() == {"s-b", "b-d", "b-x"} and reserved(world, "s", "b") == 30 * MBIT


def test_a_change_after_the_barrier_needs_another_barrier():
    world = world_with(RING + " d-e:1:1", "d")
    answers = delay_barriers(world)
    world.set_link("a", "d", up=False)
    world.run(100)
    world.join("e")
    world.run(100)
    answers.pop()()
    assert world.sim.mfib["c"]["s"].active == 0
    answers.pop()()
    assert world.sim.mfib["c"]["s"].active == 1 and not answers


def test_a_failure_after_the_barrier_makes_its_answer_void():
    world = world_with(RING + " s-c:4:9 c-d:4:9", "d")
    answers = delay_barriers(world)
    world.set_link("a", "d", up=False)
    world.run(100)
    world.set_link("b", "d", up=False)
    world.run(1)
    answers.pop()()
    world.run(100)
    assert world.sim.mfib["c"]["s"].active == 0
    answer_all(answers)
    assert links(world) == {"s-c", "c-d"}


def test_the_old_version_stays_for_packets_that_take_nearly_the_bound():
    world = world_with("s-a:290 a-d:290", "d", bound=600)
    world.stream(100, every=10)
    world.sim.restart_controller()
    world.stream(200, every=10)
    world.settle()
    assert world.sim.mfib["c"]["s"].active == 1 and len(world.received["d"]) == world.sent


def test_the_old_version_stays_for_packets_on_a_late_detour():
    world = world_with("s-a:140:1 a-d:140:1 s-b:150:5 b-d:150:5", "d", bound=300)
    world.set_link("a", "d", up=False)
    world.stream(2000, every=10)
    world.settle()
    assert delays(world, "d") == {580, 300} and len(world.received["d"]) == world.sent


def test_a_member_behind_a_switch_that_refuses_the_tree_is_told_so():
    world = world_with(RING, "d", protect=False)
    world.sim.when_accepting = lambda switch, action: None
    world.sim.control_plane.rule_refused("a", "c", "its flow table is full", for_detour=False)
    assert world.settle() == {"s-b", "b-d"}
    assert [
        each.reason for each in world.sim.control_plane.member_events if each.state is MemberState.CUT_OFF
    ] == ["switch a refuses a rule: its flow table is full"]
