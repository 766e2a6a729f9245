"""Detours for the links and transit switches of a tree.

A switch cannot tell a dead link from a dead neighbour. So where it can, the detour goes round the neighbour
to each of its children, and to the neighbour itself only for that switch's own members.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from controller.model.channel import Channel
from controller.model.network import Arc, Endpoint
from controller.model.plan import Cover, Merge, Protection
from controller.model.tree import Tree
from controller.model.units import format_delay
from controller.planners.paths import QuickestPaths


@dataclass(frozen=True)
class Detour:
    protects: Arc
    arcs: tuple[Arc, ...]
    merges: dict[str, Merge]
    delays: dict[Endpoint, int]
    """Of each member below, while the detour is in use."""
    round_switch: bool


@dataclass(frozen=True)
class Outcome:
    detour: Detour | None
    short_of_room: bool
    """Links without room were left out."""


def plan_detour(
    links: Iterable[Arc], has_room: Callable[[Arc], bool], channel: Channel, tree: Tree, arc: Arc
) -> Outcome:
    others = [each for each in links if each.end not in (arc.end, arc.far_end)]
    usable = [each for each in others if has_room(each)]
    options = []
    if children := [each.peer for each in tree.arc_into.values() if each.switch == arc.peer]:
        merges = dict.fromkeys(children, Merge.ALL)
        if any(switch == arc.peer for switch, _ in tree.members):
            merges[arc.peer] = Merge.MEMBERS
        options.append(_detour([each for each in usable if each.switch != arc.peer], tree, arc, merges))
    options.append(_detour(usable, tree, arc, {arc.peer: Merge.ALL}))

    def late(detour: Detour) -> int:
        return sum(delay > channel.delay_bound for delay in detour.delays.values())

    return Outcome(min(filter(None, options), key=late, default=None), len(usable) < len(others))


def _detour(links: list[Arc], tree: Tree, arc: Arc, merges: dict[str, Merge]) -> Detour | None:
    paths = QuickestPaths(links, arc.switch)
    arcs: dict[Arc, None] = {}
    change = {}
    for target in merges:
        if (delay := paths.delay(target)) is None:
            return None
        arcs.update(dict.fromkeys(paths.path(target)))
        change[target] = tree.delay_to(arc.switch) + delay - tree.delay_to(target)
    delays = {}
    for member in tree.members:
        path = tree.path_to(member[0])
        if arc in path:
            merge_point = next(each.peer for each in reversed(path) if each.peer in merges)
            delays[member] = tree.delay_to(member[0]) + change[merge_point]
    return Detour(arc, tuple(arcs), merges, delays, round_switch=merges.get(arc.peer) is not Merge.ALL)


def protection_of(channel: Channel, tree: Tree, outcomes: dict[Arc, Outcome], member: Endpoint) -> Protection:
    """By the worst single failure on the member's path, its own switch and its source's apart."""
    faults = []
    for arc in tree.path_to(member[0]):
        link, outcome = f"link {arc.switch} - {arc.peer}", outcomes.get(arc)
        if outcome is None or (outcome.detour and member not in outcome.detour.delays):
            faults.append((Cover.UNPROTECTED, "its detours are still being planned"))
            continue
        detour, room = outcome.detour, " with room" if outcome.short_of_room else ""
        if detour is None:
            faults.append((Cover.UNPROTECTED, f"no detour{room} round {link}"))
            continue
        if arc.peer != member[0] and not detour.round_switch:
            faults.append((Cover.UNPROTECTED, f"no detour{room} round switch {arc.peer} within the bound"))
        if detour.delays[member] > channel.delay_bound:
            faults.append(
                (Cover.LATE, f"the detour round {link} takes {format_delay(detour.delays[member])}")
            )
        if channel.variation_bound is not None:
            faults.append((Cover.LATE, "detours do not keep the variation bound"))
    cover, reason = min(faults, key=lambda fault: list(Cover).index(fault[0]), default=(Cover.PROTECTED, ""))
    return Protection(channel.name, member, cover, reason)
