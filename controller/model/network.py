"""A network as a plain description, apart from anything that runs it."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from ipaddress import IPv4Address
from itertools import count
from typing import Any

from controller.model.errors import unknown
from controller.model.units import MBIT

DEFAULT_BANDWIDTH = 100 * MBIT
HEADROOM_PERCENT = 5
"""Of each link, kept free of reservations for control traffic."""
MAX_SWITCHES = 20_000
MAX_LINKS = 200_000

Endpoint = tuple[str, int]
"""A switch and one of its ports."""


@dataclass(frozen=True)
class Metrics:
    delay: int
    cost: float = 1
    bandwidth: int = DEFAULT_BANDWIDTH


@dataclass(frozen=True)
class Arc:
    """One direction of a link. Links may run in parallel, so only `end` identifies it."""

    switch: str
    port: int
    peer: str
    peer_port: int
    delay: int
    cost: float
    bandwidth: int

    @property
    def end(self) -> Endpoint:
        return self.switch, self.port

    @property
    def far_end(self) -> Endpoint:
        return self.peer, self.peer_port

    @property
    def reservable(self) -> int:
        return self.bandwidth * (100 - HEADROOM_PERCENT) // 100


@dataclass(frozen=True)
class Link:
    forward: Arc
    back: Arc

    @property
    def arcs(self) -> tuple[Arc, Arc]:
        return self.forward, self.back

    @property
    def switches(self) -> tuple[str, str]:
        return self.forward.switch, self.back.switch

    def __str__(self) -> str:
        return " - ".join(self.switches)


@dataclass(frozen=True)
class Host:
    name: str
    switch: str
    port: int
    number: int

    @property
    def end(self) -> Endpoint:
        return self.switch, self.port

    @property
    def address(self) -> str:
        return str(IPv4Address("10.0.0.0") + self.number)

    @property
    def mac(self) -> str:
        return (0x02 << 40 | self.number).to_bytes(6).hex(":")


@dataclass(frozen=True)
class Network:
    switches: tuple[str, ...]
    links: tuple[Link, ...]
    hosts: tuple[Host, ...]
    attributes: dict[str, dict[str, Any]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    """What was assumed while loading it."""

    @cached_property
    def arcs(self) -> dict[Endpoint, Arc]:
        return {arc.end: arc for link in self.links for arc in link.arcs}

    @cached_property
    def link_at(self) -> dict[Endpoint, Link]:
        return {arc.end: link for link in self.links for arc in link.arcs}

    @cached_property
    def host_at(self) -> dict[Endpoint, Host]:
        return {host.end: host for host in self.hosts}

    @cached_property
    def hosts_by_name(self) -> dict[str, Host]:
        return {host.name: host for host in self.hosts}

    @cached_property
    def links_of(self) -> dict[str, list[Link]]:
        found: dict[str, list[Link]] = {switch: [] for switch in self.switches}
        for link in self.links:
            for switch in link.switches:
                found[switch].append(link)
        return found

    def host(self, name: str) -> Host:
        if name not in self.hosts_by_name:
            raise unknown("host", name, self.hosts_by_name)
        return self.hosts_by_name[name]

    def switch(self, name: str) -> str:
        if name not in self.links_of:
            raise unknown("switch", name, self.switches)
        return name

    def with_allowance(self, allowance: int) -> "Network":
        """The network to plan on: every hop takes `allowance` longer, for switching."""
        links = (Link(*(replace(arc, delay=arc.delay + allowance) for arc in k.arcs)) for k in self.links)
        return replace(self, links=tuple(links))


def natural_key(name: str) -> tuple[list[str | int], str]:
    """Sorts s2 before s10."""
    parts = re.split(r"([0-9]+)", name)
    return [int(part) if index % 2 else part.casefold() for index, part in enumerate(parts)], name


def build_network(
    switches: Iterable[str],
    links: Iterable[tuple[str, str, Metrics, Metrics]],
    hosts: Mapping[str, str] | None = None,
) -> Network:
    """Number the ports, hosts first. Each link is (a, b, a -> b, b -> a)."""
    names = tuple(sorted(switches, key=natural_key))
    if hosts is None:
        hosts = {f"h{number}": switch for number, switch in enumerate(names, 1)}
    used: Counter[str] = Counter()

    def next_port(switch: str) -> int:
        used[switch] += 1
        return used[switch]

    numbers = _number_hosts(list(hosts))
    placed = tuple(Host(name, switch, next_port(switch), numbers[name]) for name, switch in hosts.items())
    built = []
    for a, b, there, back in links:
        port_a, port_b = next_port(a), next_port(b)
        built.append(
            Link(
                Arc(a, port_a, b, port_b, there.delay, there.cost, there.bandwidth),
                Arc(b, port_b, a, port_a, back.delay, back.cost, back.bandwidth),
            )
        )
    return Network(names, tuple(built), placed)


def _number_hosts(names: list[str]) -> dict[str, int]:
    """Host hN is number N; the others take the free numbers in order."""
    numbers = {name: int(name[1:]) for name in names if re.fullmatch(r"h[1-9][0-9]{0,6}", name)}
    taken = set(numbers.values())
    free = (number for number in count(1) if number not in taken)
    return {name: numbers.get(name) or next(free) for name in names}
