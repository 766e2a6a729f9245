"""Trees that survive failures: the search for the best protected tree, and of those the cheapest.

The cheapest tree within a bound uses up the time that a detour needs. So this search ranks trees by their
`Score`. Each step takes a few members off the tree and attaches them again, by a random mix of cost and
delay. Where it can, it takes a path on which every detour keeps the bound.

For a hitless channel it works on the two trees together, and gives each member a path on both.
"""

import random
from collections.abc import Callable, Collection, Generator, Iterator
from dataclasses import dataclass
from functools import cache
from math import inf, log
from typing import NamedTuple

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import Arc, SwitchPort
from qoscast.controller.model.tree import Tree
from qoscast.controller.planners.branches import BranchFinder, Weight
from qoscast.controller.planners.detours import DetourDelays
from qoscast.controller.planners.second_tree import disjoint_from, unpaired

STEPS_PER_MEMBER, LEAST_STEPS, MOST_STEPS = 40, 20, 600
FIRST_TEMPERATURE = 0.5
"""How much dearer a tree may be and still be accepted at the start, in mean link costs."""


class Score(NamedTuple):
    """How good a channel's trees are. Less is better, and an earlier field counts before a later one."""

    without_second_path: int
    """The members of a hitless channel that have only one path."""
    not_protected: int
    """The members that some single failure cuts off or makes late."""
    without_detour: int
    """Those of them that some single failure cuts off."""
    cost: float

    @property
    def exposure(self) -> tuple[int, ...]:
        return self[:-1]


@dataclass(frozen=True)
class TreePair:
    """A channel's tree and its second tree, which is empty unless the channel is hitless."""

    first: Tree
    second: Tree

    @classmethod
    def of(cls, first: Tree) -> "TreePair":
        return cls(first, first.serving([]))

    @property
    def cost(self) -> float:
        return self.first.cost + self.second.cost


Fits = Callable[[Arc, bool, bool], bool]
"""Whether an arc has room for the first tree, the second tree, or both."""


