"""Small networks and channels for tests."""

from dataclasses import replace
from functools import partial

from qoscast.controller.channel_change import put_channel
from qoscast.controller.invariants import violations
from qoscast.controller.model.channel import Channel, MemberState
from qoscast.controller.model.network import DelayLevel, Metrics, build_network
from qoscast.controller.model.units import MBIT, MS
from qoscast.controller.model.walk import trace
from qoscast.controller.sim.packets import send_packet
from qoscast.controller.sim.simulator import Simulator


def network_of(text):
    """From "s-a:2:5 a-b:1", each link with its delay in ms and optional cost. Hosts are named as switches."""
    links = []
    for word in text.split():
        ends, delay, *cost = word.split(":")
        metrics = Metrics(round(float(delay) * MS), float(cost[0]) if cost else 1)
        links.append((*ends.split("-"), metrics, metrics))
    switches = sorted({end for link in links for end in link[:2]})
    return build_network(switches, links, {switch: switch for switch in switches})


def random_network(rng, size, levels=False):
    """Connected and asymmetric, with parallel links, bridges, and some delays and costs of zero."""

    def metrics():
        plain = Metrics(rng.randint(0, 10) * MS, rng.randint(0, 29), rng.choice([5, 10, 10, 20]) * MBIT)
        if not levels:
            return plain
        jitter, kind = rng.choice([0, 0, 1, 2]) * MS, rng.choice(["levels", "levels", "flat", "fixed"])
        prices = sorted((rng.randint(1, 30) for _ in range(3)), reverse=True) if kind == "levels" else []
        offered = tuple(
            DelayLevel(plain.delay + jitter + 2 * step * MS, cost) for step, cost in enumerate(prices)
        )
        return replace(plain, jitter=jitter, levels=offered, hold=kind != "fixed")

    names = [f"s{number}" for number in range(size)]
    pairs = [(names[i], rng.choice(names[:i])) for i in range(1, size)]
    pairs += [rng.sample(names, 2) for _ in range(rng.randint(size // 2, 2 * size))]
    return build_network(names, [(a, b, metrics(), metrics()) for a, b in pairs], {n: n for n in names})


class World:
    """One channel in the simulator, with a packet every millisecond on request."""

    def __init__(self, network, bound_ms, source="s", protocol="acsp", rejoin=None, keys=(), **options):
        self.network = network_of(network) if isinstance(network, str) else network
        extra = {"protect": False} | dict(keys) | ({"rejoin": rejoin} if rejoin else {})
        source, *others = map(self.network.host, source.split())
        extra["other_sources"] = tuple(others)
        self.channel = Channel("c", "239.1.1.1", source, round(bound_ms * MS), protocol=protocol, **extra)
        self.sim = Simulator(self.network, [self.channel], **options)
        self.received = {host.name: [] for host in self.network.hosts}
        self.arrivals = {host.name: [] for host in self.network.hosts}
        self.sent, self.sent_at = 0, {}
        self.stopped = set()

    def open(self, *hosts):
        self.sim.open("c", [self.network.host(host).switch_port for host in hosts])

    def join(self, host):
        self.sim.join("c", self.network.host(host).switch_port)

    def leave(self, host):
        self.sim.leave("c", self.network.host(host).switch_port)

    def change(self, **keys):
        control_plane, members = self.sim.control_plane, sorted(self.sim.members["c"])
        versioned_tree = control_plane.protection.versioned_trees["c"]
        put_channel(control_plane, channel := replace(self.channel, **keys))
        self.channel = channel
        if versioned_tree is not control_plane.protection.versioned_trees["c"]:  # It was made anew.
            for member in members:
                self.sim.join("c", member)

    def set_link(self, a, b, up):
        self.sim.set_link(next(k for k in self.network.links if set(k.switches) == {a, b}), up)

    def set_sending(self, host, sending):
        source = self.network.host(host)
        (self.stopped.discard if sending else self.stopped.add)(source)
        self.sim.control_plane.set_source_active("c", source.switch_port, sending)

    def leave_free(self, a, b, mbit):
        """Background load takes the rest of the link from a to b."""
        arc = next(arc for arc in self.network.arcs.values() if (arc.switch, arc.peer) == (a, b))
        self.sim.control_plane.set_background(arc.switch_port, arc.reservable - round(mbit * MBIT))

    def run(self, ms):
        self.sim.run_until(self.sim.now() + round(ms * MS))

    def stream(self, ms, every=1):
        for _ in range(ms // every):
            self.sent += 1
            self.sent_at[self.sent] = self.sim.now()
            for source in self.channel.sources:
                if source not in self.stopped:
                    send_packet(self.sim, self.channel, source, partial(self._receive, self.sent))
            self.run(every)

    def _receive(self, number, member):
        self.received[member[0]].append(number)
        self.arrivals[member[0]].append((number, self.sim.now()))

    def lost(self, host):
        numbers = self.received[host]
        return self.sent - min(numbers) + 1 - len(set(numbers))

    def duplicates(self, host):
        return len(self.received[host]) - len(set(self.received[host]))

    @property
    def tree(self):
        return trace(self.network, self.channel, self.sim.installed["c"], self.sim.down_links)

    @property
    def messages(self):
        return self.sim.control_plane.messages

    def member_event(self, host):
        return [
            member_event
            for member_event in self.sim.control_plane.member_events
            if member_event.switch == host
        ][-1]

    def settle(self):
        """Run to rest, check all that must then hold, and return the tree's links."""
        sim = self.sim
        sim.settle(limit=3_600_000 * MS)
        members, tree = sim.members["c"], self.tree
        assert violations(self.network, sim.control_plane.channels.values(), sim.snapshot()) == []
        for switch, port in members:
            if switch not in sim.failed_switches:
                member_event = self.member_event(switch)
                if (switch, port) in tree.members:
                    assert (member_event.state, member_event.delay) == (
                        MemberState.SERVED,
                        tree.delay_to(switch),
                    )
                else:
                    standby = (
                        member_event.state is MemberState.STANDBY and len(tree.members) == self.channel.quorum
                    )
                    assert standby or (member_event.state is MemberState.REFUSED and member_event.reason)
        remembered = {name for name, agent in sim.control_plane.agents.items() if agent.protocols}
        assert remembered <= {
            *(source.switch for source in self.channel.sources),
            *tree.arc_into,
            *(switch for switch, _ in members),
        }
        return {f"{arc.switch}-{arc.peer}" for arc in tree.arc_into.values()}
