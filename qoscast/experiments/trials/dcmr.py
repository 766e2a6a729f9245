"""The DCMR thesis, chapter 4: a stream of joins and leaves on a loaded network. Its time unit is 1 ms."""

import random
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from statistics import fmean

from qoscast.controller.agent import events
from qoscast.controller.agent.messages import Segment
from qoscast.controller.model.channel import Channel, MemberState
from qoscast.controller.model.network import (
    DEFAULT_BANDWIDTH,
    HEADROOM_PERCENT,
    Arc,
    Link,
    Metrics,
    Network,
    SwitchPort,
)
from qoscast.controller.model.units import MS
from qoscast.controller.planners.baselines.rimqos_jia import Conditions, JoinResult, Scheme, jia, rimqos
from qoscast.controller.planners.baselines.tree_builder import Paths, TreeBuilder
from qoscast.controller.sim.simulator import Simulator
from qoscast.experiments.trials import Row
from qoscast.experiments.trials.setting import MEMBER_PORT, channel_from, installed_tree, waxman

GRID = 30
MEMBERS_AT_EQUILIBRIUM = 0.3
SLOT = 250 * MS
"""Each request has the network to itself for this long, or for its set-up limit if that is longer."""
MEAN_TIME_BETWEEN_CHANGES = 20 * MS
CAPACITY = DEFAULT_BANDWIDTH * (100 - HEADROOM_PERCENT) // 100
"""What can be reserved is the thesis's 100%."""


@dataclass(frozen=True)
class Change:
    """Other traffic on a link takes a new value, this long after a request."""

    time: int
    switch_port: SwitchPort
    load: int


class LoadedNetwork:
    """A random network whose links carry other traffic that changes over time.

    A link's delay is its length, plus the mean length times its load. Signalling has only the first part.
    """

    def __init__(self, rng: random.Random, nodes: int, least_load: int) -> None:
        self.empty = waxman(rng, nodes, lambda length: (Metrics(round(length * MS)),) * 2, (GRID, GRID))
        self._least = CAPACITY * least_load // 100
        self._mean_length = fmean(arc.delay for arc in self.empty.arcs.values())
        self.load = {switch_port: self._draw(rng) for switch_port in self.empty.arcs}
        self._links = {link: self._buffered(link) for link in self.empty.links}

    @property
    def network(self) -> Network:
        return replace(self.empty, links=tuple(self._links.values()))

    def propagation(self, arc: Arc) -> int:
        return self.empty.arcs[arc.switch_port].delay

    def draw_changes(self, rng: random.Random, until: int) -> Iterator[Change]:
        time, switch_ports = 0, list(self.load)
        while (time := time + round(rng.expovariate(1 / MEAN_TIME_BETWEEN_CHANGES))) <= until:
            yield Change(time, rng.choice(switch_ports), self._draw(rng))

    def apply(self, change: Change) -> None:
        self.load[change.switch_port] = change.load
        link = self.empty.link_at[change.switch_port]
        self._links[link] = self._buffered(link)

    def updated(self, known: Network, in_use: Collection[SwitchPort]) -> Network:
        """Updates the links' delays. A link of the tree keeps the delay that it was admitted with."""
        pairs = zip(known.links, self._links.values(), strict=True)
        links = (
            old if old.forward.switch_port in in_use or old.back.switch_port in in_use else new
            for old, new in pairs
        )
        return replace(known, links=tuple(links))

    def _buffered(self, link: Link) -> Link:
        waits = (round(self._mean_length * self.load[arc.switch_port] / CAPACITY) for arc in link.arcs)
        return Link(
            *(replace(arc, delay=arc.delay + wait) for arc, wait in zip(link.arcs, waits, strict=True))
        )

    def _draw(self, rng: random.Random) -> int:
        return self._least + int(rng.random() * (CAPACITY - self._least))


class _UnloadedSimulator(Simulator):
    """A simulator in which the agents' messages take only a link's propagation delay."""

    def __init__(self, loaded: LoadedNetwork, channel: Channel) -> None:
        self._empty = loaded.empty
        super().__init__(loaded.network, [channel])

    def transmit(self, switch: str, port: int, segment: Segment) -> None:
        arc = self._empty.arcs[switch, port]
        received = events.Received(arc.peer_port, segment)
        self.cross(arc, arc.delay, lambda: self.control_plane.dispatch(arc.peer, received))


