"""Protects one tree as a live channel would, for `route`, `compare` and the Python API."""

from collections import deque
from collections.abc import Generator
from dataclasses import dataclass

from qoscast.controller.agent.routing_tables import RoutingTables
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.mfib import Protection
from qoscast.controller.model.network import Arc, Network
from qoscast.controller.model.tree import Tree
from qoscast.controller.planners.detours import DetourDelays
from qoscast.controller.planners.protected_search import ProtectedSearch, TreePair
from qoscast.controller.planners.second_tree import grow
from qoscast.controller.planners.tree_protection import planned_protection, score_of


@dataclass(frozen=True)
class ProtectionPlan:
    """A channel's trees, and the level of each member that is served."""

    trees: TreePair
    levels: list[Protection]


class ProtectionPlanner:
    """Plans for one channel on a network that carries nothing else."""

    def __init__(self, network: Network, channel: Channel) -> None:
        self._tables, self._channel = RoutingTables(network.links), channel

    def protect(self, tree: Tree) -> ProtectionPlan:
        """Keeps the tree, and adds its detours and, on a hitless channel, a second tree."""
        pair = TreePair.of(tree)
        if self._channel.hitless:
            used = {arc.switch_port for arc in tree.arc_into.values()}
            arcs = [arc for arc in self._tables.arcs if self._fits(arc, arc.switch_port in used, True)]
            for second in grow(tree, pair.second, arcs, self._channel.delay_bound):
                pair = TreePair(tree, second)
        return self._plan(pair)

    def best_protected(self, cheapest: Tree, seed: int, steps: int | None) -> ProtectionPlan:
        """Searches for the trees that protect the most of these members, and of those for the cheapest."""
        channel, start = self._channel, self.protect(cheapest)
        if not channel.hitless and not any(score_of(channel, start.trees, start.levels).exposure):
            return start
        sources = {source.switch for source in channel.sources}
        arcs = [arc for arc in self._tables.arcs if arc.peer not in sources]
        delays = DetourDelays(self._tables.leaving, lambda arc: self._fits(arc, True, False))
        search = ProtectedSearch(channel, arcs, self._fits, delays, start.trees, seed)
        deque(search.run(steps), maxlen=0)
        # The search only estimates whether detours have room, so its trees may turn out no better.
        return min(
            start, self._plan(search.best), key=lambda plan: score_of(channel, plan.trees, plan.levels)
        )

    def _fits(self, arc: Arc, first: bool, second: bool) -> bool:
        return (first + second) * self._channel.rate <= arc.reservable

    def _plan(self, pair: TreePair) -> ProtectionPlan:
        work = planned_protection(self._channel, pair, self._tables.leaving, lambda arc: arc.reservable)
        return ProtectionPlan(pair, _result_of(work))


def _result_of(work: Generator[None, None, list[Protection]]) -> list[Protection]:
    """Runs work that a controller would do in small pieces."""
    try:
        while True:
            next(work)
    except StopIteration as end:
        levels: list[Protection] = end.value
        return levels
