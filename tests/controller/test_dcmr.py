"""Each decision of DCMR and of `auto`."""

import pytest

from qoscast.controller.model.channel import Forking, MemberState
from qoscast.controller.model.units import MBIT, MS
from tests.networks import World

# With a on the tree, d has the candidates s > x > d and a > d.
FORK = "s-a:2 s-x:3 x-d:3 a-d:5"


def world_with(network, *members, bound=20, protocol="dcmr", **keys):
    world = World(network, bound, protocol=protocol, keys={"rate": 2 * MBIT, **keys})
    for member in members:
        world.join(member)
        world.settle()
    world.messages.clear()
    return world


def run_until_sent(world, name, count=1):
    for _ in range(1000):
        if world.messages[name] >= count:
            return
        world.run(0.5)
    raise AssertionError(f"no {name}")


def test_the_message_flow_of_a_join():
    world = world_with(FORK, "a")
    world.leave_free("a", "d", 10)
    world.join("d")
    assert world.settle() == {"s-a", "s-x", "x-d"}
    assert world.messages == {"join-req": 1, "fork-req": 1, "setup-req": 3, "ack": 2, "confirm": 2}
    assert world.member_event("d").served_by == "DCMR"


@pytest.mark.parametrize(("wait", "path"), [(10, ("s", "a", "d")), (0, ("s", "x", "d"))])
def test_the_widest_candidate_wins_if_it_comes_within_the_waiting_time(wait, path):
    world = world_with(FORK, "a", candidate_wait=wait * MS)
    world.leave_free("s", "x", 10)
    world.join("d")
    world.settle()
    assert world.member_event("d").path == path


def test_a_link_that_carries_the_channel_needs_no_more():
    world = world_with("s-a:1 a-d:1", "a")
    world.leave_free("s", "a", 0)
    world.join("d")
    assert world.settle() == {"s-a", "a-d"}


def test_a_nack_releases_the_path_and_the_next_candidate_is_tried():
    world = world_with(FORK, "a")
    world.leave_free("a", "d", 10)
    world.join("d")
    run_until_sent(world, "ack", 2)
    assert ("x", 2 * MBIT) in [(each.switch, each.rate) for each in world.sim.control_plane.reservations()]
    world.leave_free("s", "x", 1)
    assert world.settle() == {"s-a", "a-d"}
    assert (world.messages["nack"], world.messages["ack"], world.messages["join-req"]) == (2, 3, 1)


@pytest.mark.parametrize(("crankback", "nacks", "acks"), [(False, 3, 6), (True, 1, 4)])
def test_crank_back_keeps_the_shared_part_of_the_path(crankback, nacks, acks):
    world = world_with("s-a:2 s-x:3 a-x:3 x-y:1 y-d:1", "a", crankback=crankback)
    world.leave_free("a", "x", 10)
    world.join("d")
    run_until_sent(world, "ack")
    world.leave_free("s", "x", 1)
    assert world.settle() == {"s-a", "a-x", "x-y", "y-d"}
    assert (world.messages["nack"], world.messages["ack"]) == (nacks, acks)


@pytest.mark.parametrize(
    ("forking", "bound", "proposals"), [("full", 50, 3), ("adaptive", 50, 1), ("adaptive", 7, 3)]
)
def test_adaptive_forking_narrows_only_when_the_bound_is_loose(forking, bound, proposals):
    network = "s-a:0.5 a-b:0.5 s-d:6:1 a-d:5.9:9 b-d:5.9:9"
    world = world_with(network, "b", bound=bound, forking=Forking(forking))
    world.join("d")
    world.settle()
    assert world.messages["setup-req"] == proposals


def test_adaptive_forking_widens_before_it_refuses():
    world = world_with("s-a:2 s-x:3:1 x-d:3:1 a-d:5:9", "a", forking=Forking.ADAPTIVE)
    world.leave_free("x", "d", 0)
    world.join("d")
    assert world.settle() == {"s-a", "a-d"}
    assert world.messages["join-req"] == 2


def test_release_stops_at_a_member():
    world = world_with("s-a:1 a-b:1 b-d:1", "a", "d")
    world.leave("d")
    assert world.settle() == {"s-a"}
    assert world.messages == {"release-req": 2}


