"""Tran and Harris, sections V-C and VI-B: routes against H_MCOP's, and joins against a static tree."""

import random
from collections.abc import Callable
from dataclasses import replace

import networkx as nx

from qoscast.controller.model.channel import Costs, Padding
from qoscast.controller.model.network import Arc, DelayLevel, Metrics, Network, build_network
from qoscast.controller.model.units import MS
from qoscast.controller.planners.baselines.hmcop import h_mcop
from qoscast.controller.planners.opqr import Window, quickest_paths, route
from qoscast.controller.planners.search import search_tree
from qoscast.controller.sim.simulator import Simulator
from qoscast.experiments.trials import Row
from qoscast.experiments.trials.setting import channel_from, installed_tree, switch_ports, waxman

PROPAGATION_MS, JITTER_MS = (1, 5), (1, 3)
LEVELS = 4
"""A link's levels are 1 ms apart, from its propagation delay plus its jitter."""
COST_FUNCTIONS: tuple[Callable[[int], float], ...] = (
    lambda level: 1 + 4 / (1 + level),
    lambda level: 1 + 3 * 0.6**level,
    lambda level: 1 + 2 * (1 - level / LEVELS) ** 2,
)
LEAST_HOPS = 4
MOST_SLACK = 0.2


def _network(rng: random.Random, nodes: int) -> Network:
    def link(_: float) -> tuple[Metrics, Metrics]:
        delay, jitter = rng.randint(*PROPAGATION_MS) * MS, rng.randint(*JITTER_MS) * MS
        cost = rng.choice(COST_FUNCTIONS)
        levels = tuple(DelayLevel(delay + jitter + level * MS, cost(level)) for level in range(LEVELS))
        return (Metrics(delay, cost(0), jitter=jitter, levels=levels),) * 2

    return waxman(rng, nodes, link)


def routes(seed: str, nodes: int, most_pairs: int | None) -> list[Row]:
    """Each pair's limits lie up to a fifth above one path's delay and jitter, so they can be met."""
    rng = random.Random(seed)
    network = _network(rng, nodes)
    links = list(network.arcs.values())
    graph: nx.DiGraph[str] = nx.DiGraph()
    for arc in links:
        graph.add_edge(arc.switch, arc.peer, delay=arc.delay // MS, jitter=arc.jitter // MS)
    hops = dict(nx.all_pairs_shortest_path_length(graph))
    pairs = [(a, b) for a in network.switches for b in network.switches if hops[a][b] >= LEAST_HOPS]
    rows = []
    for start, end in rng.sample(pairs, len(pairs))[:most_pairs]:
        witness = _path_between_the_extremes(graph, start, end, rng.random())
        delay, jitter = (
            round(nx.path_weight(graph, witness, limit) * (1 + rng.random() * MOST_SLACK)) * MS
            for limit in ("delay", "jitter")
        )
        window = Window(earliest=delay - jitter, latest=delay, safe=delay, aim=delay)
        found = {
            f"h-mcop-{k}": _padded(network, h_mcop(links, start, end, delay, jitter, k), delay)
            for k in (1, 2, 3)
        }
        found["opqrwvc"] = route(links, start, end, window, Costs.INTEGER)
        found["opqrwvc-cc"] = route(links, start, end, window, Costs.CONVEX)
        for protocol, path in found.items():
            fits = path and sum(a.delay for a in path) <= delay and sum(a.jitter for a in path) <= jitter
            cost = sum(arc.cost for arc in path) if path and fits else None
            rows.append(
                {"pair": f"{start} {end}", "protocol": protocol, "success": int(bool(fits)), "cost": cost}
            )
    return rows


def _path_between_the_extremes(graph: "nx.DiGraph[str]", start: str, end: str, mix: float) -> list[str]:
    return nx.dijkstra_path(graph, start, end, lambda a, b, k: mix * k["delay"] + (1 - mix) * k["jitter"])


def _padded(network: Network, path: tuple[Arc, ...] | None, delay: int) -> tuple[Arc, ...] | None:
    """The paper's searches give spare delay to a link, which can make it cheaper. H_MCOP gets the same."""
    if not path:
        return None
    spare = delay - sum(arc.delay for arc in path)
    return *path[:-1], network.arcs[path[-1].switch_port].at_hold((path[-1].hold or 0) + spare)


def joins(seed: str, nodes: int, members: int, protocol: str) -> list[Row]:
    rng = random.Random(f"{seed} {nodes}")
    network = _network(rng, nodes)
    source, *group = rng.sample(network.switches, 1 + members)
    quickest = quickest_paths(network.arcs.values(), source)
    bound = max(quickest.delay(switch) or 0 for switch in group) * 3 // (2 * MS) * MS
    variation = bound // (2 * MS) * MS
    channel = channel_from([source], bound, protocol, variation_bound=variation, padding=Padding.FULL)
    simulator = Simulator(network, [channel])
    for member in switch_ports(group):
        simulator.join(channel.name, member)
        simulator.settle()
        if member not in installed_tree(simulator, channel).members:
            simulator.leave(channel.name, member)
            simulator.settle()
    tree = installed_tree(simulator, channel)
    joined = len(tree.members) / members
    relaxed = replace(channel, variation_bound=None, protocol="search")
    static = search_tree(_a_link_per_level(network), relaxed, switch_ports(group))
    return [
        {
            "nodes": nodes,
            "protocol": "mrdc",
            "joined": joined,
            "cost": tree.cost / joined if joined else None,
        },
        {"nodes": nodes, "protocol": "static", "cost": static.tree.cost},
    ]


def _a_link_per_level(network: Network) -> Network:
    levels = [
        (link, Metrics(each.delay, each.cost)) for link in network.links for each in link.forward.levels
    ]
    return build_network(network.switches, [(*link.switches, level, level) for link, level in levels], {})
