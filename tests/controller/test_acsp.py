"""Each decision of ACSP and DCSP, on a network small enough to work out by hand."""

import pytest

from qoscast.controller.config.controller import Signalling
from qoscast.controller.model.channel import MemberState, Rejoin
from qoscast.controller.model.units import MS
from tests.networks import World

TWO_WAYS = "s-a:10:1 a-d:10:1 s-b:2:5 b-d:2:5"
# v is reached cheaply in 20 ms, which is too late for d, or at a high cost in 4 ms.
CROSSING = "s-a:10:1 a-v:10:1 s-b:2:5 b-v:2:5 v-d:10:1"
SUBTREE = "s-a:2:1 a-r:2:1 s-b:5:5 b-r:5:5 r-x:3:1 r-y:6:1 s-y:9:50 s-m:1:1"


@pytest.mark.parametrize(("bound", "links"), [(20, {"s-a", "a-d"}), (19.999, {"s-b", "b-d"})])
def test_phase_one_takes_the_cheapest_path_that_can_meet_the_bound(bound, links):
    world = World(TWO_WAYS, bound)
    world.open("d")
    assert world.settle() == links
    assert world.messages == {"setup": 2, "notify": 1}


def test_the_best_neighbour_counts_the_first_links_cost():
    world = World("s-a:1:100 a-d:1:1 s-b:1:2 b-d:1:2", 10)
    world.open("d")
    assert world.settle() == {"s-b", "b-d"}


def test_destinations_that_share_a_neighbour_share_a_setup():
    world = World("s-a:1 a-x:1 a-y:1", 10)
    world.open("x", "y", "a")
    assert world.settle() == {"s-a", "a-x", "a-y"}
    assert world.messages == {"setup": 3, "notify": 3}


def test_a_stuck_destination_is_covered_in_phase_two():
    # From a, the only way in time leads back through s.
    world = World("s-a:1:1 a-d:50:1 s-d:5:100", 10)
    world.open("d")
    assert world.settle() == {"s-d"}
    assert world.messages == {"setup": 1, "destination": 1, "leave": 1, "adjust": 1, "notify": 1}


def test_a_switch_whose_position_is_good_enough_rejects_and_takes_over():
    world = World("s-a:10:1 a-v:10:1 s-b:2:5 b-v:2:5 v-d:1:1", 21)
    world.set_link("s", "a", up=False)
    world.join("v")
    world.settle()
    world.set_link("s", "a", up=True)
    world.join("d")
    assert world.settle() == {"s-b", "b-v", "v-d"}
    assert world.messages["reject"] == 2


@pytest.mark.parametrize("signalling", Signalling)
def test_break_moves_a_live_stream_to_a_faster_parent_without_loss(signalling):
    world = World(CROSSING + " v-w:1:1", 25, signalling=signalling)
    world.open("w", "a")
    assert world.settle() == {"s-a", "a-v", "v-w"}
    world.stream(50)
    world.join("d")
    world.stream(600)
    assert world.settle() == {"s-a", "s-b", "b-v", "v-w", "v-d"}
    assert world.messages["break"] == 1  # It stops at a, which is a member.
    assert world.member_event("w").delay == 5 * MS
    assert [(world.lost(host), world.duplicates(host)) for host in "awd"] == [(0, 0)] * 3


def test_deny_sends_the_destination_to_another_neighbour():
    world = World("s-u:5:1 u-v:5:1 s-v:1:50 v-d:1:1 u-d:6:20", 11)
    world.set_link("s", "u", up=False)
    world.join("v")
    world.settle()
    world.set_link("s", "u", up=True)
    world.run(1)
    world.sim.open("c", [world.network.host("d").switch_port])
    world.run(7)
    world.set_link("v", "d", up=False)
    world.run(19)
    assert world.messages["deny"] == 1
    assert world.member_event("d").path == ("s", "u", "d")
    assert world.settle() == {"s-v", "s-u", "u-d"}


