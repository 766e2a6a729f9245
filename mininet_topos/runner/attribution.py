"""Which failure caused each of a member's lost and late packets. docs/reports.md has the rules."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from qoscast.controller.model.channel import MemberEvent, MemberState
from qoscast.controller.model.loss import most_lost
from qoscast.controller.model.mfib import Protection
from qoscast.controller.model.network import Host, Network
from qoscast.controller.model.units import MS, SECOND
from qoscast.mininet_topos.runner.changes import StreamHistory
from qoscast.mininet_topos.runner.failures import Failure
from qoscast.mininet_topos.runner.measurement import Loss, Reception, has_stream, meter_pace, time_of
from qoscast.mininet_topos.runner.periods import FOREVER
from qoscast.mininet_topos.scenarios.scenario import Stream

LAB_SLACK = 30 * MS
"""The lab's packets and rules may be this much later than planned."""
LONGEST_SIDE_EFFECT = 15 * SECOND


@dataclass(eq=False)
class Exposure:
    """What one failure did to one member. It can harm the packets that were sent from `start` to `end`."""

    failure: Failure
    claim: Protection | None
    path: tuple[str, ...]
    in_flight: int
    on_path: bool
    start: int
    end: int
    on_second_path: bool = False
    refused: int = FOREVER
    """If the repair refused the member, packets sent from this time on were no longer meant to reach it."""
    lost: int = 0
    lost_before_refusal: int = 0
    late: int = 0
    lateness: int = 0
    """The most by which a packet was over the bound."""
    gap: int = 0
    last_lost: int = 0
    """When the last lost packet was sent."""
    last_late: int = 0
    stream_back: bool = True

    @property
    def affected(self) -> bool:
        """Whether to list the member under this failure. A repair can also harm members whose path did not
        fail, as when it builds the tree anew."""
        by_restart = self.failure.of_controller and bool(self.path)
        return self.on_path or self.on_second_path or by_restart or bool(self.lost or self.late)


@dataclass(frozen=True)
class Member:
    """A host on a channel, with its member events. `receptions` is None if its packets are not measured."""

    stream: Stream
    host: Host
    member_events: Sequence[MemberEvent]
    sent: Sequence[int]
    receptions: Sequence[Reception] | None
    history: StreamHistory
    loss: float = 0
    """The chance that its links lose a packet."""

    def reception_at(self, time: int) -> Reception | None:
        own = self.receptions or ()
        index = bisect_right(own, time, key=lambda each: each.start)
        return own[index - 1] if index and time <= own[index - 1].end else None


def exposures(member: Member, failures: Sequence[Failure], network: Network, exact: bool) -> list[Exposure]:
    member_events, slack, found = member.member_events, 0 if exact else LAB_SLACK, []
    for failure in failures:
        index = bisect_left(member_events, failure.moment, key=time_of)
        before = member_events[index - 1] if index and has_stream(member_events[index - 1]) else None
        if member.receptions is not None and member.reception_at(failure.time) is None:
            before = None  # It has left, and the controller does not know yet.
        path, in_flight = (before.path, before.delay or 0) if before else ((), 0)
        end = min(failure.recovered, failure.done + LONGEST_SIDE_EFFECT)
        crossed = failure.lies_on(path)
        claim = failure.claims.get((member.stream.channel.name, member.host.switch_port))
        on_second_path = bool(path and claim and failure.lies_on_ports(claim.second_path))
        if on_path := crossed and not _has_parallel_link(failure, network):
            end = _repaired(failure, member_events, index, slack)
        elif failure.of_controller:
            if not path:
                continue
        elif index < len(member_events) and member_events[index].time <= end:
            on_path = crossed and member_events[index].state is MemberState.CUT_OFF
        elif not on_second_path and not _left_just_before(failure, member_events, index, slack):
            continue
        start = failure.moment - slack - (in_flight if on_path else member.history.bound_at(failure.moment))
        if failure.of_controller:
            start = failure.moment
        found.append(Exposure(failure, claim, path, in_flight, on_path, start, end + slack, on_second_path))
        if path:
            found[-1].refused = _refused(member, index, end)
    return found


def _refused(member: Member, first: int, end: int) -> int:
    for index in range(first, len(member.member_events)):
        member_event = member.member_events[index]
        if member_event.time > end:
            break
        if member_event.state is MemberState.REFUSED:
            reception = member.reception_at(member_event.time)
            return member_event.time - (reception.slowest if reception else 0)
    return FOREVER


def _has_parallel_link(failure: Failure, network: Network) -> bool:
    """Whether another link joins the same two switches. A path names only switches, so it may take either of
    the links."""
    if not failure.links:
        return False
    a, b = failure.links[0].switches
    return sum(b in link.switches for link in network.links_of[a]) > len(failure.links)


def _left_just_before(failure: Failure, member_events: Sequence[MemberEvent], index: int, slack: int) -> bool:
    """Whether packets were still on an older path that the failure cut."""
    if index < 2:
        return False
    older, newer = member_events[index - 2], member_events[index - 1]
    return failure.lies_on(older.path) and newer.time + (older.delay or 0) + slack >= failure.moment


