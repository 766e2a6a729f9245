"""What each switch does with a channel's packets, and the tree that results."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from qoscast.controller.model.network import Arc, SwitchPort

STAMPS = 8
"""The source's switch stamps packets with a counter modulo this, so a switch can change parent between
two packets."""


@dataclass(frozen=True, slots=True)
class TreePosition:
    """Where a switch is on a tree: its delay from the source, and the switches above it."""

    delay: int
    ancestors: tuple[str, ...]
    generation: int = 0
    """Which tree this is, for protocols that start again from scratch."""
    jitter: int = 0
    """How much less than `delay` a packet may take."""


@dataclass(frozen=True, slots=True)
class Forwarding:
    """What one switch does with a channel's packets: where it takes them from, and where it sends copies."""

    iifs: frozenset[tuple[int, int | None]]
    """Ports that packets are accepted from, each for one stamp or, with None, for all."""
    branches: frozenset[int]
    members: frozenset[int]
    stamp: int | None = None
    """Set at a source's switch only."""
    holds: frozenset[tuple[int, int]] = frozenset()
    """For branches with a delay level: how long the link holds each packet back."""

    def accepts(self, port: int, stamp: int | None) -> bool:
        return (port, None) in self.iifs or (port, stamp) in self.iifs


@dataclass(frozen=True)
class Tree:
    """The links that a channel's packets follow to its members. With several sources it is a forest."""

    roots: tuple[str, ...]
    arc_into: dict[str, Arc]
    """For every switch but the roots, at its delay level if it has one. Parents come first."""
    members: frozenset[SwitchPort]

    @property
    def cost(self) -> float:
        return sum(arc.cost for arc in self.arc_into.values())

    def path_to(self, switch: str) -> list[Arc]:
        path = []
        while switch in self.arc_into:
            path.append(self.arc_into[switch])
            switch = path[-1].switch
        return path[::-1]

    def root_of(self, switch: str) -> str:
        return next((arc.switch for arc in self.path_to(switch)), switch)

    def delay_to(self, switch: str) -> int:
        return sum(arc.delay for arc in self.path_to(switch))

    def position_of(self, switch: str) -> TreePosition:
        path = self.path_to(switch)
        jitter = sum(arc.jitter for arc in path)
        return TreePosition(sum(arc.delay for arc in path), tuple(arc.switch for arc in path), 0, jitter)

    def parent_port(self, switch: str) -> int | None:
        return self.arc_into[switch].peer_port if switch in self.arc_into else None

    def children_of(self, switch: str) -> tuple[tuple[int, int | None], ...]:
        """Gives the port of each branch, with its hold."""
        return tuple((arc.port, arc.hold) for arc in self.arc_into.values() if arc.switch == switch)

    def serving(self, members: Iterable[SwitchPort]) -> "Tree":
        """Gives the tree with only these members, and only the branches that lead to them."""
        kept = frozenset(members)
        needed = {switch for switch, _ in kept}
        for switch, arc in reversed(self.arc_into.items()):
            if switch in needed:
                needed.add(arc.switch)
        return Tree(
            self.roots, {switch: arc for switch, arc in self.arc_into.items() if switch in needed}, kept
        )

    def with_path(self, path: Iterable[Arc], members: Iterable[SwitchPort]) -> "Tree":
        """Gives the tree with a path to more members. The path must follow the tree until it leaves it."""
        return Tree(self.roots, self.arc_into | {arc.peer: arc for arc in path}, self.members.union(members))

    def members_below(self) -> Counter[str]:
        """How many members each switch carries, its own included."""
        load = Counter(switch for switch, _ in self.members)
        for switch, arc in reversed(self.arc_into.items()):
            load[arc.switch] += load[switch]
        return load


NO_TREE = Tree((), {}, frozenset())
