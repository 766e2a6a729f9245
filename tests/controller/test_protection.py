import pytest

from qoscast.controller.discovery.damping import Damping
from qoscast.controller.membership.igmp import MAX_GROUPS_PER_PORT, IgmpRouter, Record, RecordType
from qoscast.controller.model.channel import Channel, MemberState
from qoscast.controller.model.mfib import ProtectionLevel
from qoscast.controller.model.network import Host
from qoscast.controller.model.units import MBIT, MS, SECOND
from qoscast.controller.protocols.acsp import AcspRouting
from qoscast.controller.sim.simulator import Simulator
from tests.networks import World, network_of

RING = "s-a:2:1 a-d:2:1 s-b:3:5 b-d:3:5"


def world_with(network, *members, bound=20, **keys):
    world = World(network, bound, keys={"protect": True, "rate": 2 * MBIT, **keys})
    world.open(*members)
    world.settle()
    return world


def covers(world):
    return {each.member[0]: (each.level, each.reason) for each in world.sim.control_plane.protection.levels()}


@pytest.mark.parametrize(("failure", "lost"), [("s-a", 1), ("a-d", 2), ("switch", 3)])
def test_only_the_packets_on_the_way_are_lost(failure, lost):
    world = world_with(RING + " d-e:1:1", "e")
    assert covers(world)["e"] == (ProtectionLevel.UNPROTECTED, "no detour round switch d within the bound")
    world.stream(20)
    if failure == "switch":
        world.sim.set_switch("a", up=False)
    else:
        world.set_link(*failure.split("-"), up=False)
    world.stream(500)
    assert world.settle() == {"s-b", "b-d", "d-e"}
    assert (world.lost("e"), world.duplicates("e")) == (lost, 0)


def test_a_detour_round_a_switch_serves_its_own_members_once():
    world = world_with(RING, "a", "d")
    assert covers(world) == dict.fromkeys("ad", (ProtectionLevel.PROTECTED, ""))
    world.stream(20)
    world.set_link("s", "a", up=False)
    world.stream(500)
    world.settle()
    assert [(world.lost(host), world.duplicates(host)) for host in "ad"] == [(1, 0), (1, 0)]


def test_a_silent_failure_costs_the_time_to_notice():
    world = world_with(RING, "d")
    world.stream(20)
    world.sim.drop_link(world.network.links[0], 30 * MS)
    world.stream(500)
    assert (world.settle(), world.lost("d")) == ({"s-b", "b-d"}, 31)


def test_late_and_missing_detours_are_explained():
    assert covers(world_with(RING, "d", bound=7))["d"] == (
        ProtectionLevel.LATE,
        "the detour round link a - d takes 10 ms",
    )
    assert covers(world_with("s-d:1", "d"))["d"] == (
        ProtectionLevel.UNPROTECTED,
        "no detour round link s - d",
    )


def test_a_detour_gives_way_to_a_reservation_and_returns():
    world = world_with(RING, "d")
    world.leave_free("b", "d", 1)
    assert not any(entry.backups for plan in world.sim.mfib["c"].values() for entry in plan.entries.values())
    world.settle()
    assert covers(world)["d"] == (ProtectionLevel.UNPROTECTED, "no bandwidth for a detour round link s - a")
    world.leave_free("b", "d", 2)
    world.settle()
    assert covers(world)["d"][0] is ProtectionLevel.PROTECTED


def two_channels(**keys):
    network = network_of(RING)
    source = network.host("s")
    channels = [Channel(name, f"239.1.1.{n}", source, 20 * MS, **keys) for n, name in enumerate("xy", 1)]
    sim = Simulator(network, channels)
    return sim, network.host("d").switch_port


def test_two_channels_detours_do_not_share_the_same_bandwidth():
    sim, member = two_channels(rate=30 * MBIT, protect=True)
    sim.control_plane.set_background(sim.network.links[2].forward.switch_port, 50 * MBIT)
    for name in "xy":
        sim.join(name, member)
    sim.settle()
    assert sorted(each.level for each in sim.control_plane.protection.levels()) == [
        ProtectionLevel.PROTECTED,
        ProtectionLevel.UNPROTECTED,
    ]


def test_protection_never_slows_a_join():
    times = []
    for protect in False, True:
        world = world_with(RING + " d-e:1:1", "d", protect=protect)
        start = world.sim.now()
        world.join("e")
        world.settle()
        times.append(world.member_event("e").time - start)
    assert times[0] == times[1]


def test_a_link_that_fails_again_is_protected_again():
    world = world_with(RING, "d")
    for ends in "sa", "sb", "sa":
        world.stream(10)
        world.set_link(*ends, up=False)
        world.stream(300)
        world.set_link(*ends, up=True)
        world.settle()
    assert (world.lost("d"), world.duplicates("d")) == (1 + 2 + 1, 0)


