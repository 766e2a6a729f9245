"""DSPH and DCMT: add the member whose unicast path from any tree switch is cheapest, until none is left."""

from collections.abc import Iterable

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import Arc, SwitchPort
from qoscast.controller.planners.baselines.tree_builder import BaselineTree, Metric, Paths, TreeBuilder


def cheapest_branch(
    paths: Paths, growth: TreeBuilder, switches: Iterable[str], metric: Metric, bound: float
) -> tuple[str, list[Arc]] | None:
    """The switch to add next and its path, which is empty if the switch is on the tree already."""
    best = None
    for switch in switches:
        table = paths.towards(switch, metric)
        for start, delay in growth.delay.items():
            way = table.get(start)
            if way and delay + way.delay <= bound and (best is None or (way.cost, way.delay) < best[0]):
                best = (way.cost, way.delay), start, switch
    return None if best is None else (best[2], paths.path(best[1], best[2], metric))


def _grow(paths: Paths, channel: Channel, members: list[SwitchPort], metric: Metric) -> BaselineTree:
    growth, messages = TreeBuilder(channel.source.switch), 0
    waiting = dict.fromkeys(switch for switch, _ in members)
    while found := cheapest_branch(paths, growth, waiting, metric, channel.delay_bound):
        switch, path = found
        del waiting[switch]
        growth.attach(path)
        # One `setup` a hop, then a `fork` to the next branch's start or the last word to the source.
        messages += len(path) + bool(path)
    return BaselineTree(growth.finish(members), messages, rounds=messages)


def dsph(paths: Paths, channel: Channel, members: list[SwitchPort]) -> BaselineTree:
    """Jia's heuristic. It knows only least-cost paths, so a tight bound defeats it."""
    return _grow(paths, channel, members, "cost")


def dcmt(paths: Paths, channel: Channel, members: list[SwitchPort]) -> BaselineTree:
    """The source-group algorithm's single-source ancestor, on least-delay paths."""
    return _grow(paths, channel, members, "delay")