class ProtectedSearch:
    """Improves a channel's trees step by step. Every member stays on the tree, and with its source."""

    def __init__(
        self,
        channel: Channel,
        arcs: Collection[Arc],
        fits: Fits,
        delays: DetourDelays,
        start: TreePair,
        seed: int,
    ) -> None:
        self.best = start
        self._bound, self._hitless = channel.delay_bound, channel.hitless
        self._fits, self._delays, self._random = cache(fits), delays, random.Random(seed)
        self._finder = BranchFinder(arcs, start.first.roots, self._bound)
        self._paired = start.second.members
        """These keep a second path, since their first may have failed without anyone noticing."""
        self._root_of = {switch: start.first.root_of(switch) for switch, _ in start.first.members}
        self._members_at: dict[str, list[SwitchPort]] = {}
        for member in sorted(start.first.members):
            if member[0] not in start.first.roots:
                self._members_at.setdefault(member[0], []).append(member)
        self._cost_per_delay = sum(arc.cost for arc in arcs) / max(1, sum(arc.delay for arc in arcs)) or 1

    def offer(self, pair: TreePair) -> None:
        """Starts from these trees instead, if they are better."""
        self.best = min(self.best, pair, key=self.score)

    def score(self, pair: TreePair) -> Score:
        alone = unpaired(pair.first, pair.second)
        overruns = [overrun for member in alone if (overrun := self._overrun(pair.first, member[0])) > 0]
        return Score(len(alone) * self._hitless, len(overruns), overruns.count(inf), pair.cost)

    def run(self, steps: int | None = None) -> Iterator[None]:
        """Yields after each small piece of work, so that a controller can attend to other things."""
        if steps is None:
            steps = LEAST_STEPS + min(MOST_STEPS, STEPS_PER_MEMBER * len(self._members_at))
        current = self.best
        score = least = self.score(current)
        for step in range(steps if self._members_at else 0):
            moved = self._choose_switches(current)
            staying = [member for member in current.first.members if member[0] not in moved]
            draft: TreePair | None = TreePair(
                current.first.serving(staying),
                current.second.serving(current.second.members.intersection(staying)),
            )
            for switch in moved:
                if draft is not None:
                    draft = yield from self._attach(draft, switch)
            yield
            if draft is None or not self._paired <= draft.second.members:
                continue
            warmth = FIRST_TEMPERATURE * current.first.cost / len(current.first.arc_into) * (1 - step / steps)
            tolerated = score._replace(cost=score.cost - warmth * log(1 - self._random.random()))
            if (new_score := self.score(draft)) <= tolerated:
                current, score = draft, new_score
                if score < least:
                    self.best, least = current, score

    def _overrun(self, tree: Tree, switch: str) -> float:
        """Gives how far the worst single failure takes the switch's packets over the bound."""
        path = tree.path_to(switch)
        return sum(arc.delay for arc in path) + self._delays.worst_extra_delay(path) - self._bound

    def _choose_switches(self, pair: TreePair) -> list[str]:
        """Picks the member switches to move, in the order in which they are attached again."""
        draw, switches = self._random, list(self._members_at)
        chosen = [draw.choice(switches)]
        if draw.random() < 0.5:
            alone = list(dict.fromkeys(switch for switch, _ in unpaired(pair.first, pair.second)))
            exposed = [each for each in alone if self._hitless or self._overrun(pair.first, each) > 0]
            chosen = [draw.choice(exposed or chosen)]
        others = draw.sample(switches, min(len(switches), draw.randrange(3)))
        # A path changes only if all the members that share it move.
        for tree in pair.first, pair.second:
            if draw.random() < 0.6 and (path := tree.path_to(chosen[0])):
                shared = draw.choice(path)
                others += [each for each in switches if shared in tree.path_to(each)]
        if draw.random() < 0.3:
            others += chosen
            chosen = []
        draw.shuffle(others)
        return list(dict.fromkeys(chosen + others))

    def _weight(self) -> Weight:
        draw = self._random.random
        blur, haste = draw(), self._cost_per_delay * 3 * draw() ** 3
        return lambda arc: (arc.cost + haste * arc.delay) * (1 + 2 * blur * (draw() - 0.5))

    def _attach(self, pair: TreePair, switch: str) -> Generator[None, None, TreePair | None]:
        members = self._members_at[switch]
        if self._hitless and (paths := (yield from self._two_paths(pair, switch))):
            return TreePair(pair.first.with_path(paths[0], members), pair.second.with_path(paths[1], members))
        about = pair.first, self._root_of[switch], switch, self._weight(), self._has_room(pair, second=False)
        path = (yield from self._finder.path(*about, self._delays)) or (yield from self._finder.path(*about))
        return TreePair(pair.first.with_path(path, members), pair.second) if path else None

    def _two_paths(
        self, pair: TreePair, switch: str
    ) -> Generator[None, None, tuple[list[Arc], list[Arc]] | None]:
        """Gives a path on the first tree and one on the second. Either may be chosen before the other."""
        find, root, second_leads = self._finder.path, self._root_of[switch], self._random.random() < 0.5
        leading, other = (pair.second, pair.first) if second_leads else (pair.first, pair.second)
        path = yield from find(leading, root, switch, self._weight(), self._has_room(pair, second_leads))
        if path is None:
            return None
        is_apart, has_room = disjoint_from(path), self._has_room(pair, not second_leads)
        apart = yield from find(
            other, root, switch, self._weight(), lambda arc: is_apart(arc) and has_room(arc)
        )
        if apart is None:
            return None
        return (apart, path) if second_leads else (path, apart)

    def _has_room(self, pair: TreePair, second: bool) -> Callable[[Arc], bool]:
        """Gives the test for the arcs of one tree, beside the other."""
        fits, other = self._fits, (pair.first if second else pair.second).arc_into

        def has_room(arc: Arc) -> bool:
            shared = arc.peer in other and other[arc.peer].switch_port == arc.switch_port
            return fits(arc, shared or not second, shared or second)

        return has_room
