"""What the controller says of its members, against their packets, over random networks and histories."""

import random
from contextlib import suppress

import pytest
from hypothesis import example, given

from qoscast.controller.model.channel import Rejoin
from qoscast.controller.model.errors import InputError
from qoscast.controller.model.units import MBIT, MS
from tests.controller.claims import START_UP, Judge
from tests.controller.test_properties import random_world, receivers, seeded, seeds, some_members, variants
from tests.networks import World, random_network

PAUSES = [0, 2, 10, 40, 120, 400]


def fail_something(judge, rng, silently=0.2):
    world = judge.world
    arcs = list(world.tree.arc_into.values()) or list(world.network.arcs.values())
    arc = rng.choice(arcs)
    if rng.random() < 0.3:
        judge.fail_switch(arc.peer)
    else:
        judge.fail_link(world.network.link_at[arc.switch_port], 30 * MS if rng.random() < silently else 0)


def come_or_go(judge, rng):
    switch = rng.choice(receivers(judge.world))
    if rng.random() < 0.6:
        judge.world.join(switch)
    else:
        judge.leave(switch)


def change_something(judge, rng):
    """The bound only grows, since the judge has one bound for the whole history."""
    channel = judge.world.channel
    level = rng.choice(
        [False, True] + ["hitless"] * (channel.variation_bound is None and not channel.other_sources)
    )
    options = [
        {"delay_bound": channel.delay_bound + 2 * MS},
        {"rate": rng.choice([0, 1, 3, 6]) * MBIT},
        {"protect": bool(level), "hitless": level == "hitless"},
    ]
    if channel.protocol in ("auto", "acsp", "spt", "dcsp") and channel.variation_bound is None:
        options.append({"protocol": rng.choice(["auto", "acsp", "spt", "dcsp"])})
    with suppress(InputError):
        judge.change(**rng.choice(options))


def play_anything(protocol, rejoin, seed, hitless=False, changes=False):
    rng = random.Random(seed)
    world = random_world(rng, protocol, rejoin, protect=rng.random() < 0.8 or None, hitless=hitless)
    judge, sim = Judge(world), world.sim
    world.open(*some_members(world, rng))
    for _ in range(10):
        world.stream(rng.choice(PAUSES), every=2)
        if changes and judge.controller_runs and rng.random() < 0.5:
            change_something(judge, rng)
            world.stream(rng.choice(PAUSES), every=2)
        roll = rng.random()
        if not judge.controller_runs and roll < 0.5:
            judge.restart_controller()
        elif roll < 0.35 or roll > 0.9:
            come_or_go(judge, rng)
        elif roll < 0.45:
            judge.kill_controller()
        elif roll < 0.75:
            fail_something(judge, rng)
        elif sim.failed_switches:
            sim.set_switch(min(sim.failed_switches), up=True)
        else:
            sim.set_link(
                rng.choice([k for k in world.network.links if k in sim.down_links] or world.network.links),
                True,
            )
    if not judge.controller_runs:
        judge.restart_controller()
    world.stream(1400, every=4)
    world.settle()
    return judge


@variants
@seeded
@given(seed=seeds)
@example(seed=144)  # A failure ended a handover to a parent that was still slow, and nobody was told.
@example(seed=129)  # A fork-req went round between two switches for ever.
@example(seed=34)  # The next version was taken into use while a handover made it late.
def test_the_packets_bear_out_every_claim(protocol, rejoin, seed):
    assert play_anything(protocol, rejoin, seed).broken_claims() == []


@pytest.mark.parametrize("protocol", ["auto", "dcsp", "dcmr", "quorumcast"])
@seeded
@given(seed=seeds)
@example(seed=120)  # A draining version kept the second tree's bandwidth from the repair.
@example(seed=204)  # A restart did not notice that a member had only its second path left.
def test_the_packets_bear_out_every_claim_of_a_hitless_channel(protocol, seed):
    assert play_anything(protocol, Rejoin.MEMBERS, seed, hitless=True).broken_claims() == []


@pytest.mark.parametrize("protocol", ["auto", "dcmr", "quorumcast", "source-group", "mrdc", "mrdc-auto"])
@seeded
@given(seed=seeds)
@example(seed=19)  # A second change rerouted the members that had joined the frozen version.
@example(seed=34)  # After a restart, the extension repeated a packet that had come by a failed link.
def test_the_packets_bear_out_every_claim_while_the_channel_is_changed(protocol, seed):
    assert play_anything(protocol, Rejoin.MEMBERS, seed, changes=True).broken_claims() == []


