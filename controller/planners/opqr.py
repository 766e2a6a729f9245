"""MRDC-JOIN's routing (Tran and Harris) finds the cheapest branch within the delay and variation bounds.

It also chooses a delay level for each link of the branch. The paper's two searches fill dense tables: OPQRwVC
the least delay for each whole cost, OPQRwVC-CC the least cost for each delay. A link has few levels, so here
only the entries at which a table changes are made, in the same order. Like the paper's, both are heuristics,
because an entry remembers the jitter of only one path.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count

from qoscast.controller.model.channel import Channel, Costs, Padding
from qoscast.controller.model.network import MAX_HOLD, Arc
from qoscast.controller.model.units import MS
from qoscast.controller.planners.paths import ShortestPaths

FIXED_DELAY_CLASSES = 64


@dataclass(frozen=True)
class Layout:
    """Describes a tree by its members and its links. Each link is at its level, and parents come first."""

    root: str
    arcs: tuple[Arc, ...]
    members: tuple[str, ...]

    def paths(self) -> dict[str, tuple[Arc, ...]]:
        paths: dict[str, tuple[Arc, ...]] = {self.root: ()}
        for arc in self.arcs:
            paths[arc.peer] = (*paths[arc.switch], arc)
        return paths


@dataclass(frozen=True)
class Window:
    """Gives the range that a new branch's delay must lie in.

    The sum of its levels may be `latest` at most. That sum less the branch's jitter must be `earliest` at
    least. The paper's D is `latest`, and its Dv is `latest - earliest`.
    """

    earliest: float
    latest: int
    safe: int
    """This is `latest` less a margin for error in the planned switching times."""
    aim: int
    """The branch is padded to this delay, if that is no more than `safe`."""


def _delay(arcs: Iterable[Arc]) -> int:
    return sum(arc.delay for arc in arcs)


def _jitter(arcs: Iterable[Arc]) -> int:
    return sum(arc.uncertainty for arc in arcs)


def _margin(arcs: Iterable[Arc]) -> int:
    return 2 * sum(arc.allowance for arc in arcs)


def quickest_paths(links: Iterable[Arc], root: str) -> ShortestPaths:
    """Returns the least-delay paths with every link at its lowest level."""
    return ShortestPaths((arc.at_hold(arc.prices[0][0]) for arc in links), root)


def padding_target(links: list[Arc], root: str, channel: Channel) -> int:
    """Returns the delay to pad near members to, so that the farthest switch could still join later.

    It leaves half the variation bound to spare.
    """
    if channel.padding is Padding.FULL:
        return channel.delay_bound
    paths = quickest_paths(links, root)
    delays = (paths.delay(arc.peer) or 0 for arc in links)
    return (
        max((d for d in delays if d <= channel.delay_bound), default=0)
        - (channel.variation_bound or 0) // (2 * MS) * MS
    )


def window_at(
    switch: str, paths: dict[str, tuple[Arc, ...]], members: Iterable[str], channel: Channel, target: int
) -> Window:
    """Applies constraints (1) and (2) against each member, from where its path and this one split."""
    own, variation = paths[switch], channel.variation_bound or 0
    earliest, latest = -math.inf, channel.delay_bound - _delay(own)
    safe = latest - _margin(own)
    for member in members:
        shared = sum(a == b for a, b in zip(own, paths[member], strict=False))
        mine, theirs = own[shared:], paths[member][shared:]
        latest = min(latest, variation + _delay(theirs) - _jitter(theirs) - _delay(mine))
        earliest = max(earliest, _delay(theirs) - variation - _delay(mine) + _jitter(mine))
    return Window(earliest, latest, min(safe, latest), target - _delay(own))


def best_branch(
    links: list[Arc], layout: Layout, member: str, channel: Channel, starts: Iterable[str] | None = None
) -> tuple[str, tuple[Arc, ...]] | None:
    """Returns the best of `starts`, or of all tree switches, and the branch from there (figure 3)."""
    paths, target = layout.paths(), padding_target(links, layout.root, channel)
    outside = [arc for arc in links if arc.peer not in paths]
    found = []
    for start in paths if starts is None else starts:
        window = window_at(start, paths, layout.members, channel, target)
        if start == member and window.earliest <= 0 <= window.latest:
            return start, ()
        if member not in paths and (branch := route(outside, start, member, window, channel.costs)):
            found.append((start, branch))
    return min(found, key=lambda each: rank(each[1]), default=None)


def rank(branch: tuple[Arc, ...]) -> tuple[float, int]:
    return sum(arc.cost for arc in branch), _jitter(branch)


def route(links: list[Arc], start: str, end: str, window: Window, costs: Costs) -> tuple[Arc, ...] | None:
    """Runs OPQRwVC for integer costs, and OPQRwVC-CC otherwise."""
    leaving = defaultdict(list)
    backwards = []
    for arc in links:
        leaving[arc.switch].append(arc)
        backwards.append(Arc(*arc.peer_switch_port, *arc.switch_port, arc.uncertainty, 0, 0))
    jitter_ahead = ShortestPaths(backwards, end).delays
    price = math.ceil if costs is Costs.INTEGER else float
    order = count()
    queue: list[tuple[tuple[float, float], int, int, float, int, tuple[tuple[Arc, int], ...]]]
    queue = [((0, 0), 0, next(order), 0, 0, ())]
    table: dict[tuple[str, int | None], tuple[float, int]] = {}
    best = None
    while queue:
        (_, other), jitter, _, cost, delay, steps = heapq.heappop(queue)
        switch = steps[-1][0].peer if steps else start
        # A path too quick for the window, with no link that can hold packets, may gain by being slower.
        stuck_early = delay - jitter < window.earliest and not any(arc.hold_step for arc, _ in steps)
        row = switch, delay * FIXED_DELAY_CLASSES // max(1, window.latest) if stuck_early else None
        if row in table and table[row] <= (other, jitter):
            continue
        if switch == end:
            if (branch := _pad(steps, window)) is None:
                continue
            best = min(best or branch, branch, key=rank)
            if costs is Costs.INTEGER:
                break
        table[row] = other, jitter
        behind = {arc.switch for arc, _ in steps}
        for arc in leaving[switch] if switch != end else ():
            foreseen = jitter + arc.uncertainty + jitter_ahead.get(arc.peer, math.inf)
            if arc.peer in behind or foreseen == math.inf or foreseen > window.latest - window.earliest:
                continue
            for hold, level_cost in arc.prices:
                later, dearer = delay + arc.delay + hold, cost + price(level_cost)
                if later <= window.latest:
                    key = (dearer, later) if costs is Costs.INTEGER else (later, dearer)
                    longer = (*steps, (arc, hold))
                    heapq.heappush(queue, (key, jitter + arc.uncertainty, next(order), dearer, later, longer))
    return best


def _pad(steps: tuple[tuple[Arc, int], ...], window: Window) -> tuple[Arc, ...] | None:
    """Adds holds so that the branch is slow enough for the window, or returns None if it cannot be.

    This is the paper's line 21, but from the last link backwards. That leaves the switches above early enough
    for other members.
    """
    delay = _delay(arc.at_hold(hold) for arc, hold in steps)
    needed = window.earliest + _jitter(arc for arc, _ in steps)
    coarsest = max(arc.hold_step for arc, _ in steps)
    aim = min(window.aim, window.safe - _margin(arc for arc, _ in steps))
    aim = min(window.latest, max(aim, int(max(needed, 0)) + coarsest - 1))
    branch = []
    for arc, hold in reversed(steps):
        extra = (
            int(max(0, min(aim - delay, MAX_HOLD - hold)) // arc.hold_step * arc.hold_step)
            if arc.hold_step
            else 0
        )
        delay += extra
        branch.append(arc.at_hold(hold + extra))
    return tuple(reversed(branch)) if delay >= needed else None
