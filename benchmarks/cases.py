"""The seeded networks and channels that the rows measure."""

import random
from dataclasses import dataclass, replace
from functools import cache
from ipaddress import IPv4Address
from typing import Any

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import Host, Network
from qoscast.controller.model.units import MS
from qoscast.controller.planners.paths import ShortestPaths
from qoscast.mininet_topos.topologies import load_topology

SEED = 1


@dataclass(frozen=True)
class Case:
    """A network with one channel and its members."""

    network: Network
    channel: Channel
    members: tuple[Host, ...]
    interval: int = MS
    """The time between the packets that time a join or an outage."""

    def changed(self, **keys: Any) -> "Case":
        return replace(self, channel=replace(self.channel, **keys))


def waxman_name(switches: int, seed: int = SEED) -> str:
    return f"waxman:nodes={switches},degree=4,seed={seed}"


@cache
def waxman(switches: int, seed: int = SEED) -> Network:
    return load_topology(waxman_name(switches, seed))


def draw_cases(network: Network, channels: int, members: int, rate: int, seed: int = SEED) -> list[Case]:
    """Random hosts, and a scenario's defaults: `auto`, with `protect` and `optimize`.

    As in the demo, the bound leaves room for cheap trees and detours: 20 ms more than twice the least delay
    to the farthest switch.
    """
    draw, cases = random.Random(seed), []
    for number in range(channels):
        source, *hosts = draw.sample(network.hosts, members + 1)
        bound = 2 * max(ShortestPaths(network.arcs.values(), source.switch).delays.values()) + 20 * MS
        group = str(IPv4Address("239.1.1.1") + number)
        channel = Channel(f"c{number}", group, source, bound, rate, protect=True, optimize=True)
        cases.append(Case(network, channel, tuple(hosts)))
    return cases


def draw_case(switches: int, members: int, rate: int = 0, seed: int = SEED) -> Case:
    return draw_cases(waxman(switches, seed), 1, members, rate, seed)[0]
