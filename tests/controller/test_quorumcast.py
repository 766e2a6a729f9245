import pytest

from qoscast.controller.model.channel import MemberState
from qoscast.controller.model.units import MBIT
from tests.networks import World


def world_with(network, quorum, *pool, bound=20, **keys):
    world = World(network, bound, protocol="quorumcast", keys={"quorum": quorum, **keys})
    world.open(*pool)
    world.settle()
    return world


def served(world):
    world.settle()
    return sorted(switch for switch, _ in world.tree.members)


def test_the_selection_table_improves_along_the_setup():
    # From the source, z is cheaper than y; from a, y is.
    world = world_with("s-a:1:4 a-x:1:1 a-y:1:3 s-z:1:6", 2, "x", "y", "z")
    assert world.settle() == {"s-a", "a-x", "a-y"}
    assert [world.messages[name] for name in ("setup", "fork", "finish")] == [3, 1, 1]
    assert world.member_event("z").state is MemberState.STANDBY


def test_hosts_that_join_together_are_compared():
    world = World("s-near:1:9 s-cheap:9:1", 20, protocol="quorumcast", keys={"quorum": 1})
    world.join("near")
    world.join("cheap")
    assert served(world) == ["cheap"]
    assert "prune" not in world.messages


def test_a_loop_is_removed_and_the_switch_turns_to_least_delay():
    # The cheap way from a leads to c, from where only going back through a is in time.
    world = world_with("s-a:1:1 a-b:1:1 b-c:1:1 c-d:20:1 c-a:0.5:9 a-d:1:50", 1, "d", bound=6)
    assert world.settle() == {"s-a", "a-d"}
    assert world.messages["loop-removal"] >= 1


def test_a_setup_that_crosses_an_older_branch_gives_no_second_parent():
    world = world_with("s-a:10:1 a-v:10:1 v-x:1:1 s-b:2:5 b-v:2:5 v-d:10:1", 2, "x", "d", bound=25)
    assert world.settle() == {"s-b", "b-v", "v-x", "v-d"}


@pytest.mark.parametrize("failure", ["leave", "link", "switch"])
def test_a_lost_member_is_replaced_from_the_existing_tree(failure):
    world = world_with("s-a:1:5 s-b:1:1 a-c:1:4 s-d:1:6", 2, "a", "b", "c", "d")
    assert served(world) == ["a", "b"]
    world.stream(10)
    {
        "leave": lambda: world.leave("b"),
        "link": lambda: world.set_link("s", "b", up=False),
        "switch": lambda: world.sim.set_switch("b", up=False),
    }[failure]()
    world.stream(100)
    assert (served(world), world.lost("a")) == (["a", "c"], 0)


@pytest.mark.parametrize(("gain", "after"), [(0.1, ["a", "n"]), (0.5, ["a", "b"])])
def test_the_costliest_terminal_branch_is_swapped_if_the_gain_is_enough(gain, after):
    world = world_with("s-a:1:6 s-x:1:5 x-b:1:5 a-n:1:7", 2, "a", "b", swap_gain=gain)
    world.join("n")
    assert served(world) == after


def test_a_newcomer_on_the_costliest_branch_saves_only_the_part_below_it():
    world = world_with("s-x:1:20 x-b:1:2 x-n:1:3", 1, "b")
    world.join("n")
    assert served(world) == ["b"]


def test_a_full_link_passes_the_choice_on_until_there_is_room():
    world = World("s-a:1:1 s-b:1:2 s-c:1:3", 20, protocol="quorumcast", keys={"quorum": 2, "rate": 2 * MBIT})
    world.leave_free("s", "a", 1)
    world.open("a", "b", "c")
    assert served(world) == ["b", "c"]
    assert "link s > a has 1 Mbit/s free" in world.member_event("a").reason
    world.leave("b")
    assert served(world) == ["c"]
    world.leave_free("s", "a", 2)
    assert served(world) == ["a", "c"]


def test_a_swap_is_given_up_when_the_path_in_time_is_dearer():
    world = world_with("s-a:1:10 s-x:1:1 x-n:50:1 s-n:1:100", 1, "a")
    world.join("n")
    assert served(world) == ["a"]
