"""Unicast along least-delay paths, set up on first use. It is never flooded over a link."""

from collections import OrderedDict
from collections.abc import Iterable

from qoscast.controller.agent.routing_tables import RoutingTables
from qoscast.controller.forwarding.rules import (
    NO_RULES,
    PRIORITY_TAGGED,
    PRIORITY_UNICAST,
    UNTAGGED,
    Match,
    Output,
    PopTag,
    Rules,
)
from qoscast.controller.model.network import Host, SwitchPort
from qoscast.controller.model.units import SECOND

MAX_ADDRESSES = 16_384
ECHO_TIME = 2 * SECOND

Update = tuple[str, str, Rules]
"""A switch, a MAC address, and the switch's rules for that address."""


class LoopDetector:
    """Remembers recent frames. One that comes back by another port has crossed an unknown link."""

    def __init__(self) -> None:
        self._origins: OrderedDict[bytes, tuple[SwitchPort, int]] = OrderedDict()

    def origin(self, frame: bytes, switch_port: SwitchPort, now: int) -> SwitchPort | None:
        """Where it came from before, if it did."""
        while self._origins and now - next(iter(self._origins.values()))[1] > ECHO_TIME:
            self._origins.popitem(last=False)
        earlier = self._origins[frame][0] if frame in self._origins else None
        if earlier in (None, switch_port):
            self._origins[frame] = switch_port, now
            self._origins.move_to_end(frame)
        return earlier


class Unicast:
    """Knows where each host is, and which switches have a rule for it. It gives the rules to change."""

    def __init__(self, hosts: Iterable[Host], tables: RoutingTables) -> None:
        self.locations: dict[str, SwitchPort] = {}
        """By MAC address and by IP address."""
        self._tables = tables
        self._ports: dict[str, dict[str, int | None]] = {}
        """MAC address -> switch -> the port installed there, or None where its packets are dropped."""
        self._tagged: dict[str, set[str]] = {}
        """MAC address -> the switches where hosts have sent it frames with a priority tag."""
        for host in hosts:
            self.locations[host.mac] = self.locations[host.address] = host.switch_port

    def learn(self, address: str, switch_port: SwitchPort) -> list[Update]:
        known = self.locations.get(address)
        if known == switch_port or (known is None and len(self.locations) >= MAX_ADDRESSES):
            return []
        self.locations[address] = switch_port
        return self._refresh(address, list(self._ports.get(address, ())))

    def reaches(self, near: SwitchPort, far: SwitchPort) -> bool:
        return self._tables.least_delay(far[0], near[0]) is not None

    def port(self, switch: str, mac: str) -> int | None:
        if mac not in self.locations:
            return None
        home, port = self.locations[mac]
        if home == switch:
            return port
        arc = self._tables.next_hop(switch, home)
        return arc.port if arc else None

    def route(self, switch: str, mac: str, priority_tagged: bool = False) -> list[Update]:
        """The rules for a path from here, the far end first. With no path, a rule that drops."""
        if mac not in self._ports and len(self._ports) >= MAX_ADDRESSES:
            return []
        if priority_tagged and switch not in self._tagged.setdefault(mac, set()):
            self._tagged[mac].add(switch)
            self._ports.get(mac, {}).pop(switch, None)
        path = [switch]
        while mac in self.locations and (arc := self._tables.next_hop(path[-1], self.locations[mac][0])):
            path.append(arc.peer)
        return self._refresh(mac, path[::-1])

    def reroute(self) -> list[Update]:
        return [update for mac, ports in self._ports.items() for update in self._refresh(mac, list(ports))]

    def forget_host(self, host: Host) -> list[Update]:
        """Unless it has been seen elsewhere since."""
        for address in host.mac, host.address:
            if self.locations.get(address) == host.switch_port:
                del self.locations[address]
        if host.mac in self.locations:
            return []
        self._tagged.pop(host.mac, None)
        return [(switch, host.mac, NO_RULES) for switch in self._ports.pop(host.mac, ())]

    def forget_switch(self, switch: str) -> list[str]:
        """Gives the addresses that it had rules for."""
        known = [mac for mac, ports in self._ports.items() if switch in ports]
        for mac in known:
            del self._ports[mac][switch]
        return known

    def _refresh(self, mac: str, switches: list[str]) -> list[Update]:
        updates = []
        for switch in switches:
            ports, port = self._ports.setdefault(mac, {}), self.port(switch, mac)
            if switch not in ports or ports[switch] != port:
                ports[switch] = port
                updates.append((switch, mac, self._rules(switch, mac, port)))
        return updates

    def _rules(self, switch: str, mac: str, port: int | None) -> Rules:
        actions = () if port is None else (Output(port),)
        rules = Rules({Match.of(PRIORITY_UNICAST, vlan_vid=UNTAGGED, eth_dst=mac): actions})
        if switch in self._tagged.get(mac, ()):
            # Links serve tagged frames first, so the host's tag must not get there.
            tagged = Match.of(PRIORITY_UNICAST, vlan_vid=PRIORITY_TAGGED, eth_dst=mac)
            rules.flows[tagged] = (PopTag(), *actions)
        return rules
