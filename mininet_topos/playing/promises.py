"""Holds what a member was told against its packets, at every moment. docs/reports.md has the rules."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from controller.model.channel import Standing
from controller.model.plan import Cover
from controller.model.units import MS, SECOND
from mininet_topos.playing.attribution import Exposure, Member
from mininet_topos.playing.director import Director
from mininet_topos.playing.failures import Failure
from mininet_topos.playing.load import Load
from mininet_topos.playing.measurement import Loss, has_stream, meter_pace, time_to_repair
from mininet_topos.playing.periods import FOREVER, Periods

FAR_MORE = 2
"""Times what detection and the packets in flight explain."""
LAB_FAILOVER, LAB_REPAIR = 200 * MS, 2 * SECOND
"""Added in the lab, whose switches and controller wait for a processor in ways that are not measured."""
OVERLOADED = "the emulation was overloaded"


@dataclass(frozen=True)
class Conditions:
    """What the whole run showed of the machine and the links, which can excuse a loss."""

    load: Load | None = None
    queue_drops: int = 0


@dataclass(frozen=True)
class Outage:
    """A time, far longer than a repair, when a member was called served and had no stream."""

    start: int
    duration: int
    loss: Loss
    excuse: str


class Judge:
    """Knows when the controller could not act, and so how much loss is explained."""

    def __init__(self, director: Director, conditions: Conditions) -> None:
        self._stage, self._conditions = director.stage, conditions
        self._has_bfd = bool(director.scenario.bfd)
        failures = director.failure_log.failures
        self._of_parts = [each for each in failures if not each.of_controller]
        self._of_switch: defaultdict[str | None, list[Failure]] = defaultdict(list)
        for each in self._of_parts:
            self._of_switch[each.switch].append(each)
        kills = [(each.time, each.recovered) for each in failures if each.of_controller]
        if self._stage.exact:
            kills = []  # The simulator's new controller is there at once.
        self._downtime = Periods(kills)
        self._unaware = Periods([*kills, *((each.time, each.recovered) for each in failures if each.silent)])
        changes = defaultdict(list)
        for entry in director.story:
            if entry.kind in ("silence", "resume", "channel_changed"):
                channel = director.channels[str(entry.details["channel"])]
                end = entry.time + 2 * channel.silence_limit + time_to_repair(channel)
                changes[channel.name].append((entry.time - channel.delay_bound, end))
        self._changes = defaultdict(Periods, {name: Periods(own) for name, own in changes.items()})

    def claim(self, member: Member, exposure: Exposure) -> tuple[bool | None, str]:
        """Whether a claim of protection was kept, or None if it cannot be judged; and why."""
        if exposure.claim is None or exposure.claim.cover is Cover.UNPROTECTED:
            return None, ""
        failure, stream = exposure.failure, member.stream
        if failure.switch == member.host.switch:
            return None, "protection does not cover its own switch"
        if exposure.path and failure.switch == exposure.path[0]:
            return None, "protection does not cover its source's switch"
        explained = exposure.in_flight + self._stage.time_to_notice(failure.silent)
        by_probes = failure.silent and not self._has_bfd
        if by_probes:  # No switch notices, so the controller must repair.
            explained += time_to_repair(stream.channel)
        allowed = FAR_MORE * explained + failure.done - failure.moment + 2 * meter_pace(stream)
        allowed += 0 if self._stage.exact else LAB_FAILOVER
        if (excess := exposure.lost * stream.interval - allowed) <= 0:
            return True, ""
        if exposure.claim.cover is Cover.LATE and exposure.lost_before_refusal * stream.interval <= allowed:
            return None, "it was refused afterwards, and a late detour promises no repair within the bounds"
        during = exposure.start, exposure.last_lost + stream.channel.delay_bound
        if failure.follows_another or self._is_followed(exposure, during[1]):
            return None, "protection covers one failure at a time"
        if by_probes and self._downtime.touches(*during):
            return None, "without BFD, only the controller finds a silent failure"
        if self._changes[stream.channel.name].touches(*during):
            return None, "the channel or its sources changed meanwhile"
        if excuse := self._excuse(member, excess):
            return None, excuse
        return False, f"detection and the packets in flight explain at most {allowed // stream.interval}"

    def outages(self, member: Member) -> Iterator[Outage]:
        stream, sent, notices = member.stream, member.sent, member.notices
        allowed = time_to_repair(stream.channel) + 3 * meter_pace(stream)
        allowed += 0 if self._stage.exact else LAB_REPAIR
        times = pairwise([*(each.time for each in notices), FOREVER])
        served = Periods(period for each, period in zip(notices, times, strict=True) if has_stream(each))
        changes = self._changes[stream.channel.name]
        # A host on a dead switch counts as refused, even if the controller died before it could say so.
        dead = Periods((each.time, each.restored) for each in self._of_switch[member.host.switch])
        for stretch in member.stretches or ():
            for loss in (*stretch.before_first, *stretch.losses):
                if loss.stop > len(sent) or sent[loss.stop - 1] - sent[loss.start] <= allowed:
                    continue
                parts = (
                    (stop - start, start)
                    for told in served.inside(sent[loss.start], sent[loss.stop - 1])
                    for alive in dead.outside(*told)
                    for aware in self._unaware.outside(*alive)
                    for start, stop in changes.outside(*aware)
                )
                duration, start = max(parts, default=(0, 0))
                if duration > allowed:
                    yield Outage(start, duration, loss, self._excuse(member, duration - allowed))

    def _is_followed(self, exposure: Exposure, until: int) -> bool:
        failure = exposure.failure
        index = bisect_right(self._of_parts, until, key=lambda each: each.time)
        latest = self._of_parts[max(0, index - 2) : index]
        return any(each is not failure and each.moment >= failure.moment for each in latest)

    def _excuse(self, member: Member, excess: int) -> str:
        load, stream = self._conditions.load, member.stream
        if load and load.overloaded:
            return OVERLOADED
        if load and excess <= load.stall_ms * MS:
            return f"the machine stalled for up to {load.stall_ms:.0f} ms"
        if not stream.channel.rate and excess <= self._conditions.queue_drops * stream.interval:
            return "the channel reserves nothing, and queues overflowed"
        return ""


def announced_times(member: Member, exposed: Sequence[Exposure], over: int) -> list[tuple[int, int]]:
    """The times of arrival for which the member was told of a delay above `over`, or of any lateness."""
    found, repaired = [], FOREVER
    struck = Periods(
        (each.failure.moment, each.end + 1) for each in exposed if not each.failure.of_controller
    )
    for notice in reversed(member.notices):
        if notice.standing is Standing.SERVED:
            repaired = notice.time
            if notice.late_for:
                found.append((notice.time, notice.time + notice.late_for + 1))
        elif notice.on_detour and (delay := notice.delay or 0) > over:
            # The switch took the detour before the controller could say so.
            found.append((struck.start_of(notice.time), repaired + delay + 1))
    for each in exposed:
        called_late = each.on_path and each.claim and each.claim.cover is Cover.LATE
        if called_late and (stretch := member.stretch_at(each.failure.time)):
            found.append((each.failure.moment, each.end + stretch.slowest + 1))
    return found
