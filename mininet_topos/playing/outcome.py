"""Ends a run, and says what was measured and which promises were not met."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from controller.invariants import Snapshot, violations
from controller.model.channel import Channel, Notice, Standing, switch_down_reason
from controller.model.deployment import Holdings, Status
from controller.model.network import Host, natural_key
from controller.model.units import MS, SECOND, format_delay, plain
from mininet_topos.playing.director import POLL, Director, Entry
from mininet_topos.playing.load import Load
from mininet_topos.playing.measurement import FloodResult, Receiver, measure, measure_flood, variations_ms
from mininet_topos.scenarios.scenario import Scenario, Stream

TIME_TO_REST = 15 * SECOND
UNDER_OVERLOAD = ", while the emulation was overloaded"


@dataclass(frozen=True)
class Refusal:
    channel: str
    host: str
    reason: str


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
    receivers, refused = tally(director)
    own = scenario.streams_by_name
    if not interrupted:
        # A slow machine explains late and missing packets, but never wrong rules.
        excuse = UNDER_OVERLOAD if load and load.overloaded else ""
        problems += [p for each in receivers if each.channel in own for p in _broken_promises(each, excuse)]
        problems += [problem + excuse for problem in _too_uneven(scenario.channels, receivers)]
    if status.openflow_errors:
        problems.append(f"the switches reported {status.openflow_errors} OpenFlow errors")
    if status.internal_errors:
        problems.append(f"the controller logged {status.internal_errors} errors of its own")
    story = sorted(director.story, key=lambda entry: entry.time)
    held, floods = director.holdings(), list(map(measure_flood, stage.floods()))
    others = [channel for name, channel in director.channels.items() if name not in own]
    return Outcome(
        scenario,
        stage.setup,
        receivers,
        refused,
        story,
        status,
        held,
        floods,
        problems,
        interrupted,
        others,
        load,
        ended,
    )


def tally(director: Director) -> tuple[list[Receiver], list[Refusal]]:
    stage, receivers, refused = director.stage, [], []
    _, failed_switches = stage.broken()
    held = director.holdings()
    protection = {(each.channel, each.member): each for each in held.protection}
    heard: defaultdict[str, set[Host]] = defaultdict(set)
    for name, host in director.notices:
        heard[name].add(host)
    streams = director.scenario.streams_by_name
    for name, latest in director.channels.items():
        stream = streams.get(name) or Stream(latest, traffic=False)
        channel, now = stream.channel, stage.now()
        recording = stage.recording(channel)
        members = stage.members(channel) if name in held.installed else set()  # It may have been deleted.
        if name not in streams:
            members &= heard[name]
        # Delays cover the whole run, so the looser bound counts.
        if latest.delay_bound > channel.delay_bound:
            stream = replace(stream, channel=replace(channel, delay_bound=latest.delay_bound))
        for host in sorted({*recording.spans, *heard[name], *members}, key=lambda h: natural_key(h.name)):
            notices = director.notices.get((channel.name, host), [])
            standing, reason = _standing(host, notices, host in members, host.switch in failed_switches)
            if reason:
                refused.append(Refusal(channel.name, host.name, reason))
            spans = recording.spans.get(host) if stream.traffic else None
            receiver = measure(stream, host.name, standing, notices, recording.sent, spans, now)
            if known := protection.get((channel.name, host.end)):
                receiver = replace(receiver, protection=known.cover, protection_reason=known.reason)
            receivers.append(receiver)
    return receivers, refused


def _standing(host: Host, notices: list[Notice], member: bool, switch_down: bool) -> tuple[Standing, str]:
    """A host that gave up while refused keeps its reason."""
    if member and switch_down:
        return Standing.REFUSED, switch_down_reason(host.switch)
    last = next((notice for notice in reversed(notices) if notice.standing is not Standing.LEFT), None)
    if last is None:
        return Standing.WAITING if member else Standing.LEFT, ""
    return last.standing if member else Standing.LEFT, last.reason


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
    if median is not None and median > receiver.delay_bound_ms:
        problems.append(
            f"{who} had a median delay of {median:.2f} ms, over {plain(receiver.delay_bound_ms)} ms{excuse}"
        )
    if receiver.duplicates:
        problems.append(f"{who} got {receiver.duplicates} duplicates")
    return problems