def _repaired(failure: Failure, member_events: Sequence[MemberEvent], first: int, slack: int) -> int:
    cut = False
    for index in range(first, len(member_events)):
        member_event = member_events[index]
        # A detour stays in use when its link returns, and the controller may announce it only then.
        still_ours = member_event.on_detour and member_event.time <= failure.recovered
        if not cut and member_event.time > failure.restored + slack and not still_ours:
            break
        if member_event.state in (MemberState.LEFT, MemberState.STANDBY):
            return member_event.time
        if member_event.state is not MemberState.SERVED:
            cut = True
        elif cut or not failure.lies_on(member_event.path):
            return member_event.time + member_event.late_for
    return FOREVER if cut else failure.restored


class _Causes:
    """Finds the failure that harmed a packet. It must be asked about packets in the order of sending."""

    def __init__(self, exposed: Sequence[Exposure]) -> None:
        self._coming = sorted(exposed, key=lambda each: each.start)[::-1]
        self._open: list[Exposure] = []

    def at(self, sent: int) -> Exposure | None:
        while self._coming and self._coming[-1].start <= sent:
            self._open.append(self._coming.pop())
        self._open = [each for each in self._open if sent <= each.end]

        def rank(each: Exposure) -> tuple[bool, bool, bool, int, int]:
            # The first failure that met the packet on its way, or else the last before it was sent.
            failure = each.failure
            distance = abs(failure.moment - sent)
            return not each.on_path, failure.of_controller, failure.moment < sent, distance, failure.time

        return min(self._open, key=rank, default=None)


def attribute(member: Member, exposed: Sequence[Exposure]) -> list[Loss]:
    """Fills in what each failure cost. Returns the losses before a first packet that failures caused."""
    if not exposed or not member.receptions:
        return []
    history, sent, early = member.history, member.sent, []
    causes, on_path = _Causes(exposed), [each for each in exposed if each.on_path]
    for reception in member.receptions:
        for loss in (*reception.before_first, *reception.losses):
            if loss.stop > len(sent) or loss.count <= _dropped_by_meter(history.at(sent[loss.start])):
                continue
            for cause, start, stop in _shares(loss, sent, causes.at(sent[loss.start]), on_path):
                gap = loss.gap * (stop - start) // loss.count
                cause.lost, cause.gap = cause.lost + stop - start, max(cause.gap, gap)
                cause.lost_before_refusal += bisect_left(sent, cause.refused, start, stop) - start
                cause.last_lost, cause.stream_back = sent[stop - 1], not loss.to_the_end
                if loss in reception.before_first:
                    early.append(Loss(start, stop, gap, loss.to_the_end))
    causes = _Causes(exposed)
    for time, arrival in sorted(times for each in member.receptions for times in each.late(history)):
        if late_cause := causes.at(time):
            late_cause.late, late_cause.last_late = late_cause.late + 1, time
            late_cause.lateness = max(late_cause.lateness, arrival - time - history.bound_at(time))
    for each in exposed:
        each.gap = max(each.gap, _gap_without_loss(member, each))
    return early


def _dropped_by_meter(stream: Stream) -> int:
    """Returns how many packets in a row the meter may drop, if the source sends above its rate."""
    pace = meter_pace(stream)
    return 2 * pace // stream.interval if pace > stream.interval else 0


def _shares(
    loss: Loss, sent: Sequence[int], cause: Exposure | None, on_path: Sequence[Exposure]
) -> Iterator[tuple[Exposure, int, int]]:
    """Divides a loss among failures. A later failure on the path takes over the rest of the loss, so that no
    packet counts twice."""
    start = loss.start
    for index in range(bisect_right(on_path, sent[start], key=lambda e: e.failure.moment), len(on_path)):
        later = on_path[index]
        if cause and cause.on_path and later.failure.moment <= cause.failure.moment:
            continue
        since = later.failure.moment if cause and cause.on_path else later.start
        if (cut := bisect_left(sent, since, start, loss.stop)) == loss.stop:
            break
        if cause and start < cut:
            yield cause, start, cut
        cause, start = later, cut
    if cause:
        yield cause, start, loss.stop


def _gap_without_loss(member: Member, exposure: Exposure) -> int:
    """Returns the gap that a change to a slower path opened. Only packets around the failure itself count, so
    that a stall of the machine is left out."""
    failure = exposure.failure
    if (reception := member.reception_at(failure.time)) is None:
        return 0
    first = max(0, bisect_right(reception.arrivals, failure.time) - 1)
    last = min(
        bisect_right(reception.arrivals, failure.done + exposure.in_flight), len(reception.numbers) - 1
    )
    numbers = reception.numbers
    return max((reception.gaps[i] for i in range(first, last) if numbers[i + 1] <= numbers[i] + 1), default=0)


def lost_by_chance(member: Member, exposure: Exposure) -> int:
    """Returns how many of the packets that count against a failure may have been lost at random."""
    first, last = bisect_left(member.sent, exposure.start), bisect_right(member.sent, exposure.last_lost)
    return most_lost(member.loss, max(0, last - first))
