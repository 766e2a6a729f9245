"""Changing the settings of a channel while it carries packets."""

import pytest

from qoscast.controller.model.channel import MemberState
from qoscast.controller.model.errors import InputError
from qoscast.controller.model.mfib import ProtectionLevel
from qoscast.controller.model.units import MBIT, MS
from tests.networks import World

NETWORK = "s-a:5:1 a-d:5:1 s-b:2:5 b-d:2:5 d-e:20:1"
CHEAP, QUICK = {"s-a", "a-d"}, {"s-b", "b-d"}


def streaming(**keys):
    world = World(NETWORK, 20, protocol="acsp", keys={"protect": True, "rate": 50 * MBIT} | keys)
    world.open("d")
    assert world.settle() == CHEAP
    world.sim.when_installed = lambda action: world.sim.call_later(5 * MS, action)
    world.stream(30)
    return world


def finish(world):
    world.stream(300)
    links = world.settle()
    assert (world.lost("d"), world.duplicates("d")) == (0, 0)
    assert {each.state for each in world.sim.control_plane.member_events if each.switch == "d"} <= {
        MemberState.WAITING,
        MemberState.SERVED,
    }
    return links


@pytest.mark.parametrize(
    ("keys", "links", "level"),
    [
        ({"delay_bound": 21 * MS}, CHEAP, ProtectionLevel.PROTECTED),
        ({"delay_bound": 5 * MS}, QUICK, ProtectionLevel.LATE),
        ({"rate": 90 * MBIT}, CHEAP, ProtectionLevel.PROTECTED),
        ({"burst": 300_000}, CHEAP, ProtectionLevel.PROTECTED),
        ({"rate": 0}, CHEAP, ProtectionLevel.PROTECTED),
        ({"protocol": "spt"}, QUICK, ProtectionLevel.PROTECTED),
        ({"protect": False}, CHEAP, ProtectionLevel.UNPROTECTED),
        ({"hitless": True}, CHEAP, ProtectionLevel.HITLESS),
    ],
)
def test_no_packet_is_lost_or_doubled_there_and_back(keys, links, level):
    world = streaming(rate=40 * MBIT)
    before = {key: getattr(world.channel, key) for key in keys}
    world.change(**keys)
    assert finish(world) == links
    assert [each.level for each in world.sim.control_plane.protection.levels()] == [level]
    world.change(**before)
    finish(world)


def test_another_burst_keeps_the_tree(monkeypatch):
    world = streaming()
    monkeypatch.delattr("qoscast.controller.channel_change._build")
    world.change(burst=300_000)
    assert finish(world) == CHEAP


def test_a_higher_rate_moves_to_links_that_have_room():
    world = streaming()
    world.leave_free("a", "d", 60)
    world.change(rate=70 * MBIT)
    assert finish(world) == QUICK


def test_a_looser_bound_serves_a_member_that_was_refused():
    world = streaming()
    world.join("e")
    world.stream(100)
    assert world.member_event("e").state is MemberState.REFUSED
    world.change(delay_bound=40 * MS)
    assert finish(world) == CHEAP | {"d-e"}


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"delay_bound": 3 * MS}, "least possible delay is 4 ms, bound is 3 ms"),
        ({"rate": 96 * MBIT}, "has 95 Mbit/s free, and 96 Mbit/s is needed"),
    ],
)
def test_a_change_that_cannot_be_met_touches_nothing_and_says_why(keys, reason):
    world = streaming()
    before = dict(world.sim.mfib["c"]), world.sim.control_plane.reservations(), world.channel
    with pytest.raises(InputError, match=f"c is not changed, because d would lose it: .*{reason}"):
        world.change(**keys)
    control_plane = world.sim.control_plane
    assert (world.sim.mfib["c"], control_plane.reservations(), control_plane.channels["c"]) == before
    assert finish(world) == CHEAP


def test_a_second_change_may_come_before_the_first_is_done():
    world = streaming()
    world.change(protocol="spt", hitless=True)
    world.stream(2)
    world.change(rate=60 * MBIT, hitless=False)
    assert finish(world) == QUICK


def test_a_member_on_a_detour_loses_no_more_through_a_change():
    losses = []
    for keys in {}, {"delay_bound": 25 * MS}:
        world = streaming(rate=MBIT)
        world.set_link("s", "a", up=False)
        world.stream(1)
        world.change(**keys)
        world.stream(300)
        assert world.settle() == QUICK
        losses.append((world.lost("d"), world.duplicates("d")))
    assert losses[0] == losses[1]
