"""A network as a plain description, apart from anything that runs it."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from ipaddress import IPv4Address, IPv6Address
from itertools import count
from typing import Any

from qoscast.controller.model.errors import unknown_name_error
from qoscast.controller.model.groups import is_ipv6
from qoscast.controller.model.units import MBIT, MS

DEFAULT_BANDWIDTH = 100 * MBIT
DEFAULT_MTU, MIN_MTU, MAX_MTU = 1500, 576, 16_000
MAX_QUEUE_SIZE = 100_000
HEADROOM_PERCENT = 5
"""Of each link, kept free of reservations for control traffic."""
MAX_SWITCHES = 20_000
MAX_LINKS = 200_000

MAX_HOLD = 900 * MS
LAB_HOLD_STEP = MS // 4
"""Real links learn a hold from the VLAN id, which has 12 bits."""

SwitchPort = tuple[str, int]
"""A switch and one of its ports."""


@dataclass(frozen=True)
class DelayLevel:
    """The price of a promise that a packet takes no longer than `delay`."""

    delay: int
    cost: float


@dataclass(frozen=True)
class Metrics:
    """What a topology says of one direction of a link."""

    delay: int
    cost: float = 1
    bandwidth: int = DEFAULT_BANDWIDTH
    jitter: int = 0
    """A packet takes from `delay` to `delay + jitter`."""
    levels: tuple[DelayLevel, ...] = ()
    hold: bool = True
    loss: float = 0
    """The chance that a packet is lost, from 0 to below 1."""
    max_queue_size: int | None = None
    """How many packets of best effort may wait. With None, the lab chooses."""
    mtu: int = DEFAULT_MTU
    """The largest IP packet that the link carries, in bytes."""


@dataclass(frozen=True)
class Arc:
    """One direction of a link. Links may run in parallel, so only `switch_port` identifies it."""

    switch: str
    port: int
    peer: str
    peer_port: int
    delay: int
    """The longest that a packet takes, with the jitter and the allowance. Trees are planned on this."""
    cost: float
    bandwidth: int
    jitter: int = 0
    levels: tuple[DelayLevel, ...] = ()
    hold_step: int = 1
    """The link can hold a channel's packets back by multiples of this; with 0, not at all."""
    allowance: int = 0
    """The part of `delay` that is an estimate of switching time."""
    hold: int | None = None
    """Set on a copy that stands for this link at one delay level."""
    loss: float = 0
    max_queue_size: int | None = None
    mtu: int = DEFAULT_MTU

    def __hash__(self) -> int:
        return hash((self.switch, self.port))

    @property
    def uncertainty(self) -> int:
        """How much sooner than its level a packet may arrive."""
        return self.jitter + self.allowance

    @property
    def least_delay(self) -> int:
        """The delay that the topology gives."""
        return self.delay - self.uncertainty

    @cached_property
    def prices(self) -> list[tuple[int, float]]:
        """The cost of each hold from which it applies, shortest first."""
        if not self.levels:
            return [(0, self.cost)]
        least = self.delay - self.allowance
        holds = (-(-(level.delay - least) // self.hold_step) * self.hold_step for level in self.levels)
        return [(hold, level.cost) for hold, level in zip(holds, self.levels, strict=True)]

    def at_hold(self, hold: int) -> "Arc":
        cost = min((cost for least, cost in self.prices if least <= hold), default=self.cost)
        return replace(self, delay=self.delay + hold, cost=cost, levels=(), hold=hold)

    @cached_property
    def switch_port(self) -> SwitchPort:
        return self.switch, self.port

    @property
    def peer_switch_port(self) -> SwitchPort:
        return self.peer, self.peer_port

    @property
    def reservable(self) -> int:
        return self.bandwidth * (100 - HEADROOM_PERCENT) // 100


@dataclass(frozen=True)
class Link:
    """A cable between two switches. It has one arc for each direction, and they fail together."""

    forward: Arc
    back: Arc

    def __hash__(self) -> int:
        return hash(self.forward.switch_port)

    @property
    def arcs(self) -> tuple[Arc, Arc]:
        return self.forward, self.back

    @property
    def switches(self) -> tuple[str, str]:
        return self.forward.switch, self.back.switch

    @property
    def round_trip(self) -> int:
        return self.forward.delay + self.back.delay

    def __str__(self) -> str:
        return " - ".join(self.switches)


@dataclass(frozen=True)
class Host:
    """A machine on one port of a switch. Its addresses follow from its number, unless it has its own."""

    name: str
    switch: str
    port: int
    number: int
    own_address: str = ""
    """Outside the lab's numbering: on a user's network, or as seen in its packets."""
    own_mac: str = ""
    own_address6: str = ""

    @property
    def switch_port(self) -> SwitchPort:
        return self.switch, self.port

    @cached_property
    def address(self) -> str:
        return self.own_address or str(IPv4Address("10.0.0.0") + self.number)

    @cached_property
    def address6(self) -> str:
        """Host h12 is fd00::12. Empty for a user's host whose IPv6 address is not known."""
        if self.own_address6 or self.own_address:
            return self.own_address6
        return str(IPv6Address("fd00::") + int(str(self.number), 16))

    def address_for(self, group: str) -> str:
        return self.address6 if is_ipv6(group) else self.address

    @cached_property
    def mac(self) -> str:
        return self.own_mac or (0x02 << 40 | self.number).to_bytes(6).hex(":")


@dataclass(frozen=True)
class Network:
    """The switches, links and hosts of a topology, with ways to look them up."""

    switches: tuple[str, ...]
    links: tuple[Link, ...]
    hosts: tuple[Host, ...]
    attributes: dict[str, dict[str, Any]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    """What was assumed while loading it."""
    host_mtu: int = DEFAULT_MTU
    """The MTU that the hosts' interfaces start with."""

    @cached_property
    def arcs(self) -> dict[SwitchPort, Arc]:
        return {arc.switch_port: arc for link in self.links for arc in link.arcs}

    @cached_property
    def link_at(self) -> dict[SwitchPort, Link]:
        return {arc.switch_port: link for link in self.links for arc in link.arcs}

    @cached_property
    def host_at(self) -> dict[SwitchPort, Host]:
        return {host.switch_port: host for host in self.hosts}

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

    @cached_property
    def is_lossy(self) -> bool:
        return any(arc.loss for arc in self.arcs.values())

    @cached_property
    def largest_mtu(self) -> int:
        """The MTU of the switches' ports."""
        return max([self.host_mtu, *(arc.mtu for arc in self.arcs.values())])

    def host(self, name: str) -> Host:
        if name not in self.hosts_by_name:
            raise unknown_name_error("host", name, self.hosts_by_name)
        return self.hosts_by_name[name]

    def switch(self, name: str) -> str:
        if name not in self.links_of:
            raise unknown_name_error("switch", name, self.switches)
        return name

    def with_allowance(self, allowance: int, hold_step: int = 1) -> "Network":
        """The network to plan on: every hop takes `allowance` longer, for switching."""

        def planned(arc: Arc) -> Arc:
            step = hold_step if arc.hold_step else 0
            return replace(arc, delay=arc.delay + allowance, allowance=allowance, hold_step=step)

        return replace(self, links=tuple(Link(*map(planned, link.arcs)) for link in self.links))


def datapath_ids(network: Network) -> dict[str, int]:
    return {switch: number for number, switch in enumerate(network.switches, 1)}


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
        built.append(Link(_arc((a, port_a), (b, port_b), there), _arc((b, port_b), (a, port_a), back)))
    return Network(names, tuple(built), placed)


def _arc(near: SwitchPort, far: SwitchPort, m: Metrics) -> Arc:
    return Arc(
        *near,
        *far,
        m.delay + m.jitter,
        m.cost,
        m.bandwidth,
        m.jitter,
        m.levels,
        hold_step=int(m.hold),
        loss=m.loss,
        max_queue_size=m.max_queue_size,
        mtu=m.mtu,
    )


def _number_hosts(names: list[str]) -> dict[str, int]:
    """Host hN is number N; the others take the free numbers in order."""
    numbers = {name: int(name[1:]) for name in names if re.fullmatch(r"h[1-9][0-9]{0,6}", name)}
    taken = set(numbers.values())
    free = (number for number in count(1) if number not in taken)
    return {name: numbers.get(name) or next(free) for name in names}
