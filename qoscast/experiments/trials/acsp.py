"""Ural and Zhu, section 4: DCSP against DKPP and DSPH, and ACSP's repair against rebuilding."""

import random
from dataclasses import replace

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import Metrics, Network, SwitchPort
from qoscast.controller.model.tree import Tree
from qoscast.controller.model.units import MAX_TIME, MS
from qoscast.controller.planners.baselines.dkpp import dkpp
from qoscast.controller.planners.baselines.dsph_dcmt import dsph
from qoscast.controller.planners.baselines.tree_builder import BaselineTree, Paths
from qoscast.controller.planners.spt import least_delay_tree
from qoscast.experiments.trials import Row
from qoscast.experiments.trials.rounds import HOP, RoundSimulator
from qoscast.experiments.trials.setting import (
    build_tree,
    channel_from,
    installed_tree,
    serves,
    switch_ports,
    waxman,
)

LONGEST_LINK = 60 * MS


class _Group:
    """A network, a source, and the other switches in the order in which they become members."""

    def __init__(self, seed: str, graph: str, nodes: int) -> None:
        rng = random.Random(seed)

        def link(length: float) -> tuple[Metrics, Metrics]:
            there, back = (Metrics(rng.randint(0, LONGEST_LINK), length) for _ in range(2))
            return there, back

        self.network = waxman(rng, nodes, link, dense=graph == "dense")
        self.source, *others = rng.sample(self.network.switches, nodes)
        self.members = switch_ports(others)
        unbounded = channel_from([self.source], MAX_TIME, "spt")
        self.quickest, _ = least_delay_tree(self.network, unbounded, self.members)

    def channel(self, protocol: str, size: int, slack: int, label: str = "") -> Channel:
        """The bound is `slack` eighths above the farthest member's least delay."""
        farthest = max(self.quickest.delay_to(switch) for switch, _ in self.members[:size])
        name = f"{protocol} {size} {slack} {label}"
        return channel_from([self.source], farthest * (8 + slack) // 8, protocol, name)


def trees(seed: str, graph: str, nodes: int, points: list[tuple[int, int]]) -> list[Row]:
    group = _Group(seed, graph, nodes)
    channels = [group.channel("dcsp", size, slack) for size, slack in points]
    simulator, paths = RoundSimulator(group.network, channels), Paths(group.network)
    rows = []
    for (size, slack), channel in zip(points, channels, strict=True):
        members, point = group.members[:size], {"graph": graph, "members": size, "slack": slack}
        tree = build_tree(simulator, channel, members)
        built = {
            "dcsp": BaselineTree(tree, simulator.messages[channel.name], simulator.rounds[channel.name]),
            "dkpp": dkpp(paths, channel, members),
            "dsph": dsph(paths, channel, members),
        }
        rows += [point | _measures(name, each, channel, members) for name, each in built.items()]
        rows.append(point | {"protocol": "spt", "cost": _cost_of_part(group.quickest, members)})
    return rows


def failures(seed: str, graph: str, nodes: int, sizes: list[int], slack: int) -> list[Row]:
    """Both protocols run side by side, and lose the same relay at the same moment."""
    group = _Group(seed, graph, nodes)
    pairs = {
        (size, moment): [group.channel(protocol, size, slack, moment) for protocol in ("acsp", "dcsp")]
        for size in sizes
        for moment in ("streaming", "building")
    }
    simulator = RoundSimulator(group.network, [channel for pair in pairs.values() for channel in pair])
    rows, hops_to_build = [], 0
    for (size, moment), pair in pairs.items():
        rng, members, began = random.Random(f"{seed} {size} {moment}"), group.members[:size], simulator.now()
        for channel in pair:
            simulator.open(channel.name, members)
        if moment == "streaming":
            simulator.settle()
            hops_to_build = (simulator.finished_at[pair[0].name] - began) // HOP
        else:
            simulator.run_until(began + rng.randint(1, hops_to_build - 1) * HOP)
        tree = installed_tree(simulator, pair[0])
        relays = sorted(tree.arc_into.keys() - {switch for switch, _ in members})
        victim = rng.choice(relays) if relays else None
        if victim:
            point = {"graph": graph, "members": size, "moment": moment}
            simulator.fail(victim, [channel.name for channel in pair], building=moment == "building")
            simulator.settle()
            for channel in pair:
                counts = simulator.messages[channel.name], simulator.rounds[channel.name]
                built = BaselineTree(installed_tree(simulator, channel), *counts)
                rows.append(point | _measures(channel.protocol, built, channel, members))
            quickest, refused = least_delay_tree(_without(group.network, victim), pair[0], members)
            rows.append(point | {"protocol": "spt", "cost": None if refused else quickest.cost})
        simulator.settle()
        for channel in pair:
            simulator.control_plane.remove_channel(channel.name)
        if victim:
            simulator.set_switch(victim, up=True)
            simulator.settle()
    return rows


def _measures(protocol: str, built: BaselineTree, channel: Channel, members: list[SwitchPort]) -> Row:
    success = serves(built.tree, channel, members)
    measures = {"cost": built.tree.cost, "messages": built.messages, "rounds": built.rounds}
    return {"protocol": protocol, "success": int(success)} | (measures if success else {})


def _cost_of_part(tree: Tree, members: list[SwitchPort]) -> float:
    return sum({arc.peer: arc.cost for switch, _ in members for arc in tree.path_to(switch)}.values())


def _without(network: Network, switch: str) -> Network:
    return replace(network, links=tuple(link for link in network.links if switch not in link.switches))
