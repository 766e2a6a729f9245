"""What the frozen version of a tree does with packets. No barrier is answered, so it stays in use."""

from qoscast.controller.config.controller import Signalling
from qoscast.controller.forwarding.channel_rules import channel_rules
from qoscast.controller.forwarding.labels import mark
from qoscast.controller.model.units import MS
from tests.controller.test_channel_rules import switch_with
from tests.controller.test_detours import delays, entry_at
from tests.controller.test_protection import RING
from tests.controller.test_versions import delay_barriers
from tests.networks import World

# To bring d within a bound of 12 ms, v moves from s to x. Member e has a detour through g.
HANDOVER = "s-v:10:1 s-x:1:5 x-v:1:5 v-d:5:1 s-e:1:1 s-g:1:5 g-e:1:5"


def streaming(network, members, bound=20, protocol="acsp", signalling=Signalling.WIRE, **keys):
    world = World(network, bound, protocol=protocol, keys={"protect": True, **keys}, signalling=signalling)
    for member in members:
        world.join(member)
        world.settle()
    delay_barriers(world)
    world.stream(30)
    return world


def cut(world, link, then_ms):
    world.set_link(*link.split("-"), up=False)
    world.stream(then_ms)


def delay_now(world, host):
    """The delay in ms of a packet that is sent now, or None if it does not arrive."""
    world.stream(1)
    world.run(60)
    assert world.sim.mfib["c"]["s"].active == 0
    arrival = dict(world.arrivals[host]).get(world.sent)
    return arrival and (arrival - world.sent_at[world.sent]) / MS


def port_to(world, switch, peer):
    return next(arc.port for arc in world.network.arcs.values() if (arc.switch, arc.peer) == (switch, peer))


def test_a_detour_can_leave_by_the_port_that_another_arrives_by():
    """Both detours use the link b - c. Only the OpenFlow rules show whether the packet is sent back."""
    world = streaming("s-a:1:1 a-c:1:1 c-d:1:1 s-b:2:5 b-c:2:5 b-d:2:5", "d")
    cut(world, "s-a", 0)
    cut(world, "c-d", 1)
    to_b = port_to(world, "c", "b")
    (tunnel,) = (each for each in entry_at(world, "c").tunnels if each.in_port == to_b)
    switch = switch_with(channel_rules(world.channel, 1, "c", world.sim.mfib["c"]["c"]))
    packet = {"eth_type": 0x800, "ipv4_src": world.channel.source.address, "ipv4_dst": world.channel.group}
    assert switch.forward(to_b, 100, eth_src=mark(0, tunnel.label), **packet) == {to_b: 100}
    assert delay_now(world, "d") == 8


def test_a_member_can_join_at_a_switch_of_the_frozen_tree():
    world = streaming(RING + " d-e:1:1", "e")
    cut(world, "a-d", 30)
    world.join("d")
    world.stream(30)
    assert (delay_now(world, "d"), delay_now(world, "e")) == (10, 11)


def test_a_switch_that_a_detour_goes_round_can_get_a_new_branch():
    """The detour brings a its packets through d, so a must not send them on to d as well."""
    world = streaming(RING + " a-e:1:1", "ad")
    cut(world, "s-a", 0)
    world.join("e")
    world.stream(80)
    assert [delay_now(world, host) for host in "dae"] == [6, 8, 9]
    assert not any(map(world.duplicates, "dae"))


def test_the_extension_holds_packets_back_as_the_agents_ask():
    """n is held back on a link from the frozen tree, and m on a link that is new."""
    network = "s-f:30:1 s-g:16:5 g-f:16:5 s-n:4:1 s-x:1:1 x-m:4:1 x-y:29:1"
    world = streaming(network, "f", 35, "mrdc", variation_bound=10 * MS)
    cut(world, "s-f", 400)
    for member in "nym":
        world.join(member)
        world.stream(300, every=5)
    for member in "nm":
        assert 22 <= delay_now(world, member) <= 35


def test_a_switch_of_the_extension_changes_parent_without_loss():
    world = streaming(HANDOVER, "e", bound=12)
    cut(world, "s-e", 0)
    world.join("v")
    world.stream(60)
    world.join("d")
    world.stream(500)
    assert (delay_now(world, "v"), delay_now(world, "d")) == (2, 7)
    assert (delays(world, "v"), world.lost("v"), world.duplicates("v")) == ({10, 2}, 0, 0)


