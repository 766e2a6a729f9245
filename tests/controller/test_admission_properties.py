"""Many channels racing for scarce bandwidth, with lost messages and failures."""

import random
from dataclasses import replace

from hypothesis import given

from qoscast.controller.config.controller import Signalling
from qoscast.controller.invariants import violations
from qoscast.controller.model.channel import Channel, Forking, MemberState, Rejoin
from qoscast.controller.model.units import MBIT, MS
from qoscast.controller.model.walk import trace
from qoscast.controller.sim.simulator import Impairments, Simulator
from tests.controller.test_properties import seeded, seeds
from tests.networks import random_network


class Watched(Simulator):
    """Checks at every change of a switch's rules, and not only at rest, that no link is overbooked."""

    def install(self, switch, channel, plan):
        super().install(switch, channel, plan)
        if switch not in self.control_plane.agents:
            return
        booked = {
            port: sum(rates.values())
            for port, rates in self.control_plane.agents[switch].reservations().items()
        }
        assert all(rate <= self.network.arcs[switch, port].reservable for port, rate in booked.items())


def random_channel(rng, network, number):
    protocol = rng.choice(
        ["auto", "auto", "auto", "dcmr", "dcmr", "acsp", "dcsp", "spt", "special", "special", "special"]
    )
    source, other = rng.sample(network.hosts, 2)
    if protocol == "special":
        keys = rng.choice([{"quorum": 2}, {"other_sources": (other,)}, {"variation_bound": 8 * MS}])
        return Channel(f"c{number}", f"239.1.1.{number}", source, rng.randint(10, 40) * MS, 4 * MBIT, **keys)
    return Channel(
        f"c{number}",
        f"239.1.1.{number}",
        source,
        rng.randint(10, 40) * MS,
        rng.choice([0, 2, 3, 4, 4, 9]) * MBIT,
        protocol,
        rng.choice([Rejoin.MEMBERS, Rejoin.MEMBERS, Rejoin.SUBTREE]),
        setup_limit=rng.choice([None, None, None, 40 * MS]) if protocol in ("auto", "dcmr") else None,
        forking=rng.choice(list(Forking)),
        crankback=rng.random() < 0.5,
    )


def disturb(sim, rng):
    network, roll = sim.network, rng.random()
    channel = rng.choice(list(sim.control_plane.channels.values()))
    if roll < 0.02:
        sim.restart_controller()
    elif roll < 0.04:
        sim.remove_channel(channel.name)
        sim.add_channel(channel)
    elif roll < 0.55:
        sim.join(
            channel.name,
            rng.choice([host.switch_port for host in network.hosts if host not in channel.sources]),
        )
    elif roll < 0.7 and sim.members[channel.name]:
        sim.leave(channel.name, rng.choice(sorted(sim.members[channel.name])))
    elif roll < 0.8:
        sim.control_plane.set_background(rng.choice(list(network.arcs)), rng.choice([0, 0, 3, 8, 30]) * MBIT)
    elif roll < 0.87:
        sim.set_link(rng.choice(network.links), up=False)
    elif roll < 0.94:
        sim.set_link(rng.choice([k for k in network.links if k in sim.down_links] or network.links), up=True)
    elif roll < 0.97:
        sim.set_switch(rng.choice(network.switches), up=False)
    else:
        sim.set_switch(rng.choice(sorted(sim.failed_switches) or network.switches), up=True)


def settle(sim):
    sim.settle(limit=600_000 * MS)
    assert violations(sim.network, sim.control_plane.channels.values(), sim.snapshot()) == []
    last = {
        (member_event.channel, member_event.switch): member_event
        for member_event in sim.control_plane.member_events
    }
    for name, channel in sim.control_plane.channels.items():
        served = trace(sim.network, channel, sim.installed[name], sim.down_links).members
        for member in sim.members[name]:
            if member[0] not in sim.failed_switches:
                expected = (
                    [MemberState.SERVED] if member in served else [MemberState.REFUSED, MemberState.STANDBY]
                )
                assert last[name, member[0]].state in expected


@seeded
@given(seed=seeds)
def test_no_link_is_overbooked_and_no_reservation_leaks(seed):
    rng = random.Random(seed)
    network = random_network(rng, rng.randint(4, 14))
    channels = [
        replace(random_channel(rng, network, number), protect=rng.random() < 0.5)
        for number in range(rng.randint(2, 10))
    ]
    channels = [replace(c, optimize=c.variation_bound is None and rng.random() < 0.5) for c in channels]
    impairments = Impairments(
        rng.choice([0, 0.1, 0.3]), 0.1, rng.choice([0, 20 * MS]), rng.choice([0, 8 * MS]), seed
    )
    sim = Watched(network, channels, rng.choice(list(Signalling)), impairments)
    for _ in range(3):
        for _ in range(rng.randint(5, 35)):
            sim.run_until(sim.now() + rng.choice([0, 0, 0, 2, 10, 40, 300, 1100]) * MS)
            disturb(sim, rng)
        settle(sim)
    for name, members in sim.members.items():
        for member in sorted(members):
            sim.leave(name, member)
    settle(sim)
    assert sim.control_plane.reservations() == [] and not any(sim.mfib.values())
    assert all(
        p.context.is_source_switch
        for agent in sim.control_plane.agents.values()
        for p in agent.protocols.values()
    )