def test_a_restart_adopts_the_tree_and_its_reservations():
    world = world_with(RING, "d")
    world.set_link("s", "a", up=False)
    world.settle()
    world.set_link("s", "a", up=True)
    before = world.settle(), world.sim.control_plane.reservations()
    world.messages.clear()
    world.sim.restart_controller()
    assert (world.settle(), world.sim.control_plane.reservations()) == before
    assert not world.messages


def test_an_error_in_one_channel_does_not_stop_another(monkeypatch):
    sim, member = two_channels(protocol="acsp")
    faults, original = [], AcspRouting.on_setup
    sim.fault = lambda channel, error: faults.append(channel)
    monkeypatch.setattr(
        AcspRouting,
        "on_setup",
        lambda self, *a: 1 / 0 if self.context.channel.name == "x" else original(self, *a),
    )
    for name in "xy":
        sim.join(name, member)
    sim.run_until(100 * MS)
    assert faults == ["x"] and "d" in sim.installed["y"]


def test_a_flapping_link_waits_longer_each_time():
    damping, link, waits = Damping(), network_of(RING).links[0], []
    for second in range(7):
        damping.failed(link, second * SECOND)
        waits.append(damping.wait(link, second * SECOND) / SECOND)
    assert waits == [0, 0, 0.5, 1, 2, 4, 4]
    assert damping.wait(link, 20 * SECOND) == 0


def test_groups_per_port_are_limited():
    groups = [f"239.1.{n // 256}.{n % 256}" for n in range(MAX_GROUPS_PER_PORT + 3)]
    router = IgmpRouter([Channel(group, group, Host("h", "s", 1, 1), MS) for group in groups])
    joined = router.report(("d", 1), [Record(RecordType.TO_EXCLUDE, group) for group in groups], 0)
    assert (len(joined), router.over_limit) == (MAX_GROUPS_PER_PORT, 3)


def test_bandwidth_that_a_detour_gives_up_goes_to_a_channel_that_lacked_it():
    network = network_of("a-b:1 a-x:2 x-y:2 y-b:2 c-d:1 c-x:2 y-d:2 c-e:1 e-d:1")
    ends = {"B": "cd", "A": "ab"}
    channels = [
        Channel(name, f"239.1.1.{ord(name)}", network.host(pair[0]), 50 * MS, 60 * MBIT, protect=True)
        for name, pair in ends.items()
    ]
    sim, spare = Simulator(network, channels), network.links[-1]
    sim.control_plane.set_background(network.links[5].back.switch_port, 100 * MBIT)
    sim.set_link(spare, up=False)
    for name, pair in ends.items():
        sim.join(name, network.host(pair[1]).switch_port)
        sim.settle()
    assert [each.level for each in sim.control_plane.protection.levels()] == [
        ProtectionLevel.PROTECTED,
        ProtectionLevel.UNPROTECTED,
    ]
    sim.set_link(spare, up=True)
    sim.settle()
    assert [each.level for each in sim.control_plane.protection.levels()] == [ProtectionLevel.PROTECTED] * 2


def test_nothing_leaks_when_versions_wrap_round_before_they_drain():
    paths = " ".join(f"s-x{n}:1:{n} x{n}-m:1" for n in range(1, 21))
    world = World(paths, 1000, keys={"protect": True, "rate": MBIT})
    world.join("m")
    world.run(150)
    for _ in range(18):
        world.set_link("s", world.tree.path_to("m")[0].peer, up=False)
        world.run(120)
    assert len(world.settle()) == 2 and not world.sim.control_plane.busy


def test_a_steady_member_is_protected_while_another_comes_and_goes():
    world = World("s-a:1 s-b:1 a-b:1", 50, keys={"protect": True})
    world.join("a")
    for turn in range(16):
        (world.leave if turn % 2 else world.join)("b")
        world.run(80)
    assert world.sim.control_plane.protection.levels()[0].level is ProtectionLevel.PROTECTED


def test_nobody_is_called_protected_before_the_switches_have_the_detours():
    chain = " ".join(f"n{i}-n{i + 1}:1:1 n{i}-x{i}:1:5 x{i}-n{i + 1}:1:5" for i in range(6))
    world = World(chain, 50, "n0", keys={"protect": True})
    world.open(*(f"n{i}" for i in range(1, 7)))
    while not any(entry.backups for plan in world.sim.mfib["c"].values() for entry in plan.entries.values()):
        assert world.sim.now() < SECOND
        assert {cover for cover, _ in covers(world).values()} <= {ProtectionLevel.UNPROTECTED}
        world.run(0.5)
    world.settle()
    assert covers(world)["n1"] == (ProtectionLevel.PROTECTED, "")


def test_a_member_whose_detour_fails_too_is_cut_off():
    world = world_with(RING + " s-c:4:9 c-d:4:9", "d")
    world.set_link("a", "d", up=False)
    world.run(1)
    assert (world.member_event("d").state, world.member_event("d").served_by) == (
        MemberState.CUT_OFF,
        "detour",
    )
    world.set_link("b", "d", up=False)
    world.run(1)
    assert (world.member_event("d").state, world.member_event("d").served_by) == (MemberState.CUT_OFF, "")
    assert world.settle() == {"s-c", "c-d"}