def test_a_switch_that_is_frozen_between_two_parents_keeps_the_one_that_feeds_it():
    """The stamp advances for the handover, although the link from the new parent has failed."""
    world = streaming(HANDOVER, "ev", bound=12)
    world.join("d")
    while len(entry_at(world, "v").forwarding.iifs) == 1:
        assert world.sent < 200
        world.stream(1)
    stamp = entry_at(world, "s").forwarding.stamp
    cut(world, "s-e", 0)
    cut(world, "x-v", 500)
    assert entry_at(world, "s").forwarding.stamp != stamp
    assert (delay_now(world, "v"), world.lost("v"), world.duplicates("v")) == (10, 0, 0)


def test_a_member_that_loses_its_detour_gets_no_packet_again_by_a_slower_route():
    """The agents know nothing of the quick detour through b, so they cannot keep its packets away."""
    world = streaming("a-b:10:5 a-s:1:1 b-c:1:5 b-s:1:9 c-s:5:1", "abc")
    cut(world, "c-s", 10)
    cut(world, "b-s", 100)
    assert (delay_now(world, "c"), world.duplicates("c")) == (12, 0)


def test_a_member_that_leaves_and_returns_to_the_same_route_does_not_wait():
    world = streaming(RING + " d-e:1:1", "e")
    cut(world, "a-d", 30)
    world.join("d")
    world.stream(30)
    world.leave("d")
    world.join("d")
    world.stream(30)
    assert (delay_now(world, "d"), world.lost("d"), world.duplicates("d")) == (10, 0, 0)


def test_a_member_that_leaves_and_returns_by_a_slower_route_gets_no_packet_again():
    """The agents believe that m's packets took 17 ms, through c. By the detour through b they took 3 ms."""
    network = "s-d:1:1 s-b:1:9 b-d:1:9 s-c:8:1 c-d:8:1 d-m:1:1 s-x:17:1 x-m:1:30"
    world = streaming(network, "dx", signalling=Signalling.DIRECT)
    cut(world, "s-d", 30)
    world.join("m")
    world.stream(60)
    world.leave("m")
    cut(world, "d-m", 1)
    world.join("m")
    world.stream(60)
    assert (delay_now(world, "m"), delays(world, "m"), world.duplicates("m")) == (18, {3, 18}, 0)


def test_a_member_that_loses_its_detour_does_not_wait_when_no_packet_can_be_repeated():
    """Its detour fails before any packet has come through."""
    lost = []
    for protect in False, True:
        world = streaming("s-c:5:5 c-a:5:1 c-b:1:1 s-a:2:9 b-a:10:1", "ab", protect=protect)
        cut(world, "c-a", 5)
        cut(world, "s-a", 100)
        assert (delay_now(world, "a"), world.duplicates("a")) == (16, 0)
        lost.append(world.lost("a"))
    assert lost[1] <= lost[0]


def test_a_member_that_is_cut_off_gets_late_packets_rather_than_none():
    """Its new branch starts at c, which the frozen version still feeds by a slow link."""
    world = streaming("s-a:10:9 a-d:2:1 a-b:1:5 b-d:1:9 a-c:10:1 c-d:1:5 s-e:1:9 e-b:1:1", "dc")
    cut(world, "a-d", 20)
    cut(world, "b-d", 100)
    assert (delay_now(world, "d"), world.duplicates("d")) == (21, 0)
    assert (world.member_event("d").on_detour, world.member_event("d").delay) == (True, 21 * MS)


def test_a_switch_that_the_extension_feeds_takes_nothing_from_an_old_detour():
    """c joins after the detours were planned, and is repaired through a, which one of them leads to."""
    world = streaming("s-b:10:1 b-d:2:1 d-c:10:5 c-a:1:1 s-a:10:9", "bad", bound=40)
    world.join("c")
    world.stream(15)
    cut(world, "c-d", 10)
    cut(world, "b-d", 100)
    assert (delay_now(world, "c"), world.duplicates("c")) == (11, 0)


def test_a_packet_that_is_still_on_a_lost_detour_is_not_delivered_again():
    links = "a-b:1:5 a-c:1:1 a-s:1:9 b-c:10:9 b-s:5:1"
    world = World(links, 12, keys={"protect": True}, signalling=Signalling.DIRECT)
    for host in "ba":
        world.join(host)
        world.settle()
    world.sim.when_installed = lambda action: world.sim.call_later(5 * MS, action)
    world.stream(30)
    world.set_link("a", "b", up=False)
    world.stream(6)
    world.set_link("b", "s", up=False)
    world.stream(100)
    assert world.duplicates("b") == 0 and world.received["b"][-1] > 100
