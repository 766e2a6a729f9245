"""`search` finds near-optimal trees by cutting a few branches and reconnecting their members, many times.

Each step cuts the tree in a few places and brings back the members below, one at a time, along the cheapest
path that keeps the bound. Random noise is added to the costs, so the steps differ. Links of the parts that
were cut off may count as free, which moves a whole subtree, and turns it round where that is cheaper. A more
costly tree is accepted less and less often (simulated annealing).
"""

import random
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from heapq import heappop, heappush
from math import inf, log

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import Network, SwitchPort
from qoscast.controller.model.tree import Tree
from qoscast.controller.planners.problem import Problem, Solution, build_problem, refusals

STEPS_PER_MEMBER, LEAST_STEPS, MOST_STEPS = 50, 100, 2000
MOST_STEPS_TIMES_ARCS = 10_000_000
NOISE = (0.0, 0.1, 0.1, 0.3, 0.3, 0.3, 0.6, 0.6, 0.6, 0.9, 0.9, 0.9)
MOST_CUTS = 6
FIRST_TEMPERATURE = 0.5
"""Its unit is the mean link cost of the first tree."""

_Path = tuple[int, "_Path"] | None


@dataclass
class _Draft:
    """Holds a tree during the search, in the problem's numbers. It may still lack some members."""

    into: dict[int, int]
    """Maps each switch to the arc that enters it. Parents come first."""
    delay: dict[int, int]
    """Holds the delay of every switch on the tree, roots included."""


