"""Random joins, leaves, failures, restores and controller kills; the invariants are checked between."""

import random

from controller.model.units import MS
from mininet_topos.playing.director import Director
from mininet_topos.playing.outcome import check_at_rest
from mininet_topos.scenarios.scenario import (
    Action,
    Pick,
    Picked,
    RestartController,
    SetLinks,
    SetMember,
    SetSwitch,
)

LONGEST_BURST = 8
PAUSES = (0, 0, 5 * MS, 20 * MS, 100 * MS, 300 * MS)
MOST_BROKEN = 0.15
"""The share of links that may be down before only restores are drawn."""


def play_chaos(director: Director, count: int) -> list[str]:
    """Stops at the first violation, and gives it."""
    rng, done = random.Random(director.scenario.seed), 0
    while done < count:
        for _ in range(min(count - done, rng.randint(1, LONGEST_BURST))):
            director.wait_until(director.stage.now() + rng.choice(PAUSES))
            director.perform(_draw(director, rng))
            done += 1
        if found := check_at_rest(director):
            return [f"after {done} random events: {violation}" for violation in found]
    return []


def _draw(director: Director, rng: random.Random) -> Action:
    network, roll = director.stage.network, rng.random()
    down, failed = director.stage.broken()
    if roll < 0.02:
        return RestartController()
    if roll < 0.55 and director.scenario.channels:
        channel = rng.choice(director.scenario.channels)
        members = sorted(director.stage.members(channel), key=lambda host: host.number)
        if roll < 0.2 and members:
            return SetMember(channel, rng.choice(members), member=False)
        if others := [host for host in network.hosts if host not in channel.sources]:
            return SetMember(channel, rng.choice(others), member=True)
    if failed and (roll < 0.65 or len(failed) > 1):
        return SetSwitch(rng.choice(sorted(failed)), up=True)
    cut = [link for link in network.links if link in down and failed.isdisjoint(link.switches)]
    if cut and (roll < 0.78 or len(cut) > MOST_BROKEN * len(network.links)):
        return SetLinks((rng.choice(cut),), up=True)
    if roll < 0.93 and network.links:
        return SetLinks(Picked(Pick.RANDOM) if rng.random() < 0.7 else (rng.choice(network.links),), up=False)
    return SetSwitch(Picked(Pick.RANDOM) if rng.random() < 0.7 else rng.choice(network.switches), up=False)
