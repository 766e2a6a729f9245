"""The protection that a channel's trees would get, before anything is installed."""

from collections.abc import Callable, Collection, Generator

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.mfib import Protection, ProtectionLevel
from qoscast.controller.model.network import Arc
from qoscast.controller.planners.detours import plan_detour, protection_of
from qoscast.controller.planners.paths import OutArcs
from qoscast.controller.planners.protected_search import Score, TreePair
from qoscast.controller.planners.second_tree import hitless, unpaired, why_unpaired, without_second_path


def planned_protection(
    channel: Channel,
    pair: TreePair,
    links: OutArcs,
    spare: Callable[[Arc], int],
    without_failover: Collection[str] = (),
) -> Generator[None, None, list[Protection]]:
    """Gives each member's level, and yields after each detour.

    `spare` is the bandwidth that the channel may use on an arc, for its trees and its detours together.
    """
    first, alone = pair.first, unpaired(pair.first, pair.second)

    def has_room(arc: Arc) -> bool:
        copies = 1 + sum(tree.arc_into.get(arc.peer) == arc for tree in (first, pair.second))
        return copies * channel.rate <= spare(arc)

    outcomes = {}
    for arc in first.serving(alone).arc_into.values():
        leaving = {} if arc.switch in without_failover else links
        outcomes[arc] = plan_detour(leaving, has_room, {}, channel, first, arc)
        yield
    levels = [protection_of(channel, first, outcomes, (), member) for member in sorted(first.members)]
    if not channel.hitless:
        return levels
    arcs = [arc for leaving_one in links.values() for arc in leaving_one]
    with_room = [arc for arc in arcs if channel.rate <= spare(arc)] if alone else []
    for index, each in enumerate(levels):
        if each.member in alone:
            reason = why_unpaired(first.path_to(each.member[0]), arcs, with_room, channel.delay_bound, {})
            levels[index] = without_second_path(each, reason)
            yield
        else:
            levels[index] = hitless(each, pair.second.path_to(each.member[0]))
    return levels


def score_of(channel: Channel, pair: TreePair, levels: list[Protection]) -> Score:
    alone = [each.level for each in levels if each.level is not ProtectionLevel.HITLESS]
    exposed = [level for level in alone if level is not ProtectionLevel.PROTECTED]
    return Score(
        len(alone) * channel.hitless, len(exposed), exposed.count(ProtectionLevel.UNPROTECTED), pair.cost
    )