def default_steps(problem: Problem) -> int:
    """Returns the number of steps. A large network gets fewer, because each takes longer there."""
    most = min(MOST_STEPS, MOST_STEPS_TIMES_ARCS // max(1, len(problem.arcs)))
    return LEAST_STEPS + min(most, STEPS_PER_MEMBER * len(problem.weight))


def search_tree(
    network: Network, channel: Channel, members: Iterable[SwitchPort], seed: int = 1, steps: int | None = None
) -> Solution:
    members = list(members)
    tree = TreeSearch(build_problem(network, channel, members), seed).finish(steps)
    return Solution(tree, refusals(network, channel, members, tree))


class TreeSearch:
    """Runs the search for one problem, and keeps the cheapest tree so far. A seed gives one result."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self._random = problem, random.Random(seed)
        self._entering: list[list[tuple[int, int, int]]] = [[] for _ in problem.names]
        for arc, head in enumerate(problem.heads):
            self._entering[head].append((arc, problem.tails[arc], problem.delays[arc]))
        by_port = {arc.switch_port: index for index, arc in enumerate(problem.arcs)}
        self._opposite = [by_port.get(arc.peer_switch_port) for arc in problem.arcs]
        self._noisy_costs: dict[int, list[float]] = {}
        self._best: list[int] = []

    @property
    def tree(self) -> Tree:
        return self._problem.tree(self._best)

    def finish(self, steps: int | None = None) -> Tree:
        for _ in self.run(steps):
            pass
        return self.tree

    def run(self, steps: int | None = None) -> Iterator[None]:
        """Yields after each step, so that a controller can attend to other things."""
        problem = self._problem
        steps = default_steps(problem) if steps is None else steps
        current = self._repair(self._keep({}), problem.costs)
        cost = least = self._cost(current)
        self._best = list(current.into.values())
        temperature = FIRST_TEMPERATURE * cost / max(1, len(current.into))
        for step in range(steps):
            yield
            if not least or len(problem.weight) == 1:  # One branch is found exactly.
                return
            draft = self._step(current)
            tolerance = -temperature * (1 - step / steps) * log(1 - self._random.random())
            if (new_cost := self._cost(draft)) <= cost + tolerance:
                current, cost = draft, new_cost
                if cost < least:
                    least, self._best = cost, list(draft.into.values())

    def _cost(self, draft: _Draft) -> float:
        return sum(map(self._problem.costs.__getitem__, draft.into.values()))

    # Cutting

    def _step(self, current: _Draft) -> _Draft:
        problem, chance = self._problem, self._random.random
        cuts = self._choose_cuts(current)
        rest = self._pruned({node: arc for node, arc in current.into.items() if node not in cuts})
        draft = self._keep(rest)
        costs, changed = self._costs(), {}
        if chance() < 0.7 or len(current.into) - len(draft.into) > 40:
            for node, arc in rest.items():
                if node not in draft.delay:
                    changed[arc] = 0.0
                    if (back := self._opposite[arc]) is not None:
                        changed[back] = max(0.0, problem.costs[back] - problem.costs[arc])
        if chance() < 0.5:  # Without this penalty the same branch would often come back.
            arc = current.into[cuts[0]]
            changed[arc] = costs[arc] + self._cost(current)
        before = {arc: costs[arc] for arc in changed}
        for arc, cost in changed.items():
            costs[arc] = cost
        draft = self._repair(draft, costs)
        for arc, cost in before.items():
            costs[arc] = cost
        return draft

    def _choose_cuts(self, current: _Draft) -> list[int]:
        """Picks the members and forks to cut off, which are mostly close together."""
        problem, draw = self._problem, self._random.random
        children = Counter(map(problem.tails.__getitem__, current.into.values()))
        keys = [node for node in current.into if node in problem.weight or children[node] > 1]
        count = 1 + int(draw() * MOST_CUTS)
        if draw() < 0.2:
            return list(dict.fromkeys(keys[int(draw() * len(keys))] for _ in range(count)))
        # Close in the network, and not only on the tree: branches that pass each other can then merge.
        near, wanted, cuts = [keys[int(draw() * len(keys))]], set(keys), list[int]()
        seen, along_tree = set(near), draw() < 0.5
        while near and len(cuts) < count:
            node = near.pop(int(draw() ** 3 * len(near)))
            if node in wanted:
                cuts.append(node)
            for arc, tail, _ in self._entering[node]:
                on_tree = current.into.get(node) == arc or current.into.get(tail, -1) == self._opposite[arc]
                if tail not in seen and (on_tree or not along_tree):
                    seen.add(tail)
                    near.append(tail)
        return cuts

    def _costs(self) -> list[float]:
        index = int(self._random.random() * len(NOISE))
        if index not in self._noisy_costs or self._random.random() * len(self._problem.costs) < 50:
            noise, draw = NOISE[index], self._random.random
            self._noisy_costs[index] = [cost * (1 + noise * (draw() - 0.5)) for cost in self._problem.costs]
        return self._noisy_costs[index]

    def _pruned(self, into: dict[int, int]) -> dict[int, int]:
        tails, needed = self._problem.tails, set(self._problem.weight)
        for node, arc in reversed(into.items()):
            if node in needed:
                needed.add(tails[arc])
        return {node: arc for node, arc in into.items() if node in needed}

    def _keep(self, into: dict[int, int]) -> _Draft:
        """Returns the part of the tree that is still connected to a root."""
        tails, delays = self._problem.tails, self._problem.delays
        draft = _Draft({}, dict.fromkeys(self._problem.roots, 0))
        for node, arc in into.items():
            if tails[arc] in draft.delay:
                draft.into[node], draft.delay[node] = arc, draft.delay[tails[arc]] + delays[arc]
        return draft

    # Reconnecting

    def _repair(self, draft: _Draft, costs: list[float]) -> _Draft:
        problem, draw = self._problem, self._random.random
        waiting = sorted((node for node in problem.weight if node not in draft.delay), key=lambda _: draw())
        choosing = problem.needed < len(problem.members)
        while waiting and (not choosing or self._served(draft) < problem.needed):
            if waiting[-1] in draft.delay:
                waiting.pop()
                continue
            anyone = choosing and draw() < 0.7
            goals = [node for node in waiting if node not in draft.delay] if anyone else waiting[-1:]
            draft = self._graft(draft, self._cheapest_branch(draft.delay, goals, costs))
        return self._drop_surplus(draft) if choosing else draft

    def _served(self, draft: _Draft) -> int:
        return sum(count for node, count in self._problem.weight.items() if node in draft.delay)

    def _cheapest_branch(self, on_tree: dict[int, int], goals: list[int], costs: list[float]) -> _Path:
        """Searches backwards from the goals, cheapest first, until it can start a branch from the tree.

        A more costly way to a switch counts only if it is quicker. The branch may cross the tree at a switch
        that is too late to start from, which then gets a quicker parent.
        """
        bound, earliest, entering = self._problem.bound, self._problem.earliest, self._entering
        heap: list[tuple[float, int, int, int, _Path]] = [(0, 0, goal, -1, None) for goal in sorted(goals)]
        quickest: dict[int, int] = {}
        too_slow, ceiling = bound + 1, inf
        while True:
            cost, delay, node, _, path = heappop(heap)
            if delay >= quickest.get(node, too_slow):
                continue
            if on_tree.get(node, too_slow) + delay <= bound:
                return path
            quickest[node] = delay
            for arc, tail, length in entering[node]:
                if (price := cost + costs[arc]) < ceiling:
                    length += delay
                    if length + earliest[tail] <= bound and length < quickest.get(tail, too_slow):
                        heappush(heap, (price, length, tail, arc, (arc, path)))
                        if tail in on_tree and on_tree[tail] + length <= bound:
                            ceiling = price

    def _graft(self, draft: _Draft, path: _Path) -> _Draft:
        problem, moved = self._problem, False
        while path is not None:
            arc, path = path
            head = problem.heads[arc]
            moved |= head in draft.into
            draft.into[head], draft.delay[head] = arc, draft.delay[problem.tails[arc]] + problem.delays[arc]
        return self._keep(self._pruned(self._parents_first(draft.into))) if moved else draft

    def _parents_first(self, into: dict[int, int]) -> dict[int, int]:
        children: dict[int, list[int]] = {}
        for node, arc in into.items():
            children.setdefault(self._problem.tails[arc], []).append(node)
        order = list(self._problem.roots)
        for node in order:
            order += children.get(node, ())
        return {node: into[node] for node in order if node in into}

    def _drop_surplus(self, draft: _Draft) -> _Draft:
        """Prunes leaves while the quorum is overfilled, which members met on the way can cause."""
        problem = self._problem
        while (spare := self._served(draft) - problem.needed) > 0:
            parents = set(map(problem.tails.__getitem__, draft.into.values()))
            options = [
                self._keep(self._pruned({node: arc for node, arc in draft.into.items() if node != leaf}))
                for leaf in draft.into
                if leaf not in parents and problem.weight[leaf] <= spare
            ]
            if not options:
                break
            draft = min(options, key=self._cost)
        return draft
