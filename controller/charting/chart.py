"""All that has been found out about a user's network, and the `Network` that follows from it.

A `Chart` is a value, so that it can be stored; a `Charter` draws it. Ports go by the controller's numbers.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace

from controller.charting.settings import GivenArc, GivenHost, GivenLink, Settings
from controller.forwarding.dialect import MAX_PORTS, PortNumbers
from controller.model.channel import Channel
from controller.model.network import DEFAULT_BANDWIDTH, Arc, Endpoint, Host, Link, Network

MAX_HOSTS, MAX_HOSTS_PER_PORT = 8192, 256


@dataclass(frozen=True)
class Port:
    real_number: int
    mac: str
    speed: int
    """As the switch reports it; 0 if it does not."""


@dataclass(frozen=True)
class Identity:
    datapath_id: int
    bridge: str


@dataclass(frozen=True)
class Wire:
    """One direction of a cable, which may lead back to the same switch."""

    peer: Endpoint
    delay: int
    """As measured."""


@dataclass(frozen=True)
class Sighting:
    end: Endpoint
    mac: str


@dataclass(frozen=True)
class Chart:
    switches: list[tuple[str, Identity]] = field(default_factory=list)
    """Detours' labels depend on their order."""
    ports: list[tuple[Endpoint, Port]] = field(default_factory=list)
    wires: list[tuple[Endpoint, Wire]] = field(default_factory=list)
    hosts: list[tuple[str, Sighting]] = field(default_factory=list)


