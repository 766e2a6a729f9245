"""Figures for one receiver, from the packets that it got. docs/reports.md defines each."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from controller.model.channel import Notice, Standing
from controller.model.plan import Cover
from controller.model.units import MAX_RATE, MBIT, MS, in_seconds
from mininet_topos.playing.stage import FloodRecording, Span
from mininet_topos.scenarios.scenario import Stream

LAST_MOMENTS = 200 * MS


@dataclass(frozen=True)
class Delays:
    p50: float | None = None
    p99: float | None = None
    max: float | None = None


@dataclass(frozen=True)
class Route:
    """One path that the controller planned for a member, and what was measured while it held."""

    from_s: float
    path: tuple[str, ...]
    planned_delay_ms: float
    received: int | None
    p50_ms: float | None
    p10_ms: float | None


@dataclass(frozen=True)
class Receiver:
    channel: str
    host: str
    delay_bound_ms: float
    standing: Standing
    planned_delay_ms: float | None
    routes: tuple[Route, ...]
    received: int | None = None
    lost: int | None = None
    duplicates: int | None = None
    delay_ms: Delays = Delays()
    join_ms: float | None = None
    longest_gap_ms: float | None = None
    receiving_at_end: bool | None = None
    protection: Cover | None = None
    protection_reason: str = ""


@dataclass(frozen=True)
class Stretch:
    """The first copy of each packet, over a time when a member should have had the stream throughout."""

    arrivals: list[int]
    delays: list[int]
    lost: int
    duplicates: int
    silent_until: int | None
    """A stream that never came back is a gap too."""

    def gaps(self) -> list[int]:
        """After each arrival."""
        end = [] if self.silent_until is None else [self.silent_until]
        return [later - earlier for earlier, later in pairwise([*self.arrivals, *end])]


@dataclass(frozen=True)
class FloodResult:
    source: str
    sink: str
    at_s: float
    rate_mbit: float
    sent: int
    received: int
    lost: int


def measure_flood(recording: FloodRecording) -> FloodResult:
    flood, sent, received = recording.flood, len(recording.sent), len(set(recording.span.numbers))
    about = flood.source.name, flood.sink.name, in_seconds(recording.started), flood.rate / MBIT
    return FloodResult(*about, sent, received, max(0, sent - received))


def percentile(ordered: Sequence[int], percent: int) -> float | None:
    """By nearest rank, in ms."""
    return ordered[max(0, -(-len(ordered) * percent // 100) - 1)] / MS if ordered else None


def _without_standby(spans: Sequence[Span], notices: Sequence[Notice]) -> Iterator[Span]:
    """Packets that a quorum did not choose this member for are not lost, so standing by splits a span."""
    for span in spans:
        during = [
            each
            for each in notices
            if span.joined <= each.time and (span.left is None or each.time <= span.left)
        ]
        start, stood_by = 0, None
        for notice in during:
            if notice.standing is Standing.STANDBY and stood_by is None:
                stood_by = notice.time
            elif notice.standing is Standing.SERVED and stood_by is not None:
                end = bisect_left(span.arrivals, notice.time)
                yield span.part(start, end, stood_by)
                start, stood_by = end, None
        yield span.part(start, len(span.delays), span.left if stood_by is None else stood_by)


def stretches(
    spans: Sequence[Span], notices: Sequence[Notice], sent: Sequence[int], now: int
) -> Iterator[Stretch]:
    for span in _without_standby(spans, notices):
        firsts: dict[int, tuple[int, int]] = {}
        duplicates = 0
        for number, arrival, delay in zip(span.numbers, span.arrivals, span.delays, strict=False):
            duplicates += number in firsts
            firsts.setdefault(number, (arrival, delay))
        if not firsts or not sent:
            continue
        arrivals, delays = (list(column) for column in zip(*firsts.values(), strict=True))
        # Packets still on their way when the member left are not lost.
        end = now if span.left is None else span.left
        due, newest = bisect_right(sent, end - max(delays)), max(firsts)
        lost = max(due - 1, newest) - min(firsts) + 1 - len(firsts)
        silent_until = min(end, sent[-1] + delays[-1]) if due - 1 > newest else None
        yield Stretch(arrivals, delays, lost, duplicates, silent_until)


def measure(
    stream: Stream,
    host: str,
    standing: Standing,
    notices: Sequence[Notice],
    sent: Sequence[int],
    spans: Sequence[Span] | None,
    now: int,
) -> Receiver:
    """Without spans the member is a user's own program, and only its plan is known."""
    plans = [notice for notice in notices if notice.standing is Standing.SERVED]
    starts = [plan.time for plan in plans]
    by_plan: list[list[int]] = [[] for _ in plans]
    delays: list[int] = []
    lost = duplicates = longest_gap = 0
    for stretch in stretches(spans or (), notices, sent, now):
        delays += stretch.delays
        for arrival, delay in zip(stretch.arrivals, stretch.delays, strict=True) if plans else ():
            by_plan[max(0, bisect_right(starts, arrival) - 1)].append(delay)
        lost, duplicates = lost + stretch.lost, duplicates + stretch.duplicates
        longest_gap = max([longest_gap, *stretch.gaps()])

    routes = tuple(
        Route(
            in_seconds(plan.time),
            plan.path,
            (plan.delay or 0) / MS,
            None if spans is None else len(own),
            percentile(sorted(own), 50),
            percentile(sorted(own), 10),
        )
        for plan, own in zip(plans, by_plan, strict=True)
    )
    per_packet = sorted(plan.delay or 0 for plan, own in zip(plans, by_plan, strict=True) for _ in own)
    planned = percentile(per_packet, 50) if per_packet else routes[-1].planned_delay_ms if routes else None
    about = stream.channel.name, host, stream.channel.delay_bound / MS, standing, planned, routes
    if spans is None:
        return Receiver(*about)
    delays.sort()
    served = next((span for span in spans if span.numbers), None)
    # A meter may let packets through more slowly than they are sent.
    pace = max(stream.interval, stream.interval_at(stream.channel.rate or MAX_RATE))
    recent = bisect_left(sent, sent[-1] - max(LAST_MOMENTS, 3 * pace)) if sent else 0
    return Receiver(
        *about,
        received=len(delays),
        lost=lost,
        duplicates=duplicates,
        delay_ms=Delays(*(percentile(delays, percent) for percent in (50, 99, 100))),
        join_ms=(served.arrivals[0] - served.joined) / MS if served else None,
        longest_gap_ms=longest_gap / MS if delays else None,
        receiving_at_end=spans[-1].left is None and max(spans[-1].numbers, default=-1) >= recent,
    )


def variations_ms(receivers: Iterable[Receiver]) -> dict[str, float]:
    """By channel, the spread of the median delays on the current routes of those who are served."""
    medians: defaultdict[str, list[float]] = defaultdict(list)
    for each in receivers:
        if each.standing is Standing.SERVED and each.routes and each.routes[-1].p50_ms is not None:
            medians[each.channel].append(each.routes[-1].p50_ms)
    return {channel: round(max(own) - min(own), 6) for channel, own in medians.items()}
