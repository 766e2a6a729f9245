"""The DCMR thesis, chapter 4: a stream of joins and leaves on a loaded network. Its time unit is 1 ms."""

import random
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from statistics import fmean

from controller.model.channel import Channel, Standing
from controller.model.network import (
    DEFAULT_BANDWIDTH,
    HEADROOM_PERCENT,
    Arc,
    Endpoint,
    Link,
    Metrics,
    Network,
)
from controller.model.units import MS
from controller.planners.baselines.calls import Call, Conditions, Scheme, jia, rimqos
from controller.planners.baselines.growth import Growth, Paths
from controller.sim.simulator import Simulator
from controller.station import events
from controller.station.messages import Frame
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
    end: Endpoint
    load: int


class LoadedNetwork:
    """A link's delay is its length, plus the mean length times its load. Signalling is spared the latter."""

    def __init__(self, rng: random.Random, nodes: int, least_load: int) -> None:
        self.empty = waxman(rng, nodes, lambda length: (Metrics(round(length * MS)),) * 2, (GRID, GRID))
        self._least = CAPACITY * least_load // 100
        self._mean_length = fmean(arc.delay for arc in self.empty.arcs.values())
        self.load = {end: self._draw(rng) for end in self.empty.arcs}
        self._links = {link: self._buffered(link) for link in self.empty.links}

    @property
    def network(self) -> Network:
        return replace(self.empty, links=tuple(self._links.values()))

    def propagation(self, arc: Arc) -> int:
        return self.empty.arcs[arc.end].delay

    def draw_changes(self, rng: random.Random, until: int) -> Iterator[Change]:
        time, ends = 0, list(self.load)
        while (time := time + round(rng.expovariate(1 / MEAN_TIME_BETWEEN_CHANGES))) <= until:
            yield Change(time, rng.choice(ends), self._draw(rng))

    def apply(self, change: Change) -> None:
        self.load[change.end] = change.load
        link = self.empty.link_at[change.end]
        self._links[link] = self._buffered(link)

    def updated(self, known: Network, in_use: Collection[Endpoint]) -> Network:
        """With the present delays. A link of the tree keeps the delay that it was admitted with."""
        pairs = zip(known.links, self._links.values(), strict=True)
        links = (old if old.forward.end in in_use or old.back.end in in_use else new for old, new in pairs)
        return replace(known, links=tuple(links))

    def _buffered(self, link: Link) -> Link:
        waits = (round(self._mean_length * self.load[arc.end] / CAPACITY) for arc in link.arcs)
        return Link(
            *(replace(arc, delay=arc.delay + wait) for arc, wait in zip(link.arcs, waits, strict=True))
        )

    def _draw(self, rng: random.Random) -> int:
        return self._least + int(rng.random() * (CAPACITY - self._least))


class _Signalling(Simulator):
    def __init__(self, loaded: LoadedNetwork, channel: Channel) -> None:
        self._empty = loaded.empty
        super().__init__(loaded.network, [channel])

    def transmit(self, switch: str, port: int, frame: Frame) -> None:
        arc = self._empty.arcs[switch, port]
        received = events.Received(arc.peer_port, frame)
        self.cross(arc, arc.delay, lambda: self.fleet.tell(arc.peer, received))


class Agents:
    """DCMR itself."""

    def __init__(self, loaded: LoadedNetwork, channel: Channel) -> None:
        self._loaded, self._channel = loaded, channel
        self.simulator = _Signalling(loaded, channel)

    def join(self, switch: str, changes: list[Change]) -> Call:
        self._catch_up()
        simulator, fleet = self.simulator, self.simulator.fleet
        began, nacks = simulator.now(), fleet.messages["nack"]
        deadline = began + (self._channel.setup_limit or 0)
        fleet.notices.clear()
        simulator.join(self._channel.name, (switch, MEMBER_PORT))
        for change in changes:
            if began + change.time <= deadline:
                simulator.run_until(began + change.time)
                fleet.set_background(change.end, change.load)
        simulator.run_until(deadline)
        final = Standing.SERVED, Standing.REFUSED
        notice = next(
            (each for each in fleet.notices if each.switch == switch and each.standing in final), None
        )
        if notice is None or notice.standing is Standing.REFUSED:
            # The agents would keep the host waiting for room. The thesis drops the call.
            self.leave(switch)
            return Call(blocked=fleet.messages["nack"] > nacks)
        simulator.settle()
        return Call((), notice.time - began)

    def leave(self, switch: str) -> None:
        self.simulator.leave(self._channel.name, (switch, MEMBER_PORT))
        self.simulator.settle()

    def _catch_up(self) -> None:
        """Agents learn a link's delay when it comes up, so a link whose delay has changed is replaced."""
        simulator, fleet, known = self.simulator, self.simulator.fleet, self.simulator.network
        in_use = {arc.end for arc in installed_tree(simulator, self._channel).arc_into.values()}
        simulator.network = self._loaded.updated(known, in_use)
        pairs = [
            pair for pair in zip(known.links, simulator.network.links, strict=True) if pair[0] is not pair[1]
        ]
        with fleet.together():
            fleet.change_links(down=[old for old, _ in pairs])
            fleet.set_network(simulator.network)
            fleet.change_links(up=[new for _, new in pairs])
            for end, load in self._loaded.load.items():
                if fleet.background.get(end) != load:
                    fleet.set_background(end, load)
        simulator.settle()


class Rival:
    def __init__(self, loaded: LoadedNetwork, channel: Channel, scheme: Scheme) -> None:
        self._loaded, self._channel, self._scheme = loaded, channel, scheme
        self._network = loaded.network
        self._tree = Growth(channel.source.switch)
        self._members: set[str] = set()

    def join(self, switch: str, changes: list[Change]) -> Call:
        loaded, tree = self._loaded, self._tree

        def free(arc: Arc, time: int) -> int:
            past = [each.load for each in changes if each.time <= time and each.end == arc.end]
            return CAPACITY - (past[-1] if past else loaded.load[arc.end])

        self._network = loaded.updated(self._network, {arc.end for arc in tree.arc_into.values()})
        conditions = Conditions(self._network, Paths(self._network), free, loaded.propagation)
        call = Call(()) if switch in tree.delay else self._scheme(conditions, self._channel, tree, switch)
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
    protocols: dict[str, Agents | Rival] = {
        "dcmr": Agents(loaded, channel),
        "rimqos": Rival(loaded, channel, rimqos),
        "jia": Rival(loaded, channel, jia),
    }
    members: dict[str, list[str]] = {name: [] for name in protocols}
    made: dict[str, list[Call]] = {name: [] for name in protocols}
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


def _measures(made: list[Call]) -> Row:
    """A switch that already relays the stream is served at once, and is left out of the set-up time."""
    times = [call.time / MS for call in made if call.branch is not None and call.time]
    return {
        "accepted": fmean(call.branch is not None for call in made),
        "blocked": fmean(call.blocked for call in made),
        "setup_time": fmean(times) if times else None,
    }
