"""All that has been discovered about a user's network, and the `Network` that follows from it.

Ports are known by the controller's numbers, which may differ from the switches' own.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace

from qoscast.controller.config.standalone import ArcConfig, HostConfig, LinkConfig, StandaloneConfig
from qoscast.controller.forwarding.capabilities import MAX_PORTS, PortNumbers
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import DEFAULT_BANDWIDTH, Arc, Host, Link, Network, SwitchPort

MAX_HOSTS, MAX_HOSTS_PER_PORT = 8192, 256


@dataclass(frozen=True)
class Port:
    """A port as its switch describes it."""

    real_number: int
    mac: str
    speed: int
    """The speed that the switch reports, in bit/s, or 0 if it reports none."""


@dataclass(frozen=True)
class SwitchId:
    """What identifies a switch when it connects: its datapath id and the name of its bridge."""

    datapath_id: int
    bridge: str


@dataclass(frozen=True)
class DiscoveredLink:
    """One direction of a cable, which may lead back to the same switch."""

    peer: SwitchPort
    delay: int
    """The delay that probes have measured."""


@dataclass(frozen=True)
class HostLocation:
    """The port at which a host was seen, and its MAC address."""

    end: SwitchPort
    """The host's switch port. The field's name is a key of the state file."""
    mac: str


@dataclass(frozen=True)
class TopologySnapshot:
    """The content of a `TopologyDb` as a value that can be stored in the state file."""

    switches: list[tuple[str, SwitchId]] = field(default_factory=list)
    """The order matters, because detours' labels depend on it."""
    ports: list[tuple[SwitchPort, Port]] = field(default_factory=list)
    wires: list[tuple[SwitchPort, DiscoveredLink]] = field(default_factory=list)
    hosts: list[tuple[str, HostLocation]] = field(default_factory=list)


