"""Finds one new branch for a tree: the cheapest within the delay bound that a caller allows."""

from collections.abc import Callable, Collection, Generator, Sequence
from heapq import heappop, heappush
from itertools import count

from qoscast.controller.model.network import Arc
from qoscast.controller.model.tree import Tree
from qoscast.controller.planners.detours import DetourDelays
from qoscast.controller.planners.paths import ShortestPaths

Weight = Callable[[Arc], float]

WORK_AT_A_TIME, WORK_OF_A_DETOUR = 150, 50
"""In arcs looked at. A search yields after that much, which is under a millisecond."""


def cost_of(arc: Arc) -> float:
    return arc.cost


class BranchFinder:
    """Searches backwards from a switch until it meets the tree. A dearer way counts only if it is quicker."""

    def __init__(self, arcs: Collection[Arc], roots: Sequence[str], bound: int) -> None:
        self._bound, self._work = bound, 0
        self._earliest = ShortestPaths(arcs, *roots).delays
        self._entering: dict[str, list[Arc]] = {}
        for arc in arcs:
            if self._earliest.get(arc.switch, bound + 1) + arc.delay <= bound:
                self._entering.setdefault(arc.peer, []).append(arc)

    def path(
        self,
        tree: Tree,
        root: str,
        goal: str,
        weight: Weight,
        allows: Callable[[Arc], bool],
        detours: DetourDelays | None = None,
    ) -> Generator[None, None, list[Arc] | None]:
        """Gives the whole path from `root` to `goal`: along the tree first, and then the new branch.

        `allows` must accept all of its arcs. With `detours`, it must keep the bound on any detour too.
        """
        bound, order = self._bound, count()
        heap: list[tuple[float, int, int, float, tuple[Arc, ...]]] = [(0, 0, next(order), 0, ())]
        quickest: dict[str, float] = {}
        while heap:
            if self._work >= WORK_AT_A_TIME:
                self._work = 0
                yield
            price, delay, _, extra, branch = heappop(heap)
            switch, following = (branch[0].switch, branch[0]) if branch else (goal, None)
            if delay + extra >= quickest.get(switch, bound + 1):
                continue
            quickest[switch] = delay + extra
            if switch in tree.arc_into or switch in tree.roots:
                above = tree.path_to(switch)
                self._work += 2 + len(above)
                if detours is not None:
                    extra = max(extra, detours.worst_extra_delay(above, following))
                in_time = sum(arc.delay for arc in above) + delay + extra <= bound
                if in_time and tree.root_of(switch) == root and all(map(allows, above)):
                    return [*above, *branch]
                continue
            for arc in self._entering.get(switch, ()):
                self._work += 1
                later = delay + arc.delay
                if later + extra + self._earliest[arc.switch] > bound or not allows(arc):
                    continue
                if any(arc.switch == each.peer for each in branch):
                    continue
                worst = extra
                if detours is not None:
                    self._work += 0 if detours.knows(arc) else WORK_OF_A_DETOUR
                    worst = max(extra, detours.extra_delay(arc, following))
                if later + worst + self._earliest[arc.switch] <= bound:
                    heappush(heap, (price + weight(arc), later, next(order), worst, (arc, *branch)))
        return None
