"""The least-delay tree: the baseline that ignores cost."""

from collections.abc import Iterable

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import Arc, Network, SwitchPort
from qoscast.controller.model.tree import Tree
from qoscast.controller.planners.paths import ShortestPaths
from qoscast.controller.planners.problem import refusals


def least_delay_tree(
    network: Network, channel: Channel, members: Iterable[SwitchPort]
) -> tuple[Tree, dict[SwitchPort, str]]:
    """Returns the tree, and the reason for each member that is not on it."""
    root, members = channel.source.switch, list(members)
    paths = ShortestPaths(network.arcs.values(), root, allows=lambda arc: arc.reservable >= channel.rate)
    arc_into: dict[str, Arc] = {}
    served = set()
    for member in members:
        if (delay := paths.delay(member[0])) is not None and delay <= channel.delay_bound:
            served.add(member)
            arc_into.update((arc.peer, arc) for arc in paths.path(member[0]))
    tree = Tree((root,), arc_into, frozenset(served))
    return tree, refusals(network, channel, members, tree)
