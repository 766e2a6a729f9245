"""Judges what the controller says of its members by the packets that they get, at every moment.

It shares no code with the controller: it reads the notices and the claims of protection, and nothing else.
"""

from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass

from qoscast.controller.model.channel import MemberState
from qoscast.controller.model.mfib import ProtectionLevel
from qoscast.controller.model.units import MS

START_UP = 5 * MS
"""A switch that returns to a tree keeps its input shut this much longer than it must, for fear of
duplicates."""


@dataclass
class Failure:
    time: int
    unnoticed: int
    claims: dict
    switch: str | None
    known: int = 0
    """When the controller could first know of it."""


class Judge:
    """Makes a world's failures, and afterwards lists each claim that its packets disprove."""

    def __init__(self, world):
        self.world, self.sim, self.bound = world, world.sim, world.channel.delay_bound
        self.failures, self.outages, self.left = [], [], defaultdict(list)
        self._last_claims = None
        self.lowered = []
        """When the channel's protection was changed."""

    @property
    def controller_runs(self):
        return self._last_claims is None

    def claims(self):
        if not self.controller_runs:
            return self._last_claims
        return {each.member[0]: each.level for each in self.sim.control_plane.protection.levels()}

    def fail_link(self, link, unnoticed=0):
        if link not in self.sim.down_links:
            self._note(unnoticed, None)
            if unnoticed:
                self.sim.drop_link(link, unnoticed)
            else:
                self.sim.set_link(link, up=False)

    def fail_switch(self, switch):
        if switch not in self.sim.failed_switches:
            self._note(0, switch)
            self.sim.set_switch(switch, up=False)

    def leave(self, switch):
        self.left[switch].append(self.sim.now())
        self.world.leave(switch)

    def change(self, **keys):
        self.world.change(**keys)
        self.bound = self.world.channel.delay_bound
        if not self.world.channel.protect or "hitless" in keys:
            self.lowered.append(self.sim.now())

    def kill_controller(self):
        if self.controller_runs:
            self._last_claims = self.claims()
            self.outages.append([self.sim.now(), None])
            self.sim.kill_controller()

    def restart_controller(self):
        self.kill_controller()
        self._last_claims, self.outages[-1][1] = None, self.sim.now()
        self.sim.restart_controller()

    def _note(self, unnoticed, switch):
        self.failures.append(Failure(self.sim.now(), unnoticed, self.claims(), switch))

    def broken_claims(self):
        for failure in self.failures:
            failure.known = failure.time + failure.unnoticed
            for start, end in self.outages:
                if start <= failure.known <= end:
                    failure.known = end
        member_events = defaultdict(list)
        for member_event in self.sim.control_plane.member_events:
            member_events[member_event.switch].append(member_event)
        found = []
        for host, own in member_events.items():
            arrivals = dict(reversed(self.world.arrivals[host]))
            if len(arrivals) < len(self.world.arrivals[host]):
                found.append(f"{host} got a packet twice")
            found += self._unserved(host, own, arrivals)[:1]
            found += self._late(host, own, arrivals)[:1]
            for failure in self.failures:
                found += self._unprotected(host, own, arrivals, failure)[:1]
        return found

    def _unserved(self, host, member_events, arrivals):
        """A packet may be lost only to a failure, or if the member is told so within the time to cross the
        tree."""
        times, found = [each.time for each in member_events], []
        for number, sent in self.world.sent_at.items():
            first = bisect_right(times, sent) - 1
            if number in arrivals or first < 0:
                continue
            # Or a switch has changed to another source, which it cannot do between two packets.
            starts = not first or member_events[first - 1].path[:1] != member_events[first].path[:1]
            if starts and sent <= times[first] + START_UP:
                continue
            longest = max(
                self.bound, *(each.delay or 0 for each in member_events[max(0, first - 1) : first + 2])
            )
            during = member_events[first : bisect_right(times, sent + 2 * longest)]
            if not all(each.state is MemberState.SERVED or each.on_detour for each in during):
                continue
            if len({each.path[0] for each in during}) > 1:
                continue
            if any(member_events[first].time <= time <= sent + 2 * longest for time in self.left[host]):
                continue
            if any(
                start <= sent + 2 * longest and sent <= end
                for start, end in self.outages
                if self._broke(start, end)
            ):
                continue
            if not any(each.time - longest <= sent <= each.known + longest for each in self.failures):
                found.append(f"{host} was called served, but lacks the packet of {sent / MS} ms")
        return found

    def _broke(self, start, end):
        """Whether a failure was still being repaired when the controller went down."""
        return any(start - 1000 * MS <= each.known and each.time <= end for each in self.failures)

    def _late(self, host, member_events, arrivals):
        announced = []
        for index, member_event in enumerate(member_events):
            if member_event.on_detour and member_event.delay > self.bound:
                later = (each.time for each in member_events[index + 1 :] if each.state is MemberState.SERVED)
                announced.append(
                    (member_event.time - member_event.delay, next(later, self.sim.now()) + member_event.delay)
                )
            elif member_event.late_for:
                announced.append((member_event.time, member_event.time + member_event.late_for))
        # Nobody can announce what the switches do before the controller knows of it.
        announced += [
            (each.time, each.known + 10 * self.bound) for each in self.failures if each.known > each.time
        ]
        announced += [(start, end + self.bound) for start, end in self.outages if self._broke(start, end)]
        times, found = [each.time for each in member_events], []
        for number, arrival in arrivals.items():
            sent = self.world.sent_at[number]
            if arrival - sent <= self.bound or any(start <= arrival <= end for start, end in announced):
                continue
            if member_events[bisect_right(times, arrival) - 1].state in (
                MemberState.REFUSED,
                MemberState.LEFT,
                MemberState.STANDBY,
            ):
                continue
            # A packet that was on its way at a failure may be lost, so it may also be late.
            if not any(sent <= each.time <= arrival for each in self.failures):
                found.append(f"{host} got the packet of {sent / MS} ms only at {arrival / MS} ms")
        return found

    def _unprotected(self, host, member_events, arrivals, failure):
        """The claim holds until the next failure, unless the member is no longer meant to get the stream."""
        sources = {source.switch for source in self.world.channel.sources}
        claim = failure.claims.get(host)
        if claim not in (ProtectionLevel.PROTECTED, ProtectionLevel.HITLESS) or failure.switch in (
            host,
            *sources,
        ):
            return []
        others = [each for each in self.failures if each is not failure]
        if any(each.time <= failure.time <= each.known for each in others):
            return []
        ends = [each.time for each in others if each.time > failure.time]
        ends += [time for time in self.left[host] if time >= self._joined(member_events, failure.time)]
        gone = MemberState.STANDBY, MemberState.REFUSED if self.world.channel.protocol == "dcmr" else None
        ends += [each.time for each in member_events if each.time >= failure.time and each.state in gone]
        start, end = failure.time + failure.unnoticed, min(ends, default=self.sim.now()) - self.bound
        if claim is ProtectionLevel.HITLESS:  # Not even the packets in flight may be lost.
            # Unless they were harmed by an earlier failure, or sent before the member was served.
            since = [each.known + self.bound for each in others if each.time <= failure.time]
            start = max(failure.time - self.bound, self._joined(member_events, failure.time), *since)
            end = min(
                [end, *(time - self.bound for time in self.lowered if time >= failure.time - self.bound)]
            )
        return [
            f"{host}, {claim} at {failure.time / MS} ms, missed the packet of {sent / MS} ms"
            for number, sent in self.world.sent_at.items()
            if start < sent < end and arrivals.get(number, end + 10 * self.bound) - sent > self.bound
        ]

    def _joined(self, member_events, before):
        return max(
            (each.time for each in member_events if each.time <= before and each.state is MemberState.SERVED),
            default=0,
        )