def test_overlapping_joins_share_a_switch_without_a_second_parent():
    world = world_with("s-a:1 s-x:4 a-x:4 x-d:1 x-e:1", "a")
    world.leave_free("a", "x", 50)
    world.join("d")
    world.run(3)
    world.leave_free("s", "x", 20)
    world.join("e")
    links = world.settle()
    assert len(links & {"s-x", "a-x"}) == 1 and links >= {"x-d", "x-e"}


def test_a_reservation_expires_when_its_ack_dies_half_way():
    world = world_with("s-x:5 x-y:5 y-z:5 z-d:5")
    world.join("d")
    run_until_sent(world, "ack", 3)
    world.sim.transmit = lambda *frame: (
        None
    )  # From here on every message is lost, and no link is seen to fail.
    assert len(world.sim.control_plane.reservations()) == 2
    world.run(1000)
    assert world.sim.control_plane.reservations() == []


@pytest.mark.parametrize("protocol", ["dcmr", "auto"])
@pytest.mark.parametrize(("limit", "served"), [(20, False), (45, False), (50, True)])
def test_the_set_up_limit(protocol, limit, served):
    # Five milliseconds each for join-req, setup-req, ack and confirm, twice over, and a wait of 10.
    world = world_with("s-a:1 s-x:5 x-d:5", "a", protocol=protocol, setup_limit=limit * MS)
    world.join("d")
    assert ("x-d" in world.settle()) == served
    assert world.member_event("d").reason == (
        "" if served else f"the set-up time limit of {limit} ms ran out"
    )


@pytest.mark.parametrize(
    ("protocol", "served"), [("dcmr", False), ("auto", True), ("acsp", True), ("dcsp", True)]
)
def test_only_dcmr_refuses_when_the_room_is_off_the_least_delay_paths(protocol, served):
    world = world_with("s-a:1 s-x:1 x-d:1 s-y:4:9 y-x:4:9 y-d:9:9", "a", bound=15, protocol=protocol)
    world.leave_free("s", "x", 1.5)
    world.leave_free("x", "d", 0)
    world.join("d")
    assert ("y-d" in world.settle()) == served
    if not served:
        assert world.member_event("d").reason == "link s > x has 1.5 Mbit/s free, and 2 Mbit/s is needed"


def test_the_search_moves_a_tree_switch_when_nothing_else_will_do():
    world = world_with("s-a:10:1 a-v:10:1 s-v:1:50 s-b:2:5 b-v:2:5 v-d:10:1", "v", bound=25, protocol="auto")
    world.leave_free("s", "v", 0)
    world.stream(20)
    world.join("d")
    world.stream(900)
    assert world.settle() == {"s-b", "b-v", "v-d"}
    assert (world.member_event("d").served_by, world.lost("v")) == ("search", 0)


@pytest.mark.parametrize("protocol", ["dcmr", "auto", "acsp", "dcsp", "spt"])
def test_a_refused_member_is_served_when_room_appears(protocol):
    world = world_with("s-a:1 a-d:1", protocol=protocol)
    world.leave_free("a", "d", 1.9)
    world.join("d")
    assert world.settle() == set()
    assert world.member_event("d").reason.endswith("link a > d has 1.9 Mbit/s free, and 2 Mbit/s is needed")
    world.leave_free("a", "d", 2)
    assert world.settle() == {"s-a", "a-d"}


def test_auto_builds_and_repairs_by_acsp_and_admits_by_dcmr():
    world = world_with("s-a:1 s-b:2 a-d:1 b-d:1 a-b:5", protocol="auto")
    world.join("a")
    world.join("b")
    world.settle()
    world.join("d")
    world.settle()
    assert [world.member_event(host).served_by for host in "abd"] == ["ACSP", "ACSP", "DCMR"]
    world.set_link("a", "d", up=False)
    world.settle()
    assert (world.member_event("d").state, world.member_event("d").served_by) == (MemberState.SERVED, "ACSP")
    assert sorted(each.switch for each in world.sim.control_plane.reservations()) == ["b", "s", "s"]


def test_the_limit_is_for_the_first_request_only():
    world = world_with("s-d:5 s-x:10 x-d:10", bound=30, protocol="auto", setup_limit=15 * MS)
    world.leave_free("s", "d", 0)
    world.leave_free("s", "x", 0)
    world.join("d")
    assert world.settle() == set()
    world.leave_free("s", "d", 2)
    assert world.settle() == {"s-d"}
    world.sim.set_switch("s", up=False)
    world.settle()
    world.set_link("s", "d", up=False)
    world.leave_free("s", "x", 2)
    world.sim.set_switch("s", up=True)
    assert world.settle() == {"s-x", "x-d"}


