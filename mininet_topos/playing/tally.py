"""The figures of a run so far: for each receiver, and for each failure."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from controller.model.channel import Notice, Standing, switch_down_reason
from controller.model.deployment import Holdings
from controller.model.network import Host, natural_key
from controller.model.plan import Cover
from controller.model.units import MS, in_seconds
from mininet_topos.playing.attribution import Exposure, Member, attribute, exposures
from mininet_topos.playing.director import Director
from mininet_topos.playing.measurement import Loss, Receiver, measure, stretches
from mininet_topos.playing.periods import Periods
from mininet_topos.playing.promises import Conditions, Judge, announced_times
from mininet_topos.playing.stage import Recording
from mininet_topos.playing.variation import Excess, Spread
from mininet_topos.scenarios.scenario import Stream


@dataclass(frozen=True)
class Refusal:
    channel: str
    host: str
    reason: str


@dataclass(frozen=True)
class MemberCost:
    """What one failure cost one member. The figures are None if its packets are not measured."""

    channel: str
    host: str
    protection: Cover | None
    protection_reason: str
    lost: int | None = None
    late: int | None = None
    gap_ms: float | None = None
    stream_back: bool | None = None
    claim_kept: bool | None = None
    note: str = ""


@dataclass(frozen=True)
class FailureCost:
    """A failure, and the members that it affected."""

    at_s: float
    text: str
    receivers: list[MemberCost]


@dataclass(frozen=True)
class Unserved:
    """A member was called served, and had no stream for far longer than a repair takes."""

    channel: str
    host: str
    at_s: float
    duration_ms: float
    excuse: str

    def describe(self) -> str:
        when = f"for {self.duration_ms:.0f} ms from {self.at_s:.3f} s"
        return f"{self.channel}: {self.host} was called served, but had no stream {when}"


@dataclass
class Tally:
    """All that the packets show."""

    receivers: list[Receiver] = field(default_factory=list)
    refused: list[Refusal] = field(default_factory=list)
    failures: list[FailureCost] = field(default_factory=list)
    outages: list[Unserved] = field(default_factory=list)
    excesses: list[Excess] = field(default_factory=list)
    unannounced: dict[tuple[str, str], tuple[int, int]] = field(default_factory=dict)
    """By channel and host: how many late packets came without a warning, and when the first did."""


def tally(director: Director, held: Holdings | None = None, conditions: Conditions | None = None) -> Tally:
    """Without holdings, standings and protection are not up to date. Without conditions, none is judged."""
    return _Tallier(director, held, conditions).run()


class _Tallier:
    """Goes through the members one by one, so that only one's packets are unpacked at a time."""

    def __init__(self, director: Director, held: Holdings | None, conditions: Conditions | None) -> None:
        self._director, self._stage, self._held = director, director.stage, held
        self._judge = Judge(director, conditions) if conditions else None
        self._failures = director.failure_log.failures
        self._costs = {each: FailureCost(in_seconds(each.time), each.text, []) for each in self._failures}
        self._tally = Tally(failures=list(self._costs.values()))
        self._protection = {(each.channel, each.member): each for each in (held.protection if held else ())}
        self._failed_switches = self._stage.broken()[1]
        self._heard: defaultdict[str, set[Host]] = defaultdict(set)
        for name, host in director.notices:
            self._heard[name].add(host)

    def run(self) -> Tally:
        for stream in self._streams():
            self._add_channel(stream)
        return self._tally

    def _streams(self) -> Iterator[Stream]:
        own = self._director.scenario.streams_by_name
        for name, latest in self._director.channels.items():
            stream = own.get(name) or Stream(latest, traffic=False)
            # Delays cover the whole run, so the looser bound counts.
            if latest.delay_bound > stream.channel.delay_bound:
                stream = replace(stream, channel=replace(stream.channel, delay_bound=latest.delay_bound))
            yield stream

    def _add_channel(self, stream: Stream) -> None:
        stage, channel, name, now = self._stage, stream.channel, stream.channel.name, self._stage.now()
        recording, heard = stage.recording(channel), self._heard[name]
        exists = self._held is not None and name in self._held.installed  # It may have been deleted.
        members = stage.members(channel) if exists else set()
        if name not in self._director.scenario.streams_by_name:
            members &= heard
        bound = channel.variation_bound
        spread = None if bound is None else Spread(stream, bound, recording.sent)
        for host in sorted({*recording.spans, *heard, *members}, key=lambda each: natural_key(each.name)):
            notices = self._director.notices.get((name, host), [])
            spans = recording.spans.get(host) if stream.traffic else None
            own = None if spans is None else stretches(spans, notices, recording, now)
            member = Member(stream, host, notices, recording.sent, own)
            exposed = exposures(member, self._failures, stage.network, stage.exact)
            self._add_member(member, exposed, recording, host in members)
            if spread and own:
                spread.add(own, announced_times(member, exposed, over=-1))
        if spread:
            self._tally.excesses += spread.excesses(stage.exact)

    def _add_member(
        self, member: Member, exposed: list[Exposure], recording: Recording, joined: bool
    ) -> None:
        stream, host, name = member.stream, member.host, member.stream.channel.name
        standing, reason = _standing(host, member.notices, joined, host.switch in self._failed_switches)
        if reason:
            self._tally.refused.append(Refusal(name, host.name, reason))
        spans = None if member.stretches is None else recording.spans[host]
        own = member.stretches or ()
        receiver = measure(stream, host.name, standing, member.notices, recording, spans, own)
        if known := self._protection.get((name, host.end)):
            receiver = replace(receiver, protection=known.cover, protection_reason=known.reason)
        early = attribute(member, exposed)
        for each in exposed:
            if each.affected:
                self._costs[each.failure].receivers.append(self._cost(member, each))
        if spans is not None:
            receiver = _with_losses(receiver, self._add_outages(member, early))
            receiver = replace(receiver, late_announced=self._count_announced(member, exposed))
        self._tally.receivers.append(receiver)

    def _cost(self, member: Member, exposure: Exposure) -> MemberCost:
        cover, reason = (exposure.claim.cover, exposure.claim.reason) if exposure.claim else (None, "")
        about = member.stream.channel.name, member.host.name, cover, reason
        if member.stretches is None:
            return MemberCost(*about)
        kept, note = self._judge.claim(member, exposure) if self._judge else (None, "")
        figures = exposure.lost, exposure.late, exposure.gap / MS, exposure.stream_back
        return MemberCost(*about, *figures, kept, note)

    def _add_outages(self, member: Member, early: list[Loss]) -> list[Loss]:
        """Gives the losses before a first packet that are no part of a join: these, and the outages."""
        before_first = {loss for stretch in member.stretches or () for loss in stretch.before_first}
        for outage in self._judge.outages(member) if self._judge else ():
            when = in_seconds(outage.start), outage.duration / MS
            who = member.stream.channel.name, member.host.name
            self._tally.outages.append(Unserved(*who, *when, outage.excuse))
            if (loss := outage.loss) in before_first:
                early = [*(each for each in early if not loss.start <= each.start < loss.stop), loss]
        return early

    def _count_announced(self, member: Member, exposed: list[Exposure]) -> int:
        bound = member.stream.channel.delay_bound
        if not (late := [arrival for each in member.stretches or () for _, arrival in each.late(bound)]):
            return 0
        announced = Periods(announced_times(member, exposed, over=bound))
        if others := [arrival for arrival in late if arrival not in announced]:
            self._tally.unannounced[member.stream.channel.name, member.host.name] = len(others), others[0]
        return len(late) - len(others)


def _with_losses(receiver: Receiver, losses: Sequence[Loss]) -> Receiver:
    if not losses:
        return receiver
    lost = (receiver.lost or 0) + sum(loss.count for loss in losses)
    gap = max(receiver.longest_gap_ms or 0, *(loss.gap / MS for loss in losses))
    return replace(receiver, lost=lost, longest_gap_ms=gap)


def _standing(host: Host, notices: Sequence[Notice], member: bool, switch_down: bool) -> tuple[Standing, str]:
    """With the reason for a refusal, which a host that gave up while refused keeps."""
    if member and switch_down:
        return Standing.REFUSED, switch_down_reason(host.switch)
    last = next((notice for notice in reversed(notices) if notice.standing is not Standing.LEFT), None)
    if last is None:
        return Standing.WAITING if member else Standing.LEFT, ""
    return (
        last.standing if member else Standing.LEFT,
        last.reason if last.standing is Standing.REFUSED else "",
    )