def play_joins(protocol, rejoin, seed):
    rng = random.Random(seed)
    world = random_world(rng, protocol, rejoin)
    judge = Judge(world)
    for _ in range(16):
        come_or_go(judge, rng)
        world.stream(rng.choice([0, 0, 2, 10, 40, 150, 1010]), every=2)
    world.settle()
    return judge


@variants
@seeded
@given(seed=seeds)
def test_without_a_failure_no_packet_is_late_or_lost(protocol, rejoin, seed):
    judge = play_joins(protocol, rejoin, seed)
    assert not any(
        member_event.late_for or member_event.on_detour
        for member_event in judge.sim.control_plane.member_events
    )
    assert judge.broken_claims() == []


def play_switchover(protocol, seed, hitless=False):
    """A failure strikes a few milliseconds into a swap or a restart, while two versions of the tree exist."""
    rng = random.Random(seed)
    network = random_network(rng, rng.randint(8, 20))
    world = World(
        network,
        rng.randint(15, 40),
        "s0",
        protocol,
        keys={"protect": True, "optimize": True, "rate": MBIT, "hitless": hitless},
    )
    judge = Judge(world)
    world.open(*some_members(world, rng))
    world.stream(800, every=10)
    while world.sim.now() < 1500 * MS and not world.sim.control_plane.protection.versioned_trees["c"].frozen:
        world.stream(1)
    if not world.sim.control_plane.protection.versioned_trees["c"].frozen:
        judge.restart_controller()
    world.stream(rng.randint(0, 6))
    fail_something(judge, rng, silently=0)
    world.stream(600, every=2)
    world.settle()
    return judge


@pytest.mark.parametrize(("protocol", "hitless"), [("auto", False), ("spt", False), ("auto", True)])
@seeded
@given(seed=seeds)
def test_claims_hold_through_a_failure_in_mid_switchover(protocol, hitless, seed):
    assert play_switchover(protocol, seed, hitless).broken_claims() == []


def play_repair(protocol, rejoin, seed, protect):
    """The same failures, at once or nearly, with and without protection. Gives each member's loss, and its
    end."""
    rng = random.Random(seed)
    network = random_network(rng, rng.randint(6, 20))
    world = World(
        network,
        rng.randint(15, 60),
        "s0",
        protocol,
        rejoin,
        keys={"protect": bool(protect), "hitless": protect == "hitless"},
    )
    world.open(*some_members(world, rng))
    world.stream(rng.choice([10, 900]), every=10)
    world.stream(80)
    before = world.tree
    arcs = list(before.arc_into.values())
    for arc in rng.sample(arcs, min(len(arcs), rng.choice([1, 2, 2, 3]))):
        if rng.random() < 0.3:
            world.sim.set_switch(arc.peer, up=False)
        else:
            world.sim.set_link(network.link_at[arc.switch_port], up=False)
        world.stream(rng.choice([0, 0, 3]))
    world.stream(300)
    world.stream(600, every=5)
    world.settle()
    assert not any(map(world.duplicates, world.received))
    resumed = {}
    for switch, _ in before.members & world.tree.members:
        arrivals = dict(world.arrivals[switch])
        last_lost = max(set(range(min(arrivals), world.sent)) - arrivals.keys(), default=None)
        resumed[switch] = world.lost(switch), 0 if last_lost is None else arrivals[last_lost + 1]
    return resumed


@pytest.mark.parametrize(
    ("protocol", "rejoin"),
    [("auto", Rejoin.MEMBERS), ("acsp", Rejoin.SUBTREE), ("dcmr", Rejoin.MEMBERS), ("dcsp", Rejoin.MEMBERS)],
)
@pytest.mark.parametrize("level", [True, "hitless"])
@seeded
@given(seed=seeds)
def test_protection_never_makes_a_repair_slower(protocol, rejoin, level, seed):
    plain, protected = (play_repair(protocol, rejoin, seed, protect) for protect in (False, level))
    # More loss or a later end alone can come of a way that is merely shorter or longer than the repair's.
    slower = {
        host
        for host, (lost, end) in protected.items()
        if lost > plain[host][0] and end > plain[host][1] + START_UP
    }
    assert slower == set()
