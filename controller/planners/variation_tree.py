"""Plans a whole tree under a variation bound, for members that MRDC-JOIN cannot add to the present one.

It tries a few trees, gives each its holds with `holds.py`, and takes the cheapest that keeps both bounds. One
of them is the least-delay tree, so it serves every group that this tree serves. It is a heuristic, and may
miss a tree that exists.
"""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import Arc, SwitchPort
from qoscast.controller.model.tree import Tree
from qoscast.controller.planners.holds import with_holds
from qoscast.controller.planners.opqr import rank, route, window_at
from qoscast.controller.planners.paths import ShortestPaths, by_switch

MOST_LINKS_SEARCHED = 50_000
"""Limits the branch searches of one plan. Each search counts as all the links of the network."""

Members = frozenset[SwitchPort]


class VariationTreePlanner:
    """Makes one plan for one channel. Its generators yield after each small step."""

    def __init__(self, channel: Channel, links: Iterable[Arc], present: Tree) -> None:
        """`links` are those that have room, and are not at a delay level."""
        self._channel, self._present, self._root = channel, present, channel.source.switch
        self._variation = channel.variation_bound or 0
        self._links = {arc.switch_port: arc for arc in links}
        self._at_lowest = by_switch(arc.at_hold(arc.prices[0][0]) for arc in self._links.values())
        self._searches_left = MOST_LINKS_SEARCHED // max(1, len(self._links))

    def plan(self, wanted: Sequence[SwitchPort]) -> Generator[None, None, Tree | None]:
        """Gives a tree for the present members and some of `wanted`, or None if it can add none of them.

        If they do not all fit, the earlier ones come first.
        """
        least = ShortestPaths(self._at_lowest, self._root).delays
        in_reach: dict[str, list[SwitchPort]] = {}
        for member in wanted:
            if member[0] in least and least[member[0]] <= self._channel.delay_bound:
                in_reach.setdefault(member[0], []).append(member)
        members, best = self._present.members, None
        if len(in_reach) > 1 and (best := (yield from self._tree_for(members.union(*in_reach.values())))):
            return best
        for ports in in_reach.values():
            if tree := (yield from self._tree_for(members.union(ports))):
                members, best = tree.members, tree
        return best

    def _tree_for(self, members: Members) -> Generator[None, None, Tree | None]:
        tried: list[Tree] = []
        found = []
        for tree in self._shortest_path_trees(members):
            yield
            if tree is not None and tree not in tried:
                tried.append(tree)
                found.append((yield from with_holds(tree, self._channel.delay_bound, self._variation)))
        # These take far longer, and members are waiting.
        for round_members in True, False:
            if not any(found) and (tree := (yield from self._join_all(members, round_members))):
                found.append((yield from with_holds(tree, self._channel.delay_bound, self._variation)))
        return min(filter(None, found), key=lambda each: each.cost, default=None)

    def _shortest_path_trees(self, members: Members) -> Iterator[Tree | None]:
        def quickest(allows: Callable[[Arc], bool] | None = None) -> Tree | None:
            return self._along(ShortestPaths(self._at_lowest, self._root, allows=allows), members)

        # The present tree, with new branches for the others.
        into = self._present.arc_into
        yield quickest(lambda arc: arc.peer not in into or into[arc.peer].switch_port == arc.switch_port)
        # The least-delay tree. Jitter and levels can make it differ from the quickest tree, which is next.
        yield self._along(ShortestPaths(self._links.values(), self._root), members)
        # No hold brings a member closer to one that is below it, so the tree must go round such members.
        leaves: set[str] = set()
        while tree := quickest(lambda arc: arc.switch not in leaves):
            yield tree
            if not (too_early := self._too_early(tree)):
                return
            leaves.update(too_early)

    def _along(self, paths: ShortestPaths, members: Members) -> Tree | None:
        if any(paths.delay(switch) is None for switch, _ in members):
            return None
        return self._tree_of((arc for switch, _ in sorted(members) for arc in paths.path(switch)), members)

    def _tree_of(self, arcs: Iterable[Arc], members: Members) -> Tree:
        return Tree((self._root,), {arc.peer: self._links[arc.switch_port] for arc in arcs}, members)

    def _too_early(self, tree: Tree) -> set[str]:
        """Gives the members' switches that are more than the variation bound ahead of a member below."""
        depth = dict.fromkeys((self._root, *tree.arc_into), 0)
        for switch, arc in reversed(tree.arc_into.items()):
            depth[arc.switch] = max(depth[arc.switch], depth[switch] + arc.at_hold(arc.prices[0][0]).delay)
        return {switch for switch, _ in tree.members if depth[switch] > self._variation}

    def _join_all(self, members: Members, round_members: bool) -> Generator[None, None, Tree | None]:
        """Builds a tree with MRDC's branch search, for the farthest member first.

        Unlike the trees above, this can make a member later by a slower path, where links cannot hold. With
        `round_members`, a branch crosses a member that has yet to join only if it must.
        """
        least = ShortestPaths(self._at_lowest, self._root).delays
        if any(switch not in least for switch, _ in members):
            return None
        order = sorted({switch for switch, _ in members}, key=lambda switch: (-least[switch], switch))
        target = least[order[0]] - self._variation // 2
        paths: dict[str, tuple[Arc, ...]] = {self._root: ()}
        for index, member in enumerate(order):
            joined, later = order[:index], set(order[index + 1 :]) - paths.keys()
            if member in paths:
                window = window_at(member, paths, joined, self._channel, target)
                if not window.earliest <= 0 <= window.latest:
                    return None
                continue
            branches: list[tuple[Arc, ...]] = []
            for avoided in (later, set()) if round_members and later else (set(),):
                links = [a for a in self._links.values() if a.peer not in paths and a.peer not in avoided]
                for start in () if branches else paths:
                    if self._searches_left <= 0:
                        return None
                    self._searches_left -= 1
                    yield
                    window = window_at(start, paths, joined, self._channel, target)
                    if branch := route(links, start, member, window, self._channel.costs):
                        branches.append(branch)
            if not branches:
                return None
            for arc in min(branches, key=rank):
                paths[arc.peer] = (*paths[arc.switch], arc)
        return self._tree_of((path[-1] for path in paths.values() if path), members)
