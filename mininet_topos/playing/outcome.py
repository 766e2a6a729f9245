"""Ends a run, and says what was measured and which promises were not met."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from controller.invariants import Snapshot, violations
from controller.model.channel import Channel, Standing
from controller.model.deployment import Holdings, Status
from controller.model.network import Endpoint
from controller.model.units import MS, SECOND, format_delay, plain
from mininet_topos.playing.director import POLL, Director, Entry
from mininet_topos.playing.load import Load
from mininet_topos.playing.measurement import FloodResult, Receiver, measure_flood, variations_ms
from mininet_topos.playing.promises import OVERLOADED, Conditions
from mininet_topos.playing.quorum import Shortfall
from mininet_topos.playing.tally import FailureCost, Refusal, Tally, Unserved, tally
from mininet_topos.playing.variation import Excess
from mininet_topos.scenarios.scenario import Scenario

TIME_TO_REST = 15 * SECOND
UNDER_OVERLOAD = f", while {OVERLOADED}"


@dataclass(frozen=True)
class Outcome:
    scenario: Scenario
    setup: dict[str, object]
    receivers: list[Receiver]
    refused: list[Refusal]
    story: list[Entry]
    status: Status
    holdings: Holdings
    floods: list[FloodResult]
    problems: list[str]
    interrupted: bool
    other_channels: list[Channel]
    """Not in the scenario: automatic, or made through the API."""
    load: Load | None
    ended: int
    failures: list[FailureCost]
    outages: list[Unserved]
    shortfalls: list[Shortfall]
    excesses: list[Excess]
    queue_drops: dict[Endpoint, int]
    exact: bool

    def variation_ms(self, channel: Channel) -> float | None:
        return self._variations.get(channel.name)

    @cached_property
    def _variations(self) -> dict[str, float]:
        return variations_ms(self.receivers)


def conclude(
    director: Director,
    interrupted: bool = False,
    found: Sequence[str] = (),
    measure_load: Callable[[], Load] | None = None,
) -> Outcome:
    """An interrupted run is measured but not judged."""
    stage, scenario = director.stage, director.scenario
    problems = [] if interrupted else list(found) or check_at_rest(director)
    stage.stop_traffic()
    slowest = max(
        (notice.delay or 0 for history in director.notices.values() for notice in history), default=0
    )
    stage.wait_until(stage.now() + slowest + 2 * POLL)
    status = director.listen()
    ended, load = stage.now(), measure_load() if measure_load else None
    shortfalls, drops, held = director.finish_quorums(), stage.queue_drops(), director.holdings()
    figures = tally(director, held, None if interrupted else Conditions(load, sum(drops.values())))
    receivers, own = figures.receivers, scenario.streams_by_name
    if not interrupted:
        # A slow machine explains late and missing packets, but never wrong rules.
        excuse = UNDER_OVERLOAD if load and load.overloaded else ""
        problems += [p for each in receivers if each.channel in own for p in _broken_promises(each, excuse)]
        problems += [problem + excuse for problem in _too_uneven(scenario.channels, receivers)]
        problems += _untrue_claims(figures, stage.exact)
    if status.openflow_errors:
        problems.append(f"the switches reported {status.openflow_errors} OpenFlow errors")
    if status.internal_errors:
        problems.append(f"the controller logged {status.internal_errors} errors of its own")
    story = sorted(director.story, key=lambda entry: entry.time)
    floods = list(map(measure_flood, stage.floods()))
    others = [channel for name, channel in director.channels.items() if name not in own]
    return Outcome(
        scenario,
        stage.setup,
        receivers,
        figures.refused,
        story,
        status,
        held,
        floods,
        problems,
        interrupted,
        others,
        load,
        ended,
        figures.failures,
        figures.outages,
        shortfalls,
        figures.excesses,
        drops,
        stage.exact,
    )


def check_at_rest(director: Director) -> list[str]:
    """The invariants hold at rest, and a user's program may have joined or left a moment ago."""
    stage = director.stage
    deadline = stage.now() + TIME_TO_REST
    while True:
        director.wait_for_rest(deadline - stage.now())
        held, own = director.holdings(), director.scenario.streams_by_name
        channels = [channel for name, channel in director.channels.items() if name in held.installed]
        members = {channel.name: {host.end for host in stage.members(channel)} for channel in channels}
        for name in members.keys() - own:
            # Who should get such a channel is the controller's policy. Its tree and reservations are checked.
            members[name] = {(s, port) for s, rules in held.installed[name].items() for port in rules.members}
        snapshot = Snapshot(
            held.installed,
            members,
            held.reservations,
            director.background,
            *stage.broken(),
            held.silent,
            held.leftovers,
            held.refusing,
        )
        found = violations(stage.network, channels, snapshot)
        if not found or stage.now() >= deadline:
            return found
        director.wait_until(stage.now() + 2 * POLL)


def _too_uneven(channels: Sequence[Channel], receivers: list[Receiver]) -> Iterator[str]:
    spreads = variations_ms(receivers)
    for channel in channels:
        spread, bound = spreads.get(channel.name, 0), channel.variation_bound
        if bound is not None and spread > bound / MS:
            yield f"{channel.name}: members' delays differ by {spread:.2f} ms, over {format_delay(bound)}"


def _broken_promises(receiver: Receiver, excuse: str) -> list[str]:
    who, median, problems = f"{receiver.channel}: {receiver.host}", receiver.delay_ms.p50, []
    if receiver.standing is Standing.SERVED and receiver.receiving_at_end is False:
        problems.append(f"{who} was admitted, but ended without its stream{excuse}")
    if receiver.standing in (Standing.WAITING, Standing.CUT_OFF):
        problems.append(f"{who} ended neither served nor refused{excuse}")
    on_time = (receiver.received or 0) - (receiver.late or 0)
    if _unannounced(receiver) > on_time:  # The median is late, even without the packets that were announced.
        problems.append(
            f"{who} had a median delay of {median:.2f} ms, over {plain(receiver.delay_bound_ms)} ms{excuse}"
        )
    if receiver.duplicates:
        problems.append(f"{who} got {receiver.duplicates} duplicates")
    return problems


def _unannounced(receiver: Receiver) -> int:
    return (receiver.late or 0) - (receiver.late_announced or 0)


def _untrue_claims(figures: Tally, exact: bool) -> Iterator[str]:
    for failure in figures.failures:
        for each in failure.receivers:
            if each.claim_kept is False:
                yield (
                    f"{each.channel}: {each.host} was called protected, but lost {each.lost} packets at "
                    f"{failure.at_s:.3f} s ({failure.text}); {each.note}"
                )
    yield from (outage.describe() for outage in figures.outages if not outage.excuse)
    for (channel, host), (count, time) in figures.unannounced.items() if exact else ():
        yield (
            f"{channel}: {host} got {count} late packet{'s' * (count != 1)} without a warning, "
            f"the first at {time / SECOND:.3f} s"
        )