class Charter:
    def __init__(self, settings: Settings, chart: Chart) -> None:
        self.settings = settings
        self.switches = dict(chart.switches)
        self.ports = {
            end: port for end, port in chart.ports if end[0] in self.switches and end[1] <= MAX_PORTS
        }
        wires = {end: wire for end, wire in chart.wires if end in self.ports}
        self.wires = {
            end: wire for end, wire in wires.items() if wire.peer in wires and wires[wire.peer].peer == end
        }
        self.hosts = {address: seen for address, seen in chart.hosts if seen.end in self.ports}
        real_numbers: defaultdict[str, dict[int, int]] = defaultdict(dict)
        for (switch, number), port in self.ports.items():
            real_numbers[switch][number] = port.real_number
        self.numbers = defaultdict(
            PortNumbers, {name: PortNumbers(own) for name, own in real_numbers.items()}
        )
        self._pinned = {host.place: host for host in settings.hosts.values() if host.place}
        self._given: defaultdict[frozenset[str], list[GivenLink]] = defaultdict(list)
        for link in settings.links:
            self._given[frozenset((link.a, link.b))].append(link)
        # The configuration may have changed since the chart was stored.
        for name, identity in list(self.switches.items()):
            if settings.switch_names.get(identity.datapath_id, name) != name:
                self.forget_switch(name)
        for end, wire in list(self.wires.items()):
            if self.objection(end, wire.peer):
                self.cut(end)

    def chart(self) -> Chart:
        return Chart(
            list(self.switches.items()),
            list(self.ports.items()),
            list(self.wires.items()),
            list(self.hosts.items()),
        )

    def describe(self, end: Endpoint) -> str:
        return f"{end[0]}:{self.numbers[end[0]].real(end[1])}"

    # Switches and ports

    def name_switch(self, identity: Identity, present: Collection[str]) -> str:
        """The configured name, or else its bridge's. It inherits the name of a switch that has gone."""
        name = self.settings.switch_names.get(identity.datapath_id)
        if name is None and identity.bridge not in self.settings.aliases.values():
            name = self.settings.aliases.get((identity.datapath_id, identity.bridge))
        name = name or next((known for known, own in self.switches.items() if own == identity), None)
        if name is None:
            name = identity.bridge or f"{identity.datapath_id:016x}"
            while name in present or name in self.settings.switch_names.values():
                name = f"{name}-{identity.datapath_id:x}"
        self.switches[name] = identity
        return name

    def forget_switch(self, switch: str) -> None:
        for end in [end for end in self.ports if end[0] == switch]:
            self.clear(end)
            del self.ports[end]
        del self.switches[switch]
        self.numbers.pop(switch, None)

    def see_port(self, switch: str, port: Port) -> Endpoint | None:
        """None if the switch has too many. A port with a new address is another device, of unknown use."""
        if (number := self.numbers[switch].admit(port.real_number)) is None:
            return None
        end = switch, number
        if self.ports.get(end, port).mac != port.mac:
            self.clear(end)
        # A port without carrier reports no speed.
        self.ports[end] = replace(port, speed=port.speed or self.ports.get(end, port).speed)
        return end

    def clear(self, end: Endpoint) -> None:
        self.cut(end)
        self.hosts = {address: seen for address, seen in self.hosts.items() if seen.end != end}

    # Links

    def objection(self, near: Endpoint, far: Endpoint) -> str:
        """Why the configuration allows no link between these ports."""
        for end in near, far:
            if host := self._pinned.get((end[0], self.ports[end].real_number)):
                return f"{self.describe(end)} is the port of host {host.name}"
        others = sum(
            end[0] == near[0] and wire.peer[0] == far[0] and end != near for end, wire in self.wires.items()
        )
        if not self.settings.other_links and others >= len(self._given[frozenset((near[0], far[0]))]):
            return "it is not in the configuration, and other_links is false"
        return ""

    def connect(self, near: Endpoint, far: Endpoint, there: int, back: int) -> None:
        self.clear(near)
        self.clear(far)
        self.wires[near], self.wires[far] = Wire(far, there), Wire(near, back)

    def cut(self, end: Endpoint) -> None:
        if wire := self.wires.pop(end, None):
            del self.wires[wire.peer]

    def given_arcs(self) -> dict[Endpoint, GivenArc]:
        """Parallel links take their entries by port, where one is named, and otherwise in order."""
        found: dict[Endpoint, GivenArc] = {}
        towards: defaultdict[tuple[str, str], list[Endpoint]] = defaultdict(list)
        for end in sorted(self.wires, key=lambda end: self.ports[end].real_number):
            towards[end[0], self.wires[end].peer[0]].append(end)
        for link in sorted(self.settings.links, key=lambda link: link.port is None):
            free = (end for end in towards[link.a, link.b] if end not in found)
            if match := next((end for end in free if link.port in (None, self.ports[end].real_number)), None):
                found[match], found[self.wires[match].peer] = link.there, link.back
        return found

    # Hosts

    def see_host(self, address: str, sighting: Sighting) -> bool:
        """Whether that is news."""
        given = self.settings.hosts.get(address)
        if self.hosts.get(address) == sighting:
            return False
        if given and given.place and given.place != (sighting.end[0], self.ports[sighting.end].real_number):
            return False
        if not given and address not in self.hosts:
            neighbours = Counter(seen.end for seen in self.hosts.values())[sighting.end]
            if len(self.hosts) >= MAX_HOSTS or neighbours >= MAX_HOSTS_PER_PORT:
                return False
        self.hosts[address] = sighting
        return True

    def located_hosts(self) -> tuple[Host, ...]:
        sightings = {}
        if self._pinned:
            ends = {(end[0], port.real_number): end for end, port in self.ports.items()}
            sightings = {h.address: Sighting(ends[at], "") for at, h in self._pinned.items() if at in ends}
        for address, seen in self.hosts.items():
            if sightings.get(address, seen).end == seen.end:
                sightings[address] = seen
        hosts = []
        for number, (address, seen) in enumerate(sightings.items(), 1):
            given = self.settings.hosts.get(address) or GivenHost(address, address)
            hosts.append(Host(given.name, *seen.end, number, address, seen.mac, given.address6))
        return tuple(hosts)

    # The network

    def network(self) -> Network:
        return Network(tuple(self.switches), tuple(self._links()), self.located_hosts())

    def _links(self) -> Iterator[Link]:
        given, order = self.given_arcs(), {name: index for index, name in enumerate(self.switches)}

        def arc(end: Endpoint) -> Arc:
            wire, own, allowance = self.wires[end], given.get(end, GivenArc()), self.settings.allowance
            delay = wire.delay if own.delay is None else own.delay
            reported = min(filter(None, (self.ports[each].speed for each in (end, wire.peer))), default=0)
            bandwidth = own.bandwidth or self.settings.bandwidth or reported or DEFAULT_BANDWIDTH
            # Only the lab's links can hold packets back.
            return Arc(*end, *wire.peer, delay + allowance, own.cost, bandwidth, own.jitter, (), 0, allowance)

        for end, wire in self.wires.items():
            if order[end[0]] < order[wire.peer[0]]:
                yield Link(arc(end), arc(wire.peer))


def placed(channels: Iterable[Channel], hosts: Iterable[Host]) -> dict[str, Channel]:
    """The channels that have a located source, each with those of its sources that are."""
    ends = {host.address: host.end for host in hosts}
    found = {}
    for channel in channels:
        sources = [
            replace(source, switch=end[0], port=end[1])
            for source in channel.sources
            if (end := ends.get(source.address))
        ]
        if sources:
            found[channel.name] = replace(channel, source=sources[0], other_sources=tuple(sources[1:]))
    return found
