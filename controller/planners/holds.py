"""Finds the holds with which a given tree keeps both the delay bound and the variation bound.

Take, for each switch, the sum of the holds on its path. Every constraint then says that one sum must be at
least another plus a constant. So the sums start at their least and are raised until all constraints are met,
as in the Bellman-Ford algorithm. This finds holds whenever there are any, and puts them as far down the tree
as they can go.

The functions are generators that yield after each pass over the tree, so that a caller can pause them.
"""

import math
from collections.abc import Generator, Mapping
from dataclasses import replace

from qoscast.controller.model.network import MAX_HOLD, Arc
from qoscast.controller.model.tree import Tree

Holds = dict[str, int]
"""For each switch but the root: the hold on the link into it."""


def with_holds(tree: Tree, delay_bound: int, variation_bound: int) -> Generator[None, None, Tree | None]:
    """Gives the tree with each link at a delay level, or None if no levels keep both bounds.

    The tree's links must not be at a level yet. If it can, it leaves part of the variation bound to spare,
    and keeps held members a little under the delay bound, because switching times are estimates.
    """
    least = {switch: arc.prices[0][0] for switch, arc in tree.arc_into.items()}
    solver = _Solver(tree, delay_bound, variation_bound, with_margin=False)
    if (holds := (yield from solver.solve(least))) is None:
        return None
    for variation in variation_bound // 2, variation_bound * 3 // 4, variation_bound:
        careful = _Solver(tree, delay_bound, variation, with_margin=True)
        if (found := (yield from careful.solve(least))) is not None:
            solver, holds = careful, found
            break
    # A longer hold may have a lower price. Each link in turn takes the longest that still has a solution.
    for switch, arc in tree.arc_into.items():
        longer = [hold for hold, cost in arc.prices if cost < arc.at_hold(holds[switch]).cost]
        while longer:
            middle = len(longer) // 2
            if (found := (yield from solver.solve(tried := least | {switch: longer[middle]}))) is None:
                longer = longer[:middle]
            else:
                least, holds, longer = tried, found, longer[middle + 1 :]
    return replace(tree, arc_into={s: arc.at_hold(holds[s]) for s, arc in tree.arc_into.items()})


def _longest_hold(arc: Arc) -> int:
    return MAX_HOLD // arc.hold_step * arc.hold_step if arc.hold_step else 0


class _Solver:
    """Holds the constraints of one tree under one pair of bounds."""

    def __init__(self, tree: Tree, delay_bound: int, variation_bound: int, with_margin: bool) -> None:
        (self._root,), self._arc_into, self._variation = tree.roots, tree.arc_into, variation_bound
        self._members = {switch for switch, _ in tree.members}
        self._step = max((arc.hold_step for arc in tree.arc_into.values()), default=0) or 1
        # These three are sums over the path from the root, with no holds.
        self._delay, self._uncertainty, allowance = {self._root: 0}, {self._root: 0}, {self._root: 0}
        for switch, arc in tree.arc_into.items():
            self._delay[switch] = self._delay[arc.switch] + arc.delay
            self._uncertainty[switch] = self._uncertainty[arc.switch] + arc.uncertainty
            allowance[switch] = allowance[arc.switch] + arc.allowance
        self._most_held = {self._root: 0}
        for member in self._members - {self._root}:
            slack = delay_bound - self._delay[member]
            margin = 2 * allowance[member] if with_margin else 0
            self._most_held[member] = min(slack, max(0, slack - margin))

    def solve(self, least: Mapping[str, int]) -> Generator[None, None, Holds | None]:
        """Gives the holds, each no shorter than in `least`, that make every switch as early as it can be."""
        held = dict.fromkeys(self._delay, 0)
        # If members still raise each other after so many passes, they would do so for ever.
        for _ in range(len(self._members) + 1):
            yield
            for switch, arc in reversed(self._arc_into.items()):
                held[arc.switch] = max(held[arc.switch], held[switch] - _longest_hold(arc))
            for switch, arc in self._arc_into.items():
                held[switch] = max(held[switch], held[arc.switch] + least[switch])
            if any(held[switch] > most for switch, most in self._most_held.items()):
                return None
            if not self._hold_early_members(held):
                return {switch: held[switch] - held[arc.switch] for switch, arc in self._arc_into.items()}
        return None

    def _hold_early_members(self, held: dict[str, int]) -> bool:
        """Holds back each member that may be too far ahead of another. Tells whether there was one.

        Two members differ only by what happens after their paths split. So each is compared, at every switch
        above it, with the latest member on that switch's other branches.
        """
        latest = {s: [self._delay[s] + held[s] if s in self._members else -math.inf] for s in self._delay}
        for switch, arc in reversed(self._arc_into.items()):
            latest[arc.switch] = sorted([*latest[arc.switch], max(latest[switch])])[-2:]

        def needed_at(split: str, own: float) -> float:
            others = latest[split][:-1] if own == latest[split][-1] else latest[split]
            return max(others, default=-math.inf) - self._variation - self._uncertainty[split]

        needed = {self._root: -math.inf}
        for switch, arc in self._arc_into.items():
            needed[switch] = max(needed[arc.switch], needed_at(arc.switch, max(latest[switch])))
        any_early = False
        for member in self._members:
            delay = self._delay[member] + held[member]
            early_by = max(needed[member], needed_at(member, delay)) - (delay - self._uncertainty[member])
            if early_by > 0:
                held[member] += -(-int(early_by) // self._step) * self._step
                any_early = True
        return any_early
