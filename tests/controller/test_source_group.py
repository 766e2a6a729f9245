import pytest

from qoscast.controller.membership.source_activity import SourceActivity
from qoscast.controller.model.units import MBIT, MS
from qoscast.controller.protocols.source_group.protocol import SourceGroup
from tests.networks import World

LINE = "s-a:2:1 a-b:2:5 b-t:2:1"


def world_with(network, *members, bound=20, **keys):
    world = World(network, bound, "s t", "source-group", keys=keys)
    world.open(*members)
    world.settle()
    return world


def test_each_member_hears_one_source():
    world = world_with(LINE, "a", "b")
    assert world.settle() == {"s-a", "t-b"}
    assert world.messages.keys() >= {
        "start",
        "test-metric",
        "test-metric-ack",
        "req-merge",
        "adjust-src",
        "add",
    }


def test_the_cheapest_branch_may_start_in_the_middle_of_a_tree():
    assert world_with("s-a:1:1 a-x:1:1 t-x:1:3", "a", "x").settle() == {"s-a", "a-x"}


def test_an_add_that_crosses_another_sources_tree_moves_the_switch():
    world = world_with("s-v:10:1 t-v:1:5 v-d:5:1", "v", bound=12)
    world.stream(30)
    world.join("d")
    world.stream(200)
    assert world.settle() == {"t-v", "v-d"}
    assert world.duplicates("v") == 0


STAR = " ".join(f"s-m{n}:1:{n}" for n in range(1, 8)) + " s-t:1:99"
SEVEN = [f"m{n}" for n in range(1, 8)]


def test_unchanged_answers_are_cached(monkeypatch):
    network = " ".join(f"s-m{n}:1:{n}" for n in range(1, 6)) + " s-t:1:99"
    with_cache = world_with(network + " m1-x:1:50", *SEVEN[:5], "x", bound=1.5)
    monkeypatch.setattr(SourceGroup, "_to_test", lambda self, cycle: list(self.tree.children))
    without = world_with(network + " m1-x:1:50", *SEVEN[:5], "x", bound=1.5)
    assert with_cache.settle() == without.settle()
    assert (with_cache.messages["test-metric"], without.messages["test-metric"]) == (4, 10)


def test_the_least_loaded_source_is_elected_after_five_cycles():
    def holders(world):
        return {world.sim.control_plane.agents[switch].protocols["c"].top.holder for switch in "st"}

    assert holders(world_with(STAR, *SEVEN[:4])) == {"s"}
    world = world_with(STAR, *SEVEN)
    assert (holders(world), len(world.tree.members)) == ({"t"}, 7)


@pytest.mark.parametrize("failure", ["silence", "switch", "link"])
def test_members_move_to_another_source_without_duplicates(failure):
    world = world_with(LINE, "a", "b")
    world.stream(30)
    {
        "silence": lambda: world.set_sending("s", False),
        "switch": lambda: world.sim.set_switch("s", up=False),
        "link": lambda: world.set_link("s", "a", up=False),
    }[failure]()
    world.stream(100)
    assert world.settle() == {"t-b", "b-a"}
    assert (world.duplicates("a"), world.lost("b"), world.received["a"][-1]) == (0, 0, world.sent)


def test_a_member_that_only_a_silent_source_reaches_waits_for_it():
    world = world_with(LINE, "a", bound=3)
    world.set_sending("s", False)
    assert world.settle() == set()
    assert world.member_event("a").reason == "least possible delay is 4 ms, bound is 3 ms"
    world.set_sending("s", True)
    assert world.settle() == {"s-a"}


def test_a_full_link_sends_the_member_to_the_other_source():
    world = world_with(LINE, rate=2 * MBIT)
    world.leave_free("s", "a", 0)
    world.join("a")
    assert world.settle() == {"t-b", "b-a"}


def test_a_source_is_silent_only_if_another_keeps_sending():
    channel = World(LINE, 20, "s t", "source-group").channel
    activity, (s, t) = SourceActivity(channel), channel.sources
    activity.saw(s, 0)
    activity.saw(t, 0)
    activity.saw(s, 9000 * MS)
    assert activity.is_sending(t)  # Both paused.
    activity.saw(s, 9400 * MS)
    activity.saw(s, 9600 * MS)
    assert not activity.is_sending(t)
    activity.saw(t, 9700 * MS)
    assert activity.is_sending(s) and activity.is_sending(t)


def test_a_restart_does_not_adopt_the_tree_of_a_silent_source():
    world = world_with("s-a:1 s-b:2 a-b:2 t-b:9 s-c:1 t-c:9", "a", "c", bound=50, optimize=False)
    world.set_link("s", "a", up=False)
    world.run(0.5)
    world.sim.restart_controller()
    world.set_sending("s", False)
    world.sim.restart_controller()
    assert world.settle() == {"t-b", "b-a", "t-c"}
