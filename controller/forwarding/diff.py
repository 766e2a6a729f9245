"""The steps from one set of rules to another, in an order that disturbs no other branch."""

from collections.abc import Sequence
from dataclasses import dataclass

from qoscast.controller.forwarding.rules import Actions, Match, Meter, Rules, ToGroup, ToMeter


@dataclass(frozen=True, slots=True)
class PutFlow:
    """Adds a flow, or changes its actions if it exists."""

    match: Match
    actions: Actions
    exists: bool


@dataclass(frozen=True, slots=True)
class DeleteFlow:
    """Deletes the flow that has exactly this match."""

    match: Match


@dataclass(frozen=True, slots=True)
class PutGroup:
    """Adds a group, or changes its buckets if it exists."""

    group: int
    buckets: tuple[Actions, ...]
    exists: bool
    """An existing group is modified in place: deleting it would delete its flows and cut every branch."""


@dataclass(frozen=True, slots=True)
class DeleteGroup:
    """Deletes a group."""

    group: int


@dataclass(frozen=True, slots=True)
class PutMeter:
    """Adds a meter, or changes its rate if it exists."""

    number: int
    meter: Meter
    exists: bool


@dataclass(frozen=True, slots=True)
class DeleteMeter:
    """Deletes a meter."""

    number: int


@dataclass(frozen=True, slots=True)
class Barrier:
    """Makes the switch finish the changes before it, and only then start on those after it."""


Change = PutFlow | DeleteFlow | PutGroup | DeleteGroup | PutMeter | DeleteMeter | Barrier
Put = PutFlow | PutGroup | PutMeter
Delete = DeleteFlow | DeleteGroup | DeleteMeter
Key = Match | ToGroup | ToMeter
"""Names one rule of a switch: a flow by its match, a group or a meter by the action that points to it."""


def key_of(change: Change) -> Key | None:
    match change:
        case PutFlow() | DeleteFlow():
            return change.match
        case PutGroup() | DeleteGroup():
            return ToGroup(change.group)
        case PutMeter() | DeleteMeter():
            return ToMeter(change.number)
    return None


def keys_of(rules: Rules) -> list[Key]:
    return [*rules.flows, *map(ToGroup, rules.groups), *map(ToMeter, rules.meters)]


def _layers(groups: dict[int, tuple[Actions, ...]]) -> list[list[int]]:
    """Each group comes in a later layer than those that it points to."""
    if len(groups) < 2:
        return [list(groups)] if groups else []
    waiting = {
        group: {action.group for bucket in buckets for action in bucket if isinstance(action, ToGroup)}
        for group, buckets in groups.items()
    }
    layers = []
    while waiting:
        # Groups that were made by hand may point to each other in a circle.
        layer = [group for group, used in waiting.items() if waiting.keys().isdisjoint(used)] or list(waiting)
        layers.append(layer)
        for group in layer:
            del waiting[group]
    return layers


def diff(installed: Rules, wanted: Rules) -> list[Change]:
    stale = [match for match in installed.flows if match not in wanted.flows]
    open_ports = {match.get("in_port") for match in wanted.flows} if stale else set()
    new_groups = {group: new for group, new in wanted.groups.items() if installed.groups.get(group) != new}
    old_groups = {group: old for group, old in installed.groups.items() if group not in wanted.groups}
    stages: list[Sequence[Change]] = [
        # An old parent is shut out before the new one is let in, or a packet could come from both.
        [DeleteFlow(match) for match in stale if match.get("in_port") not in open_ports],
        [
            PutMeter(number, meter, number in installed.meters)
            for number, meter in wanted.meters.items()
            if installed.meters.get(number) != meter
        ],
        *(
            [PutGroup(group, wanted.groups[group], group in installed.groups) for group in layer]
            for layer in _layers(new_groups)
        ),
        [
            PutFlow(match, actions, match in installed.flows)
            for match, actions in wanted.flows.items()
            if installed.flows.get(match) != actions
        ],
        [DeleteFlow(match) for match in stale if match.get("in_port") in open_ports],
        *([DeleteGroup(group) for group in layer] for layer in reversed(_layers(old_groups))),
        [DeleteMeter(number) for number in installed.meters if number not in wanted.meters],
    ]
    steps: list[Change] = []
    for stage in filter(None, stages):
        steps += [Barrier(), *stage] if steps else stage
    return steps
