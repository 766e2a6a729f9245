"""The delay-bounded tree problem in the form that `search` and `exact` solve."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import inf

from qoscast.controller.model.channel import Channel, no_room_reason, out_of_reach_reason
from qoscast.controller.model.errors import InputError
from qoscast.controller.model.network import Arc, Network, SwitchPort
from qoscast.controller.model.tree import Tree
from qoscast.controller.planners.paths import ShortestPaths


@dataclass(frozen=True)
class Solution:
    """Holds a planner's tree, and the reason for each member that is not on it."""

    tree: Tree
    refused: dict[SwitchPort, str]
    lower_bound: float | None = None
    """No tree is cheaper than this. It equals the cost when the tree is proved optimal."""


class Problem:
    """Numbers the switches and arcs, and leaves out those that no tree within the bound could use."""

    def __init__(
        self,
        arcs: Sequence[Arc],
        sources: Sequence[str],
        members: Iterable[SwitchPort],
        bound: int,
        quorum: int | None = None,
    ) -> None:
        self.bound = bound
        quickest = ShortestPaths(arcs, *sources)
        self.names = [name for name, delay in quickest.delays.items() if delay <= bound]
        number = {name: index for index, name in enumerate(self.names)}
        self.earliest = [quickest.delays[name] for name in self.names]
        self.roots = [number[source] for source in dict.fromkeys(sources)]
        self.members = [member for member in members if member[0] in number]
        self.weight = Counter(number[switch] for switch, _ in self.members)
        """Counts the members at each switch."""
        self.needed = min(len(self.members), quorum or len(self.members))
        self.arcs = [
            arc
            for arc in arcs
            if quickest.delays.get(arc.switch, inf) + arc.delay <= bound and arc.peer not in sources
        ]
        self.tails = [number[arc.switch] for arc in self.arcs]
        self.heads = [number[arc.peer] for arc in self.arcs]
        self.delays = [arc.delay for arc in self.arcs]
        self.costs = [arc.cost for arc in self.arcs]

    def tree(self, chosen: Iterable[int]) -> Tree:
        """Makes a tree of these arcs, and drops those that serve nobody. At most one may enter a switch."""
        leaving: dict[int, list[int]] = {}
        for arc in sorted(chosen):
            leaving.setdefault(self.tails[arc], []).append(arc)
        reached, arc_into = list(self.roots), {}
        for node in reached:
            for arc in leaving.get(node, ()):
                arc_into[self.names[self.heads[arc]]] = self.arcs[arc]
                reached.append(self.heads[arc])
        roots = tuple(self.names[root] for root in self.roots)
        whole = Tree(roots, arc_into, frozenset())
        on_tree = [member for member in self.members if member[0] in arc_into or member[0] in roots]
        if len(on_tree) > self.needed:
            on_tree = sorted(on_tree, key=lambda member: whole.delay_to(member[0]))[: self.needed]
        load = Tree(roots, arc_into, frozenset(on_tree)).members_below()
        return Tree(
            tuple(root for root in roots if load[root]) or roots[:1],
            {switch: arc for switch, arc in arc_into.items() if load[switch]},
            frozenset(on_tree),
        )


def build_problem(network: Network, channel: Channel, members: Iterable[SwitchPort]) -> Problem:
    if channel.variation_bound is not None:
        raise InputError(f"{channel.protocol} cannot handle a variation bound; use mrdc or auto")
    wide = [arc for arc in network.arcs.values() if arc.reservable >= channel.rate]
    sources = [source.switch for source in channel.sources]
    return Problem(wide, sources, members, channel.delay_bound, channel.quorum)


def refusals(
    network: Network, channel: Channel, members: Iterable[SwitchPort], tree: Tree
) -> dict[SwitchPort, str]:
    """Says why each member is not on the tree. Once a quorum is met, nobody is refused."""
    unserved = [member for member in members if member not in tree.members]
    if not unserved or len(tree.members) == channel.quorum:
        return {}
    paths = ShortestPaths(network.arcs.values(), *(source.switch for source in channel.sources))

    def reason(switch: str) -> str:
        least = paths.delay(switch)
        if least is None or least > channel.delay_bound:
            return out_of_reach_reason(channel, least)
        narrow = next((arc for arc in paths.path(switch) if arc.reservable < channel.rate), None)
        if narrow is None:
            return f"{channel.protocol} found no branch, though a path within the bound exists"
        return no_room_reason(channel, narrow, narrow.reservable)

    return {member: reason(member[0]) for member in unserved}
