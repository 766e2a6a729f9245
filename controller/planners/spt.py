"""The least-delay tree: the baseline that ignores cost."""

from collections.abc import Iterable

from controller.model.channel import Channel
from controller.model.network import Arc, Endpoint, Network
from controller.model.tree import Tree
from controller.planners.paths import QuickestPaths
from controller.planners.problem import refusals


def least_delay_tree(
    network: Network, channel: Channel, members: Iterable[Endpoint]
) -> tuple[Tree, dict[Endpoint, str]]:
    """The tree, and the reason for each member that is not on it."""
    root, members = channel.source.switch, list(members)
    paths = QuickestPaths(network.arcs.values(), root, allows=lambda arc: arc.reservable >= channel.rate)
    arc_into: dict[str, Arc] = {}
    served = set()
    for member in members:
        if (delay := paths.delay(member[0])) is not None and delay <= channel.delay_bound:
            served.add(member)
            arc_into.update((arc.peer, arc) for arc in paths.path(member[0]))
    tree = Tree((root,), arc_into, frozenset(served))
    return tree, refusals(network, channel, members, tree)
