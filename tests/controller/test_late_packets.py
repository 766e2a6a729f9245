"""A join or a repair that moves a switch to a quicker parent, while packets still come by the slow one."""

import pytest

from qoscast.controller.model.channel import MemberState
from qoscast.controller.model.units import MS
from tests.networks import World

# m is cheap by the slow link. Only the quick way leaves enough of the bound for f.
SLOW_AND_QUICK = "s-m:18:1 s-x:1:6 x-m:2:6 m-f:15:1"


def delays(world, host):
    return [(arrival - world.sent_at[number]) / MS for number, arrival in world.arrivals[host]]


@pytest.mark.parametrize("protocol", ["acsp", "auto"])
def test_a_new_member_is_served_only_once_its_packets_are_in_time(protocol):
    world = World(SLOW_AND_QUICK, 20, protocol=protocol)
    world.join("m")
    world.settle()
    world.stream(30)
    world.join("f")
    world.stream(600)
    assert world.settle() == {"s-x", "x-m", "m-f"}
    assert set(delays(world, "f")) == {18} and (world.lost("m"), world.duplicates("m")) == (0, 0)
    assert 0 <= world.arrivals["f"][0][1] - world.member_event("f").time <= MS


def test_a_repaired_member_gets_late_packets_and_is_told_for_how_long():
    world = World(SLOW_AND_QUICK + " s-f:10:1", 20)
    world.open("m", "f")
    assert world.settle() == {"s-m", "s-f"}
    world.set_link("s", "f", up=False)
    world.stream(400)
    member_event = world.member_event("f")
    late = [
        time for (_, time), delay in zip(world.arrivals["f"], delays(world, "f"), strict=True) if delay > 20
    ]
    assert member_event.state is MemberState.SERVED and member_event.time <= late[0]
    assert late[-1] <= member_event.time + member_event.late_for < late[-1] + 10 * MS


def test_a_handover_ends_when_the_old_parent_is_lost():
    world = World(SLOW_AND_QUICK, 20)
    world.join("m")
    world.settle()
    world.stream(30)
    world.join("f")
    world.stream(40)
    assert len(world.sim.installed["c"]["m"].iifs) > 1
    world.set_link("s", "m", up=False)
    world.stream(400)
    world.settle()
    assert (world.lost("m"), world.duplicates("m")) == (15, 0)


def test_the_stamp_advances_as_soon_as_a_single_new_path_is_complete():
    """Only a search finds the way to f, and the promised time is 125 ms after that."""
    world = World("s-m:20:1 s-x:2:5 x-m:2:5 m-f:20:1", 25, protocol="auto")
    world.join("m")
    world.settle()
    world.stream(30)
    world.join("f")
    world.stream(600)
    world.settle()
    assert set(delays(world, "f")) == {24} and (world.lost("m"), world.duplicates("m")) == (0, 0)
    assert world.member_event("f").time - world.member_event("m").time < 120 * MS
    assert world.messages["grafted"] == world.messages["advanced"] == 1
