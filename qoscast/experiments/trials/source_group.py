"""Yi, Lee, Im and Choi, section 5: several identical sources against one."""

import random

from qoscast.controller.model.network import Metrics
from qoscast.controller.model.units import MS
from qoscast.controller.planners.baselines.dsph_dcmt import dcmt
from qoscast.controller.planners.baselines.tree_builder import Paths
from qoscast.controller.sim.simulator import Simulator
from qoscast.experiments.trials import Row
from qoscast.experiments.trials.setting import build_tree, channel_from, serves, switch_ports, waxman

AREA_IN_KM = 3000, 2400
KM_PER_MS = 200
BACKGROUND_MBIT = 5, 125
"""On links of 155 Mbit/s. It is the link's cost."""


def forests(seed: str, nodes: int, sources: int, points: list[tuple[int, int]]) -> list[Row]:
    """Each point is a number of members and a bound. DCMT has the first of the sources."""
    rng = random.Random(f"{seed} {nodes}")

    def link(length: float) -> tuple[Metrics, Metrics]:
        return (Metrics(round(length / KM_PER_MS * MS), rng.randint(*BACKGROUND_MBIT)),) * 2

    network = waxman(rng, nodes, link, AREA_IN_KM)
    order = rng.sample(network.switches, nodes)
    channels = [
        channel_from(order[:sources], bound * MS, "source-group", f"{n} {bound}") for n, bound in points
    ]
    simulator, paths, rows = Simulator(network, channels), Paths(network), []
    for (size, bound), channel in zip(points, channels, strict=True):
        members = switch_ports(order[sources : sources + size])
        tables = [paths.towards(switch) for switch, _ in members]
        feasible = all(min(table[s].delay for s in order[:sources]) <= bound * MS for table in tables)
        trees = {
            "source-group": build_tree(simulator, channel, members),
            "dcmt": dcmt(paths, channel, members).tree,
        }
        for protocol, tree in trees.items():
            success = serves(tree, channel, members)
            rows.append(
                {"nodes": nodes, "sources": sources, "members": size, "bound": bound, "protocol": protocol}
                | {"success": int(success), "cost": tree.cost if success else None}
                | {"success_if_feasible": int(success) if feasible and protocol != "dcmt" else None}
            )
    return rows
