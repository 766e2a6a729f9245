"""Chooses what to fail from the live trees, for users who do not know a network's names."""

import random
from collections import Counter
from collections.abc import Iterable
from typing import TypeVar

from qoscast.controller.model.network import Link, Network
from qoscast.controller.model.tree import Tree
from qoscast.mininet_topos.scenarios.scenario import Selector

T = TypeVar("T")


def pick_link(network: Network, trees: Iterable[Tree], pick: Selector, rng: random.Random) -> Link | None:
    load: Counter[Link] = Counter()
    for tree in trees:
        below = tree.members_below()
        for switch, arc in tree.arc_into.items():
            load[network.link_at[arc.switch_port]] += below[switch]
    return _choose(+load, pick, rng)


def pick_switch(trees: list[Tree], pick: Selector, rng: random.Random) -> str | None:
    """Picks a switch on the trees, but never a source's. It prefers one that has no members of its own."""
    load: Counter[str] = sum((tree.members_below() for tree in trees), Counter())
    for root in (root for tree in trees for root in tree.roots):
        del load[root]
    with_members = {switch for tree in trees for switch, _ in tree.members}
    transit = Counter({switch: members for switch, members in load.items() if switch not in with_members})
    return _choose(transit or load, pick, rng)


def _choose(load: Counter[T], pick: Selector, rng: random.Random) -> T | None:
    ranked = sorted(load, key=lambda each: (-load[each], str(each)))
    if not ranked:
        return None
    return ranked[0 if pick is Selector.BUSIEST else int(rng.random() * len(ranked))]
