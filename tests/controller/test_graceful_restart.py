"""What new agents take over from the rules that the switches hold."""

from dataclasses import replace

import pytest

from qoscast.controller.config.controller import Signalling
from qoscast.controller.model.channel import Channel, MemberState
from qoscast.controller.model.network import Link
from qoscast.controller.model.units import MS
from qoscast.controller.sim.simulator import Simulator
from tests.controller.test_detours import switches_with_backups
from tests.controller.test_protection import RING, world_with
from tests.controller.test_versions import answer_all, delay_barriers
from tests.networks import World, network_of


def restart_unnoticed(world, *hosts):
    """Restarts the controller in mid-stream. The rules must end as they were, and no packet may suffer."""
    before = world.settle(), world.sim.installed
    world.stream(40)
    world.sim.restart_controller()
    world.stream(100)
    assert (world.settle(), world.sim.installed) == before
    for host in hosts:
        assert sorted(world.received[host]) == list(range(1, world.sent + 1))


def test_each_source_keeps_its_members():
    world = World("s-a:2:1 a-b:2:5 b-t:2:1", 20, "s t", "source-group")
    world.open("a", "b")
    assert world.settle() == {"s-a", "t-b"}
    restart_unnoticed(world, "a", "b")


def test_a_source_whose_switch_is_fed_by_another_is_taken_to_have_stopped():
    world = World("s-t:2 t-d:2", 20, "s t", "source-group")
    world.set_sending("t", False)
    world.open("d")
    assert world.settle() == {"s-t", "t-d"}
    world.sim.control_plane.silent_sources.clear()  # The new controller has only the rules to go by.
    world.sim.restart_controller()
    world.stream(100)
    assert world.settle() == {"s-t", "t-d"} and len(world.received["d"]) == world.sent


def test_the_source_keeps_its_stamp():
    """To bring d within the bound, v moves from s to x, which advances the stamp."""
    world = World("s-v:10:1 s-x:1:5 x-v:1:5 v-d:5:1", 12)
    for member in "vd":
        world.join(member)
        world.settle()
    assert world.sim.installed["c"]["s"].stamp > 0
    restart_unnoticed(world, "v", "d")


def test_holds_are_kept():
    world = World("s-a:1 a-n:4 a-f:29", 35, protocol="mrdc", keys={"variation_bound": 10 * MS})
    world.open("n", "f")
    world.settle()
    assert world.tree.delay_to("n") == 25 * MS
    restart_unnoticed(world, "n", "f")


def test_a_later_repair_allows_for_the_jitter_of_the_adopted_tree():
    """With jitter, d may have had newer packets, so it must keep a slower route shut for longer."""
    network = network_of("s-d:2:1 s-b:10:5 b-d:10:5")
    first = Link(*(replace(arc, delay=6 * MS, jitter=4 * MS) for arc in network.links[0].arcs))
    network, lost = replace(network, links=(first, *network.links[1:])), []
    for restart in False, True:
        keys = {"variation_bound": 10 * MS}
        world = World(network, 40, protocol="mrdc", keys=keys, signalling=Signalling.DIRECT)
        world.join("d")
        world.settle()
        if restart:
            world.sim.restart_controller()
        assert world.settle() == {"s-d"}
        world.stream(30)
        world.set_link("s", "d", up=False)
        world.stream(100)
        assert world.settle() == {"s-b", "b-d"}
        lost.append(world.lost("d"))
    assert lost[0] == lost[1]


def test_a_channel_without_a_tree_does_not_keep_the_next_from_being_adopted():
    network = network_of(RING)
    channels = [Channel(name, f"239.1.1.{n}", network.host("s"), 20 * MS) for n, name in enumerate("xy", 1)]
    sim = Simulator(network, channels)
    sim.join("y", network.host("d").switch_port)
    sim.settle()
    before = sim.installed
    sim.restart_controller()
    assert sim.installed == before


@pytest.mark.parametrize("failed", ["", "a-d", "s-z"])
def test_the_next_version_waits_for_its_detours_only_if_nothing_has_failed(failed):
    """Member d has detours, and z has none."""
    world = world_with(RING + " s-c:4:9 c-d:4:9 s-z:1", "d", "z")
    world.sim.kill_controller()
    if failed:
        world.set_link(*failed.split("-"), up=False)
    answers = delay_barriers(world)
    world.sim.restart_controller()
    world.run(500)
    assert world.member_event("d").on_detour == (failed == "a-d")
    answer_all(answers)
    assert world.member_event("d").state is MemberState.SERVED
    assert switches_with_backups(world) == (set() if failed else {"s", "a"})
