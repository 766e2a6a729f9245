"""What each switch does with a channel's packets, and the tree that results."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from controller.model.channel import Channel
from controller.model.network import Arc, Endpoint, Link, Network

STAMPS = 8
"""The source's switch stamps packets with a counter modulo this, so a switch can change parent between
two packets."""


@dataclass(frozen=True)
class Forwarding:
    inputs: frozenset[tuple[int, int | None]]
    """Ports that packets are accepted from, each for one stamp or, with None, for all."""
    branches: frozenset[int]
    members: frozenset[int]
    stamp: int | None = None
    """Set at the source's switch only."""

    def accepts(self, port: int, stamp: int | None) -> bool:
        return (port, None) in self.inputs or (port, stamp) in self.inputs


@dataclass(frozen=True)
class Tree:
    root: str
    arc_into: dict[str, Arc]
    """For every switch but the root; parents come before their children."""
    members: frozenset[Endpoint]

    @property
    def cost(self) -> float:
        return sum(arc.cost for arc in self.arc_into.values())

    def path_to(self, switch: str) -> list[Arc]:
        path = []
        while switch != self.root:
            path.append(self.arc_into[switch])
            switch = path[-1].switch
        return path[::-1]

    def delay_to(self, switch: str) -> int:
        return sum(arc.delay for arc in self.path_to(switch))

    def members_below(self) -> Counter[str]:
        """How many members each switch carries, its own included."""
        load = Counter(switch for switch, _ in self.members)
        for switch, arc in reversed(self.arc_into.items()):
            load[arc.switch] += load[switch]
        return load


def trace(
    network: Network, channel: Channel, installed: Mapping[str, Forwarding], down: Collection[Link] = ()
) -> Tree:
    """Follow a packet from the source through what is installed."""
    root = channel.source.switch
    arc_into: dict[str, Arc] = {}
    if root not in installed or not installed[root].accepts(channel.source.port, None):
        return Tree(root, arc_into, frozenset())
    stamp = installed[root].stamp
    reached = [root]
    for switch in reached:
        for port in sorted(installed[switch].branches):
            arc = network.arcs.get((switch, port))
            if arc is None or arc.peer == root or arc.peer in arc_into or network.link_at[arc.end] in down:
                continue
            if arc.peer in installed and installed[arc.peer].accepts(arc.peer_port, stamp):
                arc_into[arc.peer] = arc
                reached.append(arc.peer)
    members = frozenset((switch, port) for switch in reached for port in installed[switch].members)
    return Tree(root, arc_into, members)