class DcmrAgents:
    """Serves joins and leaves with the real DCMR agents, in the simulator."""

    def __init__(self, loaded: LoadedNetwork, channel: Channel) -> None:
        self._loaded, self._channel = loaded, channel
        self.simulator = _UnloadedSimulator(loaded, channel)

    def join(self, switch: str, changes: list[Change]) -> JoinResult:
        self._update_links()
        simulator, control_plane = self.simulator, self.simulator.control_plane
        began, nacks = simulator.now(), control_plane.messages["nack"]
        deadline = began + (self._channel.setup_limit or 0)
        control_plane.member_events.clear()
        simulator.join(self._channel.name, (switch, MEMBER_PORT))
        for change in changes:
            if began + change.time <= deadline:
                simulator.run_until(began + change.time)
                control_plane.set_background(change.switch_port, change.load)
        simulator.run_until(deadline)
        final = MemberState.SERVED, MemberState.REFUSED
        member_event = next(
            (each for each in control_plane.member_events if each.switch == switch and each.state in final),
            None,
        )
        if member_event is None or member_event.state is MemberState.REFUSED:
            # The agents would keep the host waiting for room. The thesis drops the call.
            self.leave(switch)
            return JoinResult(blocked=control_plane.messages["nack"] > nacks)
        simulator.settle()
        return JoinResult((), member_event.time - began)

    def leave(self, switch: str) -> None:
        self.simulator.leave(self._channel.name, (switch, MEMBER_PORT))
        self.simulator.settle()

    def _update_links(self) -> None:
        """Agents learn a link's delay when it comes up, so a link whose delay has changed is replaced."""
        simulator, control_plane, known = self.simulator, self.simulator.control_plane, self.simulator.network
        in_use = {arc.switch_port for arc in installed_tree(simulator, self._channel).arc_into.values()}
        simulator.network = self._loaded.updated(known, in_use)
        pairs = [
            pair for pair in zip(known.links, simulator.network.links, strict=True) if pair[0] is not pair[1]
        ]
        with control_plane.batch():
            control_plane.change_links(down=[old for old, _ in pairs])
            control_plane.set_network(simulator.network)
            control_plane.change_links(up=[new for _, new in pairs])
            for switch_port, load in self._loaded.load.items():
                if control_plane.background.get(switch_port) != load:
                    control_plane.set_background(switch_port, load)
        simulator.settle()


class BaselineScheme:
    """Serves joins and leaves with a scheme that DCMR is compared with, calculated centrally."""

    def __init__(self, loaded: LoadedNetwork, channel: Channel, scheme: Scheme) -> None:
        self._loaded, self._channel, self._scheme = loaded, channel, scheme
        self._network = loaded.network
        self._tree = TreeBuilder(channel.source.switch)
        self._members: set[str] = set()

    def join(self, switch: str, changes: list[Change]) -> JoinResult:
        loaded, tree = self._loaded, self._tree

        def free(arc: Arc, time: int) -> int:
            past = [
                each.load for each in changes if each.time <= time and each.switch_port == arc.switch_port
            ]
            return CAPACITY - (past[-1] if past else loaded.load[arc.switch_port])

        self._network = loaded.updated(self._network, {arc.switch_port for arc in tree.arc_into.values()})
        conditions = Conditions(self._network, Paths(self._network), free, loaded.propagation)
        call = (
            JoinResult(()) if switch in tree.delay else self._scheme(conditions, self._channel, tree, switch)
        )
        if call.branch is not None:
            tree.attach(call.branch)
            self._members.add(switch)
        return call

    def leave(self, switch: str) -> None:
        self._members.remove(switch)
        self._tree.keep(self._members)


def calls(seed: str, nodes: int, requests: int, load: int, rate: int, bound: int, limit: int) -> list[Row]:
    rng = random.Random(seed)
    loaded = LoadedNetwork(rng, nodes, load)
    source, *others = rng.sample(loaded.network.switches, nodes)
    channel = channel_from([source], bound * MS, "dcmr", rate=CAPACITY * rate // 100, setup_limit=limit * MS)
    protocols: dict[str, DcmrAgents | BaselineScheme] = {
        "dcmr": DcmrAgents(loaded, channel),
        "rimqos": BaselineScheme(loaded, channel, rimqos),
        "jia": BaselineScheme(loaded, channel, jia),
    }
    members: dict[str, list[str]] = {name: [] for name in protocols}
    made: dict[str, list[JoinResult]] = {name: [] for name in protocols}
    for number in range(requests):
        # All three get the same draws, though their groups drift apart.
        rng = random.Random(f"{seed} {number}")
        kind, order = rng.random(), rng.sample(others, len(others))
        changes = list(loaded.draw_changes(rng, max(SLOT, limit * MS)))
        for name, protocol in protocols.items():
            group = members[name]
            outside = [switch for switch in order if switch not in group]
            pull = MEMBERS_AT_EQUILIBRIUM * (nodes - len(group))
            if outside and kind < pull / (pull + (1 - MEMBERS_AT_EQUILIBRIUM) * len(group)):
                made[name].append(call := protocol.join(outside[0], changes))
                if call.branch is not None:
                    group.append(outside[0])
            else:
                group.remove(leaver := next(switch for switch in order if switch in group))
                protocol.leave(leaver)
        for change in changes:
            loaded.apply(change)
    point = {"load": load, "rate": rate, "bound": bound, "limit": limit}
    return [point | {"protocol": name} | _measures(each) for name, each in made.items()]


def _measures(made: list[JoinResult]) -> Row:
    """A switch that already relays the stream is served at once, and is left out of the set-up time."""
    times = [call.time / MS for call in made if call.branch is not None and call.time]
    return {
        "accepted": fmean(call.branch is not None for call in made),
        "blocked": fmean(call.blocked for call in made),
        "setup_time": fmean(times) if times else None,
    }