@pytest.mark.parametrize("protocol", ["acsp", "dcsp"])
@pytest.mark.parametrize("failure", ["switch", "link"])
def test_a_destination_lost_during_construction_is_sent_again_without_a_time_out(protocol, failure):
    world = World("s-p:1:1 p-a:10:1 a-d:10:1 s-b:2:5 b-d:2:5", 30, protocol=protocol)
    world.open("d")
    world.run(5)
    if failure == "switch":
        world.sim.set_switch("a", up=False)
    else:
        world.set_link("p", "a", up=False)
    world.run(5)
    assert world.member_event("d").state is MemberState.SERVED
    assert world.settle() == {"s-b", "b-d"}
    assert "join" not in world.messages


@pytest.mark.parametrize(("protocol", "disturbed"), [("acsp", False), ("dcsp", True)])
def test_only_rebuilding_disturbs_other_branches(protocol, disturbed):
    world = World(TWO_WAYS + " s-m:9:1 m-n:9:1 d-e:1:1", 30, protocol=protocol, signalling=Signalling.DIRECT)
    world.open("e", "n")
    world.stream(100)
    world.sim.set_switch("a", up=False)
    world.stream(100)
    assert world.settle() == {"s-b", "b-d", "d-e", "s-m", "m-n"}
    assert world.messages["remove"] == (3 if disturbed else 1)
    assert (world.lost("n") > 0) == disturbed
    assert world.lost("e") > 0


def test_a_repair_by_a_slower_path_repeats_nothing():
    world = World("s-d:1:1 s-a:20:1 a-d:1:1", 30, signalling=Signalling.DIRECT)
    world.open("a", "d")
    world.settle()
    assert world.member_event("d").delay == MS
    world.stream(100)
    world.set_link("s", "d", up=False)
    world.stream(100)
    assert world.settle() == {"s-a", "a-d"}
    assert world.duplicates("d") == 0
    assert world.lost("d") <= 7


def test_leave_prunes_up_to_the_next_member_or_fork():
    world = World("s-a:1 a-b:1 b-c:1 c-d:1 b-e:1", 10)
    world.open("a", "d", "e")
    world.settle()
    world.leave("d")
    assert world.settle() == {"s-a", "a-b", "b-e"}
    world.leave("e")
    assert world.settle() == {"s-a"}


def test_a_relay_joins_without_a_message():
    world = World("s-a:1 a-d:1", 10)
    world.open("d")
    world.settle()
    before = world.messages.total()
    world.join("a")
    assert world.member_event("a").state is MemberState.SERVED
    assert world.messages.total() == before


@pytest.mark.parametrize("protocol", ["acsp", "dcsp", "spt"])
def test_a_member_out_of_reach_is_told_why_and_served_when_a_path_returns(protocol):
    world = World(TWO_WAYS, 10, protocol=protocol)
    world.join("d")
    world.settle()
    world.set_link("b", "d", up=False)
    assert world.settle() == set()
    assert world.member_event("d").reason == "least possible delay is 20 ms, bound is 10 ms"
    world.sim.set_switch("a", up=False)
    world.settle()
    assert world.member_event("d").reason == "no path from the source's switch s"
    world.set_link("b", "d", up=True)
    assert world.settle() == {"s-b", "b-d"}


def test_a_subtree_joins_whole_when_its_depth_fits():
    world = World(SUBTREE, 16, rejoin=Rejoin.SUBTREE)
    world.open("x", "y")
    world.settle()
    world.messages.clear()
    world.set_link("a", "r", up=False)
    assert world.settle() == {"s-b", "b-r", "r-x", "r-y"}
    assert (world.messages["join"], world.messages["setup"], world.messages["remove"]) == (1, 2, 0)
    assert world.member_event("y").delay == 16 * MS


def test_a_subtree_that_is_too_deep_disbands():
    world = World(SUBTREE, 15, rejoin=Rejoin.SUBTREE)
    world.open("x", "y")
    world.settle()
    world.set_link("a", "r", up=False)
    assert world.settle() == {"s-b", "b-r", "r-x", "s-y"}
    assert world.messages["disband"] == 1


def test_spt_ignores_cost():
    world = World(TWO_WAYS, 100, protocol="spt")
    world.join("d")
    assert world.settle() == {"s-b", "b-d"}


def test_parallel_links_are_told_apart():
    world = World("s-d:9:1 s-d:2:7", 10)
    world.join("d")
    world.settle()
    assert world.member_event("d").delay == 9 * MS
    world.sim.set_link(world.network.links[0], up=False)
    world.settle()
    assert world.member_event("d").delay == 2 * MS
