"""Fits rules to a switch that is not the lab's: one with large port numbers, or with few meters or none."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from qoscast.controller.forwarding.rules import (
    ETH_RESERVED,
    Actions,
    Match,
    Output,
    PushTag,
    Rules,
    ToMeter,
    WatchPort,
)

MAX_PORTS = 2047
"""Group ids have 11 bits for a port."""
LAST_REAL_PORT = 0xFFFFFF00
UNKNOWN_PORT_BASE = 2**32


class PortNumbers:
    """The controller's number for each port of one switch: the switch's own, where that fits and is free."""

    def __init__(self, real_numbers: Mapping[int, int] | None = None) -> None:
        self._real = dict(real_numbers or {})
        self._inner = {real: inner for inner, real in self._real.items()}

    def admit(self, real: int) -> int | None:
        """None when all the numbers are taken."""
        if real not in self._inner:
            wishes = [real] if 0 < real <= MAX_PORTS else []
            inner = next((n for n in (*wishes, *range(MAX_PORTS, 0, -1)) if n not in self._real), None)
            if inner is None:
                return None
            self._inner[real], self._real[inner] = inner, real
        return self._inner[real]

    def inner(self, real: int) -> int:
        """A port that was never admitted, as in another controller's rule, gets a number far out."""
        return real if real > LAST_REAL_PORT else self._inner.get(real, real + UNKNOWN_PORT_BASE)

    def real(self, inner: int) -> int:
        return self._real.get(inner, inner % UNKNOWN_PORT_BASE)


def renumbered(rules: Rules, number: Callable[[int], int]) -> Rules:
    def of_match(match: Match) -> Match:
        fields = ((k, number(v) if k == "in_port" and isinstance(v, int) else v) for k, v in match.fields)
        return Match(match.priority, tuple(fields))

    def of_actions(actions: Actions) -> Actions:
        return tuple(
            replace(a, port=number(a.port)) if isinstance(a, Output | WatchPort) else a for a in actions
        )

    return Rules(
        {of_match(match): of_actions(actions) for match, actions in rules.flows.items()},
        {group: tuple(map(of_actions, buckets)) for group, buckets in rules.groups.items()},
        rules.meters,
    )


def simplified(rules: Rules, last_meter: int) -> Rules:
    """Without the meters that the switch lacks, and with 802.1Q tags alone.

    Only the lab's links tell the two kinds of tag apart, and Linux lets just that kind exceed the MTU.
    """

    def of_actions(actions: Actions) -> Actions:
        kept = (each for each in actions if not (isinstance(each, ToMeter) and each.meter > last_meter))
        return tuple(PushTag(each.vlan, ETH_RESERVED) if isinstance(each, PushTag) else each for each in kept)

    return Rules(
        {match: of_actions(actions) for match, actions in rules.flows.items()},
        rules.groups,
        {number: meter for number, meter in rules.meters.items() if number <= last_meter},
    )


@dataclass(frozen=True)
class SwitchFeatures:
    """Which optional parts of OpenFlow a switch has."""

    copies: bool
    """It has ALL groups."""
    fails_over: bool
    """It has fast-failover groups, and one group can point to another."""
    last_meter: int
    """The highest of our meter numbers that it can take; 0 for none."""