@pytest.mark.parametrize(("protocol", "served"), [("auto", True), ("dcmr", False)])
def test_a_full_link_is_searched_round_or_named_before_the_limit(protocol, served):
    world = world_with("s-a:1 s-d:2 s-y:2 y-d:2", "a", bound=90, protocol=protocol, setup_limit=150 * MS)
    world.leave_free("s", "d", 0)
    world.join("d")
    assert ("y-d" in world.settle()) == served
    assert ("link s > d has 0 Mbit/s free" in world.member_event("d").reason) != served


def test_a_refusal_for_the_trees_shape_ends_with_that_tree():
    world = world_with("s-v:1 s-a:5 a-v:5 v-d:8", bound=12)
    world.set_link("s", "v", up=False)
    world.join("v")
    world.settle()
    world.set_link("s", "v", up=True)
    world.join("d")
    world.settle()
    assert world.member_event("d").reason == "the path from the tree at v takes 18 ms, bound is 12 ms"
    world.leave("v")
    assert world.settle() == {"s-v", "v-d"}


# The quickest way from s to d is full. Only a candidate that starts at m avoids it.
ROUND_ABOUT = "s-d:4 s-a:1 a-m:3 m-d:3 s-z:9"


def refused_at_d(*members, network=ROUND_ABOUT, **keys):
    world = world_with(network, *members, **keys)
    world.leave_free("s", "d", 0)
    world.join("d")
    world.settle()
    assert world.member_event("d").state is MemberState.REFUSED
    world.messages.clear()
    return world


def lists_kept(world):
    agents = world.sim.control_plane.agents.items()
    return {name for name, agent in agents for each in agent.protocols.values() if each._waiting}


@pytest.mark.parametrize("members", [(), ("a",)])
@pytest.mark.parametrize("keys", [{}, {"setup_limit": 60 * MS}, {"forking": Forking.ADAPTIVE}])
def test_a_refused_member_is_served_when_the_tree_grows(members, keys):
    world = refused_at_d(*members, **keys)
    world.join("m")
    assert world.settle() == {"s-a", "a-m", "m-d"}
    assert lists_kept(world) == set()


@pytest.mark.parametrize("head_start", range(-40, 200, 8))
def test_growth_counts_whenever_it_comes_during_the_request(head_start):
    world = world_with(ROUND_ABOUT)
    world.leave_free("s", "d", 0)
    first, second = "dm" if head_start > 0 else "md"
    world.join(first)
    world.run(abs(head_start))
    world.join(second)
    assert world.settle() == {"s-a", "a-m", "m-d"}


def test_a_member_refused_for_delay_is_served_when_the_tree_grows_elsewhere():
    world = world_with("s-v:1 s-a:5 a-v:5 v-d:8 s-m:2 m-d:8", bound=12)
    world.set_link("s", "v", up=False)
    world.join("v")
    world.settle()
    world.set_link("s", "v", up=True)
    world.join("d")
    assert "m-d" not in world.settle()
    world.join("m")
    assert "m-d" in world.settle()


def test_a_refused_member_is_served_when_a_tree_switch_moves_closer():
    world = world_with("s-d:4 s-m:3 m-d:3 s-x:9 x-m:9", optimize=True)
    world.leave_free("s", "d", 0)
    world.leave_free("s", "m", 0)
    world.join("x")
    world.settle()
    world.join("m")
    world.settle()
    world.join("d")
    assert world.settle() == {"s-x", "x-m"}
    world.leave("x")
    world.leave_free("s", "m", 10)
    assert world.settle() == {"s-m", "m-d"}


@pytest.mark.parametrize(("joiner", "requests"), [("z", 1), ("a", 2)])
def test_growth_that_does_not_help_costs_one_request_at_most(joiner, requests):
    """From z the bound cannot be met. From a it can, but through the full link."""
    world = refused_at_d()
    world.join(joiner)
    assert world.settle() == {f"s-{joiner}"}
    assert world.messages["join-req"] == requests


@pytest.mark.parametrize("dies", [False, True])
def test_a_refused_member_that_has_gone_is_forgotten(dies):
    world = refused_at_d("a")
    assert lists_kept(world) == {"s", "a"}
    if dies:
        world.sim.set_switch("d", up=False)
    else:
        world.leave("d")
    world.settle()
    assert lists_kept(world) == set()