class TopologyDb:
    """Holds the discovered switches, ports, links and hosts, and merges them with the configuration."""

    def __init__(self, settings: StandaloneConfig, snapshot: TopologySnapshot) -> None:
        self.settings = settings
        self.switches = dict(snapshot.switches)
        self.ports = {
            switch_port: port
            for switch_port, port in snapshot.ports
            if switch_port[0] in self.switches and switch_port[1] <= MAX_PORTS
        }
        cables = {switch_port: cable for switch_port, cable in snapshot.wires if switch_port in self.ports}
        self.links = {
            switch_port: cable
            for switch_port, cable in cables.items()
            if cable.peer in cables and cables[cable.peer].peer == switch_port
        }
        self.hosts = {address: seen for address, seen in snapshot.hosts if seen.end in self.ports}
        real_numbers: defaultdict[str, dict[int, int]] = defaultdict(dict)
        for (switch, number), port in self.ports.items():
            real_numbers[switch][number] = port.real_number
        self.numbers = defaultdict(
            PortNumbers, {name: PortNumbers(own) for name, own in real_numbers.items()}
        )
        self._pinned = {host.place: host for host in settings.hosts.values() if host.place}
        self._configured: defaultdict[frozenset[str], list[LinkConfig]] = defaultdict(list)
        for link in settings.links:
            self._configured[frozenset((link.a, link.b))].append(link)
        # The configuration may have changed since the topology was stored.
        for name, switch_id in list(self.switches.items()):
            if settings.switch_names.get(switch_id.datapath_id, name) != name:
                self.forget_switch(name)
        for switch_port, cable in list(self.links.items()):
            if self.objection(switch_port, cable.peer):
                self.cut(switch_port)

    def snapshot(self) -> TopologySnapshot:
        return TopologySnapshot(
            list(self.switches.items()),
            list(self.ports.items()),
            list(self.links.items()),
            list(self.hosts.items()),
        )

    def describe(self, switch_port: SwitchPort) -> str:
        return f"{switch_port[0]}:{self.numbers[switch_port[0]].real(switch_port[1])}"

    # Switches and ports

    def name_switch(self, switch_id: SwitchId, present: Collection[str]) -> str:
        """Names a switch as configured, or else after its bridge. An absent switch's name may be reused."""
        name = self.settings.switch_names.get(switch_id.datapath_id)
        if name is None and switch_id.bridge not in self.settings.aliases.values():
            name = self.settings.aliases.get((switch_id.datapath_id, switch_id.bridge))
        name = name or next((known for known, own in self.switches.items() if own == switch_id), None)
        if name is None:
            name = switch_id.bridge or f"{switch_id.datapath_id:016x}"
            while name in present or name in self.settings.switch_names.values():
                name = f"{name}-{switch_id.datapath_id:x}"
        self.switches[name] = switch_id
        return name

    def forget_switch(self, switch: str) -> None:
        for switch_port in [switch_port for switch_port in self.ports if switch_port[0] == switch]:
            self.clear(switch_port)
            del self.ports[switch_port]
        del self.switches[switch]
        self.numbers.pop(switch, None)

    def see_port(self, switch: str, port: Port) -> SwitchPort | None:
        """Records a port. Returns None if the switch has too many.

        A port with a new MAC address is another device, so its link and its hosts are forgotten.
        """
        if (number := self.numbers[switch].admit(port.real_number)) is None:
            return None
        switch_port = switch, number
        if self.ports.get(switch_port, port).mac != port.mac:
            self.clear(switch_port)
        # A port without carrier reports no speed.
        self.ports[switch_port] = replace(port, speed=port.speed or self.ports.get(switch_port, port).speed)
        return switch_port

    def clear(self, switch_port: SwitchPort) -> None:
        self.cut(switch_port)
        self.hosts = {address: seen for address, seen in self.hosts.items() if seen.end != switch_port}

    # Links

    def objection(self, near: SwitchPort, far: SwitchPort) -> str:
        """Returns why the configuration allows no link between these ports, or "" if it allows one."""
        for switch_port in near, far:
            if host := self._pinned.get((switch_port[0], self.ports[switch_port].real_number)):
                return f"{self.describe(switch_port)} is the port of host {host.name}"
        others = sum(
            switch_port[0] == near[0] and cable.peer[0] == far[0] and switch_port != near
            for switch_port, cable in self.links.items()
        )
        if not self.settings.other_links and others >= len(self._configured[frozenset((near[0], far[0]))]):
            return "it is not in the configuration, and other_links is false"
        return ""

    def connect(self, near: SwitchPort, far: SwitchPort, there: int, back: int) -> None:
        self.clear(near)
        self.clear(far)
        self.links[near], self.links[far] = DiscoveredLink(far, there), DiscoveredLink(near, back)

    def cut(self, switch_port: SwitchPort) -> None:
        if cable := self.links.pop(switch_port, None):
            del self.links[cable.peer]

    def configured_arcs(self) -> dict[SwitchPort, ArcConfig]:
        """Matches configured links to discovered ones. Parallel links go by port, or else in order."""
        found: dict[SwitchPort, ArcConfig] = {}
        towards: defaultdict[tuple[str, str], list[SwitchPort]] = defaultdict(list)
        for switch_port in sorted(self.links, key=lambda switch_port: self.ports[switch_port].real_number):
            towards[switch_port[0], self.links[switch_port].peer[0]].append(switch_port)
        for link in sorted(self.settings.links, key=lambda link: link.port is None):
            free = (switch_port for switch_port in towards[link.a, link.b] if switch_port not in found)
            if match := next(
                (
                    switch_port
                    for switch_port in free
                    if link.port in (None, self.ports[switch_port].real_number)
                ),
                None,
            ):
                found[match], found[self.links[match].peer] = link.there, link.back
        return found

    # Hosts

    def see_host(self, address: str, location: HostLocation) -> bool:
        """Records where a host is, and returns whether that has changed anything."""
        given = self.settings.hosts.get(address)
        if self.hosts.get(address) == location:
            return False
        if given and given.place and given.place != (location.end[0], self.ports[location.end].real_number):
            return False
        if not given and address not in self.hosts:
            neighbours = Counter(seen.end for seen in self.hosts.values())[location.end]
            if len(self.hosts) >= MAX_HOSTS or neighbours >= MAX_HOSTS_PER_PORT:
                return False
        self.hosts[address] = location
        return True

    def located_hosts(self) -> tuple[Host, ...]:
        locations = {}
        if self._pinned:
            switch_ports = {
                (switch_port[0], port.real_number): switch_port for switch_port, port in self.ports.items()
            }
            locations = {
                h.address: HostLocation(switch_ports[at], "")
                for at, h in self._pinned.items()
                if at in switch_ports
            }
        for address, seen in self.hosts.items():
            if locations.get(address, seen).end == seen.end:
                locations[address] = seen
        hosts = []
        for number, (address, seen) in enumerate(locations.items(), 1):
            given = self.settings.hosts.get(address) or HostConfig(address, address)
            hosts.append(Host(given.name, *seen.end, number, address, seen.mac, given.address6))
        return tuple(hosts)

    # The network

    def network(self) -> Network:
        return Network(tuple(self.switches), tuple(self._links()), self.located_hosts())

    def _links(self) -> Iterator[Link]:
        given, order = self.configured_arcs(), {name: index for index, name in enumerate(self.switches)}

        def arc(switch_port: SwitchPort) -> Arc:
            cable, own, allowance = (
                self.links[switch_port],
                given.get(switch_port, ArcConfig()),
                self.settings.allowance,
            )
            delay = cable.delay if own.delay is None else own.delay
            reported = min(
                filter(None, (self.ports[each].speed for each in (switch_port, cable.peer))), default=0
            )
            bandwidth = own.bandwidth or self.settings.bandwidth or reported or DEFAULT_BANDWIDTH
            # Only the lab's links can hold packets back.
            return Arc(
                *switch_port,
                *cable.peer,
                delay + own.jitter + allowance,
                own.cost,
                bandwidth,
                own.jitter,
                (),
                0,
                allowance,
                loss=own.loss,
                mtu=own.mtu,
            )

        for switch_port, cable in self.links.items():
            if order[switch_port[0]] < order[cable.peer[0]]:
                yield Link(arc(switch_port), arc(cable.peer))


def locate_sources(channels: Iterable[Channel], hosts: Iterable[Host]) -> dict[str, Channel]:
    """Returns the channels that have a located source, each with only its located sources."""
    switch_ports = {host.address: host.switch_port for host in hosts}
    found = {}
    for channel in channels:
        sources = [
            replace(source, switch=switch_port[0], port=switch_port[1])
            for source in channel.sources
            if (switch_port := switch_ports.get(source.address))
        ]
        if sources:
            found[channel.name] = replace(channel, source=sources[0], other_sources=tuple(sources[1:]))
    return found
