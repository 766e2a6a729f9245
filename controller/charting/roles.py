"""Which ports face hosts, and which probes are believed to have crossed a link.

A port faces hosts until a probe crosses it. Probes cannot be made up, but two hosts could pass real ones to
each other. A real link carries probes as soon as both its ports are up; so no link is believed at a port
where a host spoke while the other port was up already.
"""

from collections.abc import Mapping

from controller.forwarding.rules import (
    CONTROLLER,
    ETH_LLDP,
    FIRST_HOST_METER,
    PRIORITY_CONTROL,
    VLAN_PRESENT,
    Match,
    Output,
    PopTag,
    Rules,
    ToMeter,
    base_rules,
)
from controller.model.network import Endpoint
from controller.model.units import SECOND

LINK_MEMORY = 3 * SECOND
"""A port that no probe has crossed for this long, and whose link is down, may have a host on it now."""


class Roles:
    def __init__(self) -> None:
        self._up_since: dict[Endpoint, int] = {}
        self._host_spoke: dict[Endpoint, int] = {}
        self._linked_at: dict[Endpoint, int] = {}

    def port_up(self, end: Endpoint, now: int) -> None:
        self._up_since.setdefault(end, now)

    def port_down(self, end: Endpoint) -> None:
        for known in self._up_since, self._host_spoke, self._linked_at:
            known.pop(end, None)

    def host_spoke(self, end: Endpoint, now: int) -> None:
        self._host_spoke[end] = now

    def linked(self, end: Endpoint, now: int) -> None:
        self._linked_at[end] = now
        self._host_spoke.pop(end, None)

    def was_lately_linked(self, end: Endpoint, now: int) -> bool:
        return end in self._linked_at and now - self._linked_at[end] < LINK_MEMORY

    def host_in_the_way(self, near: Endpoint, far: Endpoint) -> Endpoint | None:
        """The port, if any, whose host rules out a link between these two."""
        for end, other in (near, far), (far, near):
            if end in self._host_spoke and self._host_spoke[end] > self._up_since[other] + SECOND // 2:
                return end
        return None


def port_rules(is_link: Mapping[int, bool]) -> Rules:
    """A switch's standing rules. Any port may turn out to be a link, so every port passes probes on."""
    links, hosts = ([port for port in is_link if is_link[port] == kind] for kind in (True, False))
    rules = base_rules(links, hosts)
    rules.meters.update(base_rules((), is_link).meters)  # Other rules may point to them for a moment yet.
    for port in hosts:
        probes = Match.of(PRIORITY_CONTROL + 1, in_port=port, vlan_vid=0, eth_type=ETH_LLDP)
        rules.flows[probes] = (ToMeter(FIRST_HOST_METER + port), Output(CONTROLLER))
    for port in links:
        tagged = VLAN_PRESENT, VLAN_PRESENT
        full_size = Match.of(PRIORITY_CONTROL + 1, in_port=port, vlan_vid=tagged, eth_type=ETH_LLDP)
        rules.flows[full_size] = (PopTag(), Output(CONTROLLER))
    return rules
