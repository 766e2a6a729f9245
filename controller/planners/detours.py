"""Detours for the links and transit switches of a tree.

A switch cannot tell a dead link from a dead neighbour. So where it can, the detour goes round the neighbour
to each of its children, and to the neighbour itself only for that switch's own members.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.mfib import Merge, Protection, ProtectionLevel
from qoscast.controller.model.network import Arc, SwitchPort
from qoscast.controller.model.tree import Tree
from qoscast.controller.model.units import format_delay
from qoscast.controller.planners.paths import OutArcs, ShortestPaths

STILL_PLANNING = "its detours are still being planned"


@dataclass(frozen=True, slots=True)
class Detour:
    """A way round one link of a tree, or round the switch behind it. It is a small tree of its own, which
    ends at the switches in `merges`.
    """

    protects: Arc
    arcs: tuple[Arc, ...]
    merges: dict[str, Merge]
    delays: dict[SwitchPort, int]
    """The delay of each member below the link, while the detour is in use."""
    round_switch: bool


@dataclass(frozen=True, slots=True)
class DetourResult:
    """The result of planning one branch's detour."""

    detour: Detour | None
    tree: Tree
    """The tree that it was planned for."""
    short_of_room: bool
    """Links without room were left out."""
    obstacle: str = ""
    """Why a switch was left out, if one was."""

    def none_round(self, part: str) -> str:
        text = f"no detour{' with room' if self.short_of_room else ''} round {part}"
        return f"{text}: {self.obstacle}" if self.obstacle else text


def link_name(arc: Arc) -> str:
    return f"link {arc.switch} - {arc.peer}"


def plan_detour(
    links: OutArcs,
    has_room: Callable[[Arc], bool],
    avoided: Mapping[str, str],
    channel: Channel,
    tree: Tree,
    arc: Arc,
) -> DetourResult:
    """`avoided` gives the reason for each switch that the detour must not use."""
    full, obstacles = [], []

    def usable(other: Arc) -> bool:
        if other.switch == arc.switch and other.port == arc.port:
            return False
        if avoided and (reason := avoided.get(other.switch) or avoided.get(other.peer)):
            obstacles.append(reason)
            return False
        if not (room := has_room(other)):
            full.append(other)
        return room

    def late(detour: Detour) -> int:
        return sum(delay > channel.delay_bound for delay in detour.delays.values())

    options = []
    if children := [each.peer for each in tree.arc_into.values() if each.switch == arc.peer]:
        merges = dict.fromkeys(children, Merge.ALL)
        if any(switch == arc.peer for switch, _ in tree.members):
            merges[arc.peer] = Merge.MEMBERS
        options += _detour(links, lambda other: other.switch != arc.peer and usable(other), tree, arc, merges)
    if not options or late(options[0]):
        options += _detour(links, usable, tree, arc, {arc.peer: Merge.ALL})
    return DetourResult(min(options, key=late, default=None), tree, bool(full), next(iter(obstacles), ""))


def _detour(
    links: OutArcs, usable: Callable[[Arc], bool], tree: Tree, arc: Arc, merges: dict[str, Merge]
) -> list[Detour]:
    """Gives the least-delay detour to the switches in `merges`, in a list that is empty if there is none."""
    paths = ShortestPaths(links, arc.switch, allows=usable, targets=merges)
    if not merges.keys() <= paths.delays.keys():
        return []
    start = tree.delay_to(arc.switch)
    below = {target: start + paths.delays[target] for target in merges}
    for switch, into in tree.arc_into.items():
        if into.switch in below and switch not in merges:
            below[switch] = below[into.switch] + into.delay
    arcs = dict.fromkeys(each for target in merges for each in paths.path(target))
    delays = {member: below[member[0]] for member in tree.members if member[0] in below}
    return [Detour(arc, tuple(arcs), merges, delays, round_switch=merges.get(arc.peer) is not Merge.ALL)]


def protection_of(
    channel: Channel,
    tree: Tree,
    outcomes: Mapping[Arc, DetourResult],
    moving: Collection[str],
    member: SwitchPort,
) -> Protection:
    """Gives the level for the worst single failure between the source's switch and the member's.

    No detour feeds a switch in `moving`, which is between two parents.
    """
    faults, path = [], tree.path_to(member[0])
    for arc in path:
        link, outcome = link_name(arc), outcomes.get(arc)
        if (
            outcome is None
            or arc.peer in moving
            or (outcome.detour and member not in outcome.detour.delays)
            or outcome.tree.path_to(member[0]) != path
        ):
            faults.append((ProtectionLevel.UNPROTECTED, STILL_PLANNING))
            continue
        if (detour := outcome.detour) is None:
            faults.append((ProtectionLevel.UNPROTECTED, outcome.none_round(link)))
            continue
        if arc.peer != member[0] and not detour.round_switch:
            faults.append(
                (ProtectionLevel.UNPROTECTED, outcome.none_round(f"switch {arc.peer} within the bound"))
            )
        if detour.delays[member] > channel.delay_bound:
            faults.append(
                (ProtectionLevel.LATE, f"the detour round {link} takes {format_delay(detour.delays[member])}")
            )
        if channel.variation_bound is not None:
            faults.append((ProtectionLevel.LATE, "detours do not keep the variation bound"))
    level, reason = min(
        faults,
        key=lambda fault: list(ProtectionLevel).index(fault[0]),
        default=(ProtectionLevel.PROTECTED, ""),
    )
    return Protection(channel.name, member, level, reason)
