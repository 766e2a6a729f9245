"""Decides which ports face hosts, and which probes are believed to have crossed a link.

A port faces hosts until a probe crosses it. Probes cannot be forged, but two hosts could pass real ones to
each other. A real link carries probes as soon as both its ports are up. So no link is believed at a port
where a host sent a packet while the other port was up already.

Flooding into a link that is taken for two host ports would make a loop. So a host port becomes an edge port,
which floods, only after several probes in a row have led nowhere.
"""

from collections.abc import Mapping

from qoscast.controller.forwarding.rules import (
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
from qoscast.controller.model.network import SwitchPort
from qoscast.controller.model.units import SECOND

LINK_MEMORY = 3 * SECOND
"""A port that no probe has crossed for this long, and whose link is down, may have a host on it now."""
EDGE_PROBES, EDGE_TIME = 8, SECOND // 2
"""An edge port needs both, since time also passes while the controller is too busy to probe."""


class PortClassifier:
    """Remembers when each port came up, when a host last sent on it, and when a probe crossed it."""

    def __init__(self) -> None:
        self._up_since: dict[SwitchPort, int] = {}
        self._host_spoke: dict[SwitchPort, int] = {}
        self._linked_at: dict[SwitchPort, int] = {}
        self._lost_probes: dict[SwitchPort, tuple[int, int]] = {}
        """Holds how many probes each port has sent since one last crossed it, and when the first left."""
        self._crossed: set[SwitchPort] = set()

    def port_up(self, switch_port: SwitchPort, now: int) -> None:
        self._up_since.setdefault(switch_port, now)

    def port_down(self, switch_port: SwitchPort) -> None:
        for known in self._up_since, self._host_spoke, self._linked_at:
            known.pop(switch_port, None)
        self._lost_probes.pop(switch_port, None)
        self._crossed.discard(switch_port)

    def probe_sent(self, switch_port: SwitchPort, now: int) -> None:
        count, since = self._lost_probes.get(switch_port, (0, now))
        self._lost_probes[switch_port] = count + 1, since

    def probe_crossed(self, switch_port: SwitchPort) -> None:
        """Call it even if the probe is not believed to have crossed a link, since frames would cross too."""
        self._lost_probes.pop(switch_port, None)
        self._crossed.add(switch_port)

    def is_untested(self, switch_port: SwitchPort) -> bool:
        """Whether the port has sent too few probes to become an edge port, and none has crossed it."""
        count, _ = self._lost_probes.get(switch_port, (0, 0))
        return count < EDGE_PROBES and switch_port not in self._crossed

    def leads_nowhere(self, switch_port: SwitchPort, now: int) -> bool:
        count, since = self._lost_probes.get(switch_port, (0, now))
        return count >= EDGE_PROBES and now - since >= EDGE_TIME

    def host_spoke(self, switch_port: SwitchPort, now: int) -> None:
        self._host_spoke[switch_port] = now

    def linked(self, switch_port: SwitchPort, now: int) -> None:
        self._linked_at[switch_port] = now
        self._host_spoke.pop(switch_port, None)

    def was_lately_linked(self, switch_port: SwitchPort, now: int) -> bool:
        return switch_port in self._linked_at and now - self._linked_at[switch_port] < LINK_MEMORY

    def host_in_the_way(self, near: SwitchPort, far: SwitchPort) -> SwitchPort | None:
        """Returns the port, if any, whose host rules out a link between these two."""
        for switch_port, other in (near, far), (far, near):
            if (
                switch_port in self._host_spoke
                and self._host_spoke[switch_port] > self._up_since[other] + SECOND // 2
            ):
                return switch_port
        return None


def port_rules(is_link: Mapping[int, bool]) -> Rules:
    """Builds a switch's base rules. Any port may turn out to be a link, so every port passes probes on."""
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
