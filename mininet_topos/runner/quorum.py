"""Finds the times when a channel serves fewer members than its quorum."""

from collections import Counter
from dataclasses import dataclass, replace

from qoscast.controller.model.channel import Channel, MemberEvent, MemberState
from qoscast.controller.model.network import SwitchPort
from qoscast.mininet_topos.runner.measurement import has_stream, time_to_repair
from qoscast.mininet_topos.scenarios.scenario import Stream


@dataclass
class Shortfall:
    """A period in which a quorum was not met. `end` is None while it lasts."""

    channel: str
    quorum: int
    start: int
    fewest: int
    end: int | None = None


class QuorumMonitor:
    """Counts one channel's served members from its member events, and records each shortfall. If a lost
    member is replaced within the time of a repair, that is no shortfall."""

    def __init__(self, channel: Channel, quorum: int, now: int) -> None:
        self.channel = channel
        self.shortfalls: list[Shortfall] = []
        self._quorum = quorum
        self._states: dict[SwitchPort, str] = {}
        self._counts: Counter[str] = Counter()
        self._open: Shortfall | None = Shortfall(channel.name, quorum, now, 0)
        self._reported = False
        self._too_few_at: int | None = None
        """When the pool became too small, so that waiting is of no use."""

    def set_channel(self, channel: Channel, quorum: int, now: int) -> None:
        """Goes on under new settings. The members keep their states, since the tree is not taken down."""
        self.channel = channel
        if quorum != self._quorum:
            if self._open:
                self._open.end = now
            served = self._counts["served"]
            self._open = Shortfall(channel.name, quorum, now, served) if served < quorum else None
            self._quorum, self._reported, self._too_few_at = quorum, False, None

    def expect(self, member: SwitchPort) -> None:
        """Notes that a host has joined, and that the controller has not answered yet."""
        if member not in self._states or self._states[member] == "gone":
            self._set(member, "waiting")

    def hear(self, member_event: MemberEvent) -> list[tuple[int, str]]:
        """Applies a member event. Returns new lines for the event log, with their times."""
        lines = self.review(member_event.time) if self._open and self._open.start < member_event.time else []
        out = {MemberState.LEFT: "gone", MemberState.REFUSED: "refused"}.get(member_event.state)
        self._set(
            (member_event.switch, member_event.port),
            out or ("served" if has_stream(member_event) else "waiting"),
        )
        served = self._counts["served"]
        if served < self._quorum:
            self._open = self._open or Shortfall(self.channel.name, self._quorum, member_event.time, served)
            self._open.fewest = min(self._open.fewest, served) if self._reported else served
            if out and served + self._counts["waiting"] < self._quorum:
                self._too_few_at = member_event.time
        elif self._open:
            self._open.end = member_event.time
            if self._reported:
                lines.append((member_event.time, f"{self.channel.name}: the quorum of {self._quorum} is met"))
            self._open, self._reported, self._too_few_at = None, False, None
        return lines

    def review(self, now: int, final: bool = False) -> list[tuple[int, str]]:
        """Reports the current shortfall once it has lasted too long. Returns lines as `hear` does."""
        if self._open is None or self._reported:
            return []
        if self._too_few_at is not None:
            now = self._too_few_at
        elif not final and now - self._open.start <= time_to_repair(self.channel):
            return []
        self._reported = True
        self.shortfalls.append(self._open)
        served = f"{self._open.fewest} member{' is' if self._open.fewest == 1 else 's are'} served"
        return [(now, f"{self.channel.name}: the quorum of {self._quorum} is not met: {served}")]

    def _set(self, member: SwitchPort, state: str) -> None:
        self._counts[self._states.get(member, "")] -= 1
        self._counts[state] += 1
        self._states[member] = state


class QuorumLog:
    """Keeps a `QuorumMonitor` for each channel that has a quorum, and the shortfalls of the whole run."""

    def __init__(self) -> None:
        self.monitors: dict[str, QuorumMonitor] = {}
        self._past_shortfalls: list[Shortfall] = []

    def change_stream(self, name: str, before: Stream | None, after: Stream | None, now: int) -> None:
        """Follows a channel that is added, changed or deleted. A tree that is built from nothing gets a new
        monitor."""
        monitor, quorum = self.monitors.get(name), after.channel.quorum if after else None
        if monitor and before and after and quorum and before.has_packets_of(after):
            monitor.set_channel(after.channel, quorum, now)
            return
        if monitor:
            del self.monitors[name]
            self._past_shortfalls += [replace(each, end=each.end or now) for each in monitor.shortfalls]
        if after and quorum:
            self.monitors[name] = QuorumMonitor(after.channel, quorum, now)

    def shortfalls(self) -> list[Shortfall]:
        current = (each for monitor in self.monitors.values() for each in monitor.shortfalls)
        return sorted([*self._past_shortfalls, *current], key=lambda each: each.start)
