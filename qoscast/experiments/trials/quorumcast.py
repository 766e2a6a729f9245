"""Wang and Hou, section 4: quorumcast against the optimum, IMP and the best shortest-path tree."""

import random
from collections import Counter
from dataclasses import replace

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import Metrics, Network, SwitchPort
from qoscast.controller.model.tree import Tree
from qoscast.controller.model.units import MAX_TIME, MS
from qoscast.controller.planners.baselines.imp_best_spt import best_spt, imp
from qoscast.controller.planners.baselines.tree_builder import Paths
from qoscast.controller.planners.exact import exact_tree
from qoscast.controller.sim.simulator import Simulator
from qoscast.experiments.trials import Row
from qoscast.experiments.trials.setting import (
    build_tree,
    channel_from,
    installed_tree,
    serves,
    switch_ports,
    waxman,
)

PAPERS_MESSAGES = "setup", "loop-removal", "fork", "finish"
"""The agents also tell the source who is in the pool, which the paper takes as known."""


def trees(seed: str, nodes: int, quorum: int, pool: int, bounds: list[int], rivals: bool) -> list[Row]:
    """Costs are recorded only at bounds within which a quorum lies, and then for every protocol."""
    rng = random.Random(f"{seed} {nodes} {quorum}")

    def link(_: float) -> tuple[Metrics, Metrics]:
        return (Metrics(rng.randint(MS, 10 * MS), rng.uniform(1, 100)),) * 2

    network = waxman(rng, nodes, link)
    source, *others = rng.sample(network.switches, pool + 2)
    newcomer, *members = switch_ports(others)
    channels = {
        bound: channel_from([source], bound * MS, "quorumcast", str(bound), quorum=quorum) for bound in bounds
    }
    simulator, paths = Simulator(network, channels.values()), Paths(network)
    unbounded = channel_from([source], MAX_TIME, "any", quorum=quorum)
    ignoring_bound = (
        {"imp": imp(paths, unbounded, members), "best-spt": best_spt(network, unbounded, members)}
        if rivals
        else {}
    )
    least_bound = sorted(paths.towards(switch)[source].delay for switch, _ in members)[quorum - 1]
    rows, optimum = [], None
    for bound, channel in sorted(channels.items(), reverse=True):
        point = {"nodes": nodes, "quorum": f"{quorum} of {pool}", "bound": bound}
        before = Counter(simulator.control_plane.messages)
        tree = build_tree(simulator, channel, members)
        sent = simulator.control_plane.messages - before
        own: Row = {"messages": sum(sent[name] for name in PAPERS_MESSAGES), "all_messages": sent.total()}
        own["feasible"] = int(least_bound <= channel.delay_bound)
        rows.append(point | {"protocol": "quorumcast"} | own)
        if not own["feasible"]:
            continue
        rows[-1] |= _quality(tree, channel, members) | _after_a_join(simulator, channel, tree, newcomer)
        if rivals:
            # What is best under a looser bound is best under any bound that it meets.
            if optimum is None or not serves(optimum, channel, members):
                optimum = _optimum(network, channel, members)
            for name, rival in (ignoring_bound | {"optimum": optimum}).items():
                rows.append(point | {"protocol": name} | _quality(rival, channel, members))
    return rows


def _quality(tree: Tree, channel: Channel, members: list[SwitchPort]) -> Row:
    return {"in_bound": int(serves(tree, channel, members)), "cost": tree.cost}


def _after_a_join(simulator: Simulator, channel: Channel, before: Tree, newcomer: SwitchPort) -> Row:
    simulator.join(channel.name, newcomer)
    simulator.settle()
    after = installed_tree(simulator, channel)
    return {"swapped": int(newcomer in after.members), "saved_by_swap": 1 - after.cost / before.cost}


def _optimum(network: Network, channel: Channel, members: list[SwitchPort]) -> Tree:
    """Solves with no real time limit, since a limit would make the result depend on the machine."""
    return exact_tree(network, replace(channel, protocol="exact"), members, MAX_TIME).tree
