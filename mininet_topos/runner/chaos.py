"""Random joins, leaves, failures, restores, channel changes and controller kills. The invariants are checked
between them."""

import random
from contextlib import suppress
from dataclasses import replace

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.errors import InputError
from qoscast.controller.model.units import MS
from qoscast.controller.protocols.registry import PIM, PROTOCOLS, resolve
from qoscast.mininet_topos.runner.result import check_at_rest
from qoscast.mininet_topos.runner.scenario_runner import ScenarioRunner
from qoscast.mininet_topos.scenarios.scenario import (
    Action,
    ChangeStream,
    RestartController,
    Scenario,
    SelectedTarget,
    Selector,
    SetLinks,
    SetMember,
    SetSwitch,
    Stream,
)

LONGEST_BURST = 8
PAUSES = (0, 0, 5 * MS, 20 * MS, 100 * MS, 300 * MS)
MOST_BROKEN = 0.15
"""The share of links that may be down before only restores are drawn."""
USUAL_TIME_PER_EVENT = 300 * MS
SIMULATED_PACKETS = 300_000
SHORTEST_INTERVAL = 5 * MS
CHANGE_SHARE = 0.1
PERCENTAGES = (60, 80, 100, 125, 150)
"""A changed bound or rate is one of these shares of the scenario's, so that it does not drift away."""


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
    streams = runner.scenario.streams
    while done < count:
        for step in range(min(count - done, rng.randint(1, LONGEST_BURST))):
            pause = rng.choice(PAUSES)
            runner.wait_until(runner.backend.now() + pause)
            action = _draw_change(runner, streams, rng) if rng.random() < CHANGE_SHARE else None
            runner.perform(action or _draw(runner, rng), same_moment=step > 0 and not pause)
            done += 1
        if found := check_at_rest(runner):
            return [f"after {done} random events: {violation}" for violation in found]
    return []


def _draw_change(runner: ScenarioRunner, at_start: tuple[Stream, ...], rng: random.Random) -> Action | None:
    """Draws another bound, rate, protocol or protection for a channel, if its other keys allow one."""
    if not at_start:
        return None
    first = rng.choice(at_start)
    stream = runner.scenario.streams_by_name.get(first.channel.name)
    if stream is None or stream.channel.protocol not in PROTOCOLS:  # The API cannot name a user's file.
        return None
    now, bound, rate = stream.channel, first.channel.delay_bound, first.channel.rate
    rates = [rate * each // 100 for each in PERCENTAGES]
    if sent := first.send_rate:  # The source keeps this pace, and must stay within the rate.
        rates = [0, *(each for each in (*rates, 2 * sent) if each >= sent)]
    kinds = (
        [replace(now, delay_bound=bound * each // 100) for each in PERCENTAGES],
        [replace(now, rate=each) for each in rates],
        # PIM is left out, since it does not promise to keep a stream whole while the routes change.
        [replace(now, protocol=each) for each in PROTOCOLS if each not in PIM],
        [replace(now, protect=level > 0, hitless=level > 1) for level in range(3)],
    )
    choices = [each for each in rng.choice(kinds) if each != now and _is_valid(each)]
    return ChangeStream(replace(stream, channel=rng.choice(choices))) if choices else None


def _is_valid(channel: Channel) -> bool:
    with suppress(InputError):
        return bool(resolve(channel))
    return False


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
