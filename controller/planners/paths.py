"""Least-delay paths without networkx.

Detours need thousands of searches, and building a networkx graph for each would take longer than the search
itself.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from heapq import heappop, heappush

from qoscast.controller.model.network import Arc

OutArcs = Mapping[str, list[Arc]]


def by_switch(arcs: Iterable[Arc]) -> dict[str, list[Arc]]:
    leaving: dict[str, list[Arc]] = {}
    for arc in arcs:
        leaving.setdefault(arc.switch, []).append(arc)
    return leaving


class ShortestPaths:
    """Finds each switch's least-delay path from the nearest root, by Dijkstra's algorithm.

    Of equally quick paths it takes the cheapest. With `targets`, it stops once it has reached them all.
    """

    def __init__(
        self,
        arcs: Iterable[Arc] | OutArcs,
        *roots: str,
        allows: Callable[[Arc], bool] | None = None,
        targets: Collection[str] = (),
    ) -> None:
        leaving = arcs if isinstance(arcs, Mapping) else by_switch(arcs)
        self.delays: dict[str, int] = {}
        self._arc_into: dict[str, Arc] = {}
        delays, best = self.delays, dict.fromkeys(roots, (0, 0.0))
        heap = sorted((0, 0.0, root) for root in best)
        missing = len(targets) or -1
        while heap and missing:
            delay, cost, switch = heappop(heap)
            if switch in delays:
                continue
            delays[switch] = delay
            missing -= switch in targets
            for arc in leaving.get(switch, ()):
                if (peer := arc.peer) in delays:
                    continue
                length = delay + arc.delay, cost + arc.cost
                if (peer not in best or length < best[peer]) and (allows is None or allows(arc)):
                    best[peer], self._arc_into[peer] = length, arc
                    heappush(heap, (*length, peer))

    def delay(self, switch: str) -> int | None:
        return self.delays.get(switch)

    def path(self, switch: str) -> list[Arc]:
        path = []
        while switch in self._arc_into:
            path.append(self._arc_into[switch])
            switch = path[-1].switch
        return path[::-1]
