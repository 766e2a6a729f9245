"""The steps from one set of rules to another, in an order that disturbs no other branch."""

from dataclasses import dataclass

from controller.forwarding.rules import Actions, Match, Meter, Rules


@dataclass(frozen=True, slots=True)
class PutFlow:
    match: Match
    actions: Actions


@dataclass(frozen=True, slots=True)
class DeleteFlow:
    match: Match


@dataclass(frozen=True, slots=True)
class PutGroup:
    group: int
    buckets: tuple[Actions, ...]
    exists: bool
    """An existing group is modified in place: deleting it would delete its flows and cut every branch."""


@dataclass(frozen=True, slots=True)
class DeleteGroup:
    group: int


@dataclass(frozen=True, slots=True)
class PutMeter:
    number: int
    meter: Meter
    exists: bool


@dataclass(frozen=True, slots=True)
class DeleteMeter:
    number: int


@dataclass(frozen=True, slots=True)
class Barrier:
    pass


Change = PutFlow | DeleteFlow | PutGroup | DeleteGroup | PutMeter | DeleteMeter | Barrier


def changes(installed: Rules, wanted: Rules) -> list[Change]:
    stale = [match for match in installed.flows if match not in wanted.flows]
    open_ports = {match.get("in_port") for match in wanted.flows} if stale else set()
    stages: list[list[Change]] = [
        # An old parent is shut out before the new one is let in, or a packet could come from both.
        [DeleteFlow(match) for match in stale if match.get("in_port") not in open_ports],
        [
            PutMeter(number, meter, number in installed.meters)
            for number, meter in wanted.meters.items()
            if installed.meters.get(number) != meter
        ],
        [
            PutGroup(group, buckets, group in installed.groups)
            for group, buckets in wanted.groups.items()
            if installed.groups.get(group) != buckets
        ],
        [
            PutFlow(match, actions)
            for match, actions in wanted.flows.items()
            if installed.flows.get(match) != actions
        ],
        [DeleteFlow(match) for match in stale if match.get("in_port") in open_ports],
        # A group has a lower number than those that it points to.
        [DeleteGroup(group) for group in sorted(installed.groups) if group not in wanted.groups],
        [DeleteMeter(number) for number in installed.meters if number not in wanted.meters],
    ]
    steps: list[Change] = []
    for stage in filter(None, stages):
        steps += [Barrier(), *stage] if steps else stage
    return steps
