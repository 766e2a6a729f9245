"""Random joins, leaves, failures, restores and controller kills; the invariants are checked between."""

import random
from dataclasses import replace

from qoscast.controller.model.units import MS
from qoscast.mininet_topos.runner.result import check_at_rest
from qoscast.mininet_topos.runner.scenario_runner import ScenarioRunner
from qoscast.mininet_topos.scenarios.scenario import (
    Action,
    RestartController,
    Scenario,
    SelectedTarget,
    Selector,
    SetLinks,
    SetMember,
    SetSwitch,
)

LONGEST_BURST = 8
PAUSES = (0, 0, 5 * MS, 20 * MS, 100 * MS, 300 * MS)
MOST_BROKEN = 0.15
"""The share of links that may be down before only restores are drawn."""
USUAL_TIME_PER_EVENT = 300 * MS
SIMULATED_PACKETS = 300_000
SHORTEST_INTERVAL = 5 * MS


def thinned(scenario: Scenario, count: int) -> Scenario:
    """Returns the scenario with its streams slowed down, so that the simulator can afford their packets for
    `count` random events."""
    sending = sum(stream.traffic for stream in scenario.streams)
    duration = max((time for time, _ in scenario.events), default=0) + count * USUAL_TIME_PER_EVENT
    interval = max(SHORTEST_INTERVAL, sending * duration // SIMULATED_PACKETS)
    streams = (
        replace(each, send_rate=max(1, each.interval_at(1) // interval))
        if each.traffic and each.interval < interval
        else each
        for each in scenario.streams
    )
    return replace(scenario, streams=tuple(streams), duration=min(scenario.duration, duration))


def play_chaos(runner: ScenarioRunner, count: int) -> list[str]:
    """Performs `count` random events in bursts. It stops at the first check that fails, and returns the
    violations."""
    rng, done = random.Random(runner.scenario.seed), 0
    while done < count:
        for step in range(min(count - done, rng.randint(1, LONGEST_BURST))):
            pause = rng.choice(PAUSES)
            runner.wait_until(runner.backend.now() + pause)
            runner.perform(_draw(runner, rng), same_moment=step > 0 and not pause)
            done += 1
        if found := check_at_rest(runner):
            return [f"after {done} random events: {violation}" for violation in found]
    return []


def _draw(runner: ScenarioRunner, rng: random.Random) -> Action:
    network, roll = runner.backend.network, rng.random()
    down, failed = runner.backend.broken()
    if roll < 0.02:
        return RestartController()
    if roll < 0.55 and runner.scenario.channels:
        channel = rng.choice(runner.scenario.channels)
        members = sorted(runner.backend.members(channel), key=lambda host: host.number)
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
        return SetLinks(
            SelectedTarget(Selector.RANDOM) if rng.random() < 0.7 else (rng.choice(network.links),), up=False
        )
    return SetSwitch(
        SelectedTarget(Selector.RANDOM) if rng.random() < 0.7 else rng.choice(network.switches), up=False
    )
