"""The second tree of a hitless channel.

It starts at the same source as the first tree, and always carries a copy of the stream. A member is on it
only if its two paths share no link and no switch between their ends, and both keep the bound. The two trees
may still meet on the paths of different members.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace

from qoscast.controller.model.mfib import Protection, ProtectionLevel
from qoscast.controller.model.network import Arc, SwitchPort
from qoscast.controller.model.tree import Tree
from qoscast.controller.model.units import format_delay
from qoscast.controller.planners.branches import BranchFinder, cost_of
from qoscast.controller.planners.paths import ShortestPaths


def disjoint_from(path: Sequence[Arc]) -> Callable[[Arc], bool]:
    """Gives the test for the arcs of another path between the same two switches."""
    transit = {arc.peer for arc in path[:-1]}
    # Any other link of the path ends at a transit switch.
    direct = path[0].switch_port if len(path) == 1 else None
    return lambda arc: arc.peer not in transit and arc.switch not in transit and arc.switch_port != direct


def are_disjoint(first: Sequence[Arc], second: Sequence[Arc]) -> bool:
    """Whether two paths to one switch start at the same source, and share nothing between their ends."""
    return (
        bool(first and second)
        and first[0].switch == second[0].switch
        and all(map(disjoint_from(first), second))
    )


def unpaired(first: Tree, second: Tree) -> list[SwitchPort]:
    """Lists the members without a second path. One on its source's switch needs none."""
    return sorted(member for member in first.members - second.members if member[0] not in first.roots)


def still_valid(first: Tree, second: Tree, allows: Callable[[Arc], bool], bound: int) -> Tree:
    """Gives the part of a second tree that goes with this first tree, and uses only arcs that are allowed."""

    def is_valid(member: SwitchPort) -> bool:
        path = second.path_to(member[0])
        in_time = sum(arc.delay for arc in path) <= bound
        return in_time and all(map(allows, path)) and are_disjoint(first.path_to(member[0]), path)

    return Tree(first.roots, second.arc_into, frozenset()).serving(filter(is_valid, first.members))


def grow(first: Tree, second: Tree, arcs: Collection[Arc], bound: int) -> Iterator[Tree]:
    """Adds what members it can, and changes no path. It gives the tree so far after each piece of work."""
    finder = None
    # The farthest members have the fewest paths to choose from.
    for member in sorted(unpaired(first, second), key=lambda each: -first.delay_to(each[0])):
        finder = finder or BranchFinder(arcs, first.roots, bound)
        own = first.path_to(member[0])
        search = finder.path(second, own[0].switch, member[0], cost_of, disjoint_from(own))
        try:
            while True:
                next(search)
                yield second
        except StopIteration as found:
            second = second.with_path(found.value, [member]) if found.value else second
        yield second


def why_unpaired(
    path: Sequence[Arc],
    arcs: Collection[Arc],
    with_room: Collection[Arc],
    bound: int,
    avoided: Mapping[str, str],
) -> str:
    """Says why no second path was found for a member with this first path."""
    root, switch = path[0].switch, path[-1].peer

    def least_delay(among: Collection[Arc]) -> int | None:
        return ShortestPaths(among, root, allows=disjoint_from(path), targets=[switch]).delay(switch)

    if (least := least_delay(arcs)) is None:
        return "every other path shares a link or a switch with its first"
    if least > bound:
        return f"the quickest path apart from its first takes {format_delay(least)}, which is over the bound"
    if (least := least_delay(with_room)) is None or least > bound:
        return next(iter(avoided.values()), "no path apart from its first has room within the bound")
    return "no path apart from its first fits with the second paths of the other members"


def hitless(protection: Protection, second_path: Sequence[Arc]) -> Protection:
    ports = tuple(arc.switch_port for arc in second_path)
    return replace(protection, level=ProtectionLevel.HITLESS, reason="", second_path=ports)


def without_second_path(by_detours: Protection, reason: str) -> Protection:
    """Gives the level that a member's detours give it, with the reason why it is not hitless."""
    return replace(
        by_detours, reason="; ".join(filter(None, [f"no second path: {reason}", by_detours.reason]))
    )
