"""Detours for the links and transit switches of a tree.

A switch cannot tell a dead link from a dead neighbour. So where it can, the detour goes round the neighbour
to each of its children, and to the neighbour itself only for that switch's own members.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import zip_longest
from math import inf
from typing import TypeVar

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.mfib import Merge, Protection, ProtectionLevel
from qoscast.controller.model.network import Arc, SwitchPort
from qoscast.controller.model.tree import Tree
from qoscast.controller.model.units import format_delay
from qoscast.controller.planners.paths import OutArcs, ShortestPaths

STILL_PLANNING = "its detours are still being planned"
T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Detour:
    """A way round one link of a tree, or round the switch behind it. It is a small tree of its own, which
    ends at the switches in `merges`.
    """

    protects: Arc
    arcs: tuple[Arc, ...]
    merges: Mapping[str, Merge]
    delays: dict[SwitchPort, int]
    """The delay of each member below the link, while the detour is in use."""
    bypasses: tuple[str, ...]
    """The children of the switch behind the link that the detour reaches without that switch."""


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
        text = f"no {'bandwidth for a ' if self.short_of_room else ''}detour round {part}"
        return f"{text}: {self.obstacle}" if self.obstacle else text


# Channels take the same detours, and copies would be much of a large controller's memory.
@lru_cache(2**14)
def _shared(items: T) -> T:
    return items


@lru_cache(2**14)
def _shared_merges(items: tuple[tuple[str, Merge], ...]) -> Mapping[str, Merge]:
    return dict(items)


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

    def exposure(detour: Detour) -> tuple[int, int]:
        """Counts the members that it does not protect within the bound, and those that it makes late."""
        late = {member for member, delay in detour.delays.items() if delay > channel.delay_bound}
        safe = {arc.peer, *detour.bypasses}
        behind = {m for m in detour.delays if _child_towards(tree, arc.peer, m[0]) not in safe}
        return len(late | behind), len(late)

    options = _round_switch(links, usable, tree, arc)
    if not options or exposure(options[0])[1]:
        options += _round_link(links, usable, tree, arc)
    return DetourResult(min(options, key=exposure, default=None), tree, bool(full), next(iter(obstacles), ""))


def _child_towards(tree: Tree, switch: str, below: str) -> str:
    """Gives the child of the switch on the way to one below it, or the switch itself."""
    while below != switch and tree.arc_into[below].switch != switch:
        below = tree.arc_into[below].switch
    return below


def _round_switch(links: OutArcs, usable: Callable[[Arc], bool], tree: Tree, arc: Arc) -> list[Detour]:
    """Gives the detour to the children of the arc's far switch, in a list that may be empty."""
    neighbour = arc.peer
    onward = [each for each in tree.arc_into.values() if each.switch == neighbour]
    if not onward:
        return []
    merges = {each.peer: Merge.ALL for each in onward}
    paths = ShortestPaths(
        links,
        arc.switch,
        allows=lambda each: each.switch != neighbour and usable(each),
        targets={*merges, neighbour},
    )
    ways = {child: paths.path(child) for child in merges if child in paths.delays}
    bypasses = tuple(ways)
    if any(switch == neighbour for switch, _ in tree.members):
        merges[neighbour] = Merge.MEMBERS
    if neighbour in paths.delays:
        ways[neighbour] = paths.path(neighbour)
        # A child that has no other way gets its copy through the neighbour, as long as that lives.
        ways |= {
            each.peer: [*ways[neighbour], each] for each in onward if each.peer not in ways and usable(each)
        }
    if not bypasses or not merges.keys() <= ways.keys():
        return []
    return [_detour(tree, arc, {target: ways[target] for target in merges}, merges, bypasses)]


def _round_link(links: OutArcs, usable: Callable[[Arc], bool], tree: Tree, arc: Arc) -> list[Detour]:
    """Gives the detour to the arc's far switch, in a list that may be empty."""
    path = ShortestPaths(links, arc.switch, allows=usable, targets=[arc.peer]).path(arc.peer)
    return [_detour(tree, arc, {arc.peer: path}, {arc.peer: Merge.ALL}, ())] if path else []


def _detour(
    tree: Tree, arc: Arc, ways: Mapping[str, list[Arc]], merges: dict[str, Merge], bypasses: tuple[str, ...]
) -> Detour:
    start = tree.delay_to(arc.switch)
    below = {target: start + sum(each.delay for each in way) for target, way in ways.items()}
    for switch, into in tree.arc_into.items():
        if into.switch in below and switch not in merges:
            below[switch] = below[into.switch] + into.delay
    arcs = dict.fromkeys(each for way in ways.values() for each in way)
    delays = {member: below[member[0]] for member in tree.members if member[0] in below}
    return Detour(arc, _shared(tuple(arcs)), _shared_merges(tuple(merges.items())), delays, _shared(bypasses))


class DetourDelays:
    """Knows how much delay each detour would add.

    That does not depend on the tree, so it is found only once.
    """

    def __init__(
        self, links: OutArcs, usable: Callable[[Arc], bool], without_failover: Collection[str] = ()
    ) -> None:
        self._links, self._usable, self._without_failover = links, usable, without_failover
        self._delays: dict[SwitchPort, dict[str, int]] = {}

    def knows(self, arc: Arc) -> bool:
        return arc.switch_port in self._delays

    def extra_delay(self, arc: Arc, following: Arc | None) -> float:
        """Gives the added delay round the arc's far switch, or round the arc alone if it is the last."""
        if (delays := self._delays.get(arc.switch_port)) is None:
            delays = self._delays[arc.switch_port] = self._round(arc)
        if following is None:
            return delays.get(arc.peer, inf) - arc.delay
        return delays.get(following.peer, inf) - arc.delay - following.delay

    def worst_extra_delay(self, path: Sequence[Arc], following: Arc | None = None) -> float:
        """Gives the most that any single failure adds to the path. `following` is the arc after its last."""
        return max(map(self.extra_delay, path, [*path[1:], following]), default=0)

    def _round(self, arc: Arc) -> dict[str, int]:
        if arc.switch in self._without_failover:
            return {}

        def allows(other: Arc) -> bool:
            return other.switch != arc.peer and other.switch_port != arc.switch_port and self._usable(other)

        targets = {arc.peer, *(each.peer for each in self._links.get(arc.peer, ()))}
        delays = ShortestPaths(self._links, arc.switch, allows=allows, targets=targets).delays
        return {switch: delays[switch] for switch in targets if switch in delays}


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
    for arc, following in zip_longest(path, path[1:]):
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
        if following is not None and following.peer not in detour.bypasses:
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
