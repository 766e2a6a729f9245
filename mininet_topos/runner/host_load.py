"""Whether the machine kept up with a lab, from what was measured meanwhile. docs/reports.md has the rules."""

from dataclasses import dataclass

LATE_MS = 2
"""A packet that leaves this long after it was due is late. That is several times a hop's allowance."""
LATE_SHARE = 0.1
STOLEN_SHARE = 0.2
FLAT_OUT_SECONDS, FLAT_OUT_SHARE = 2, 0.5
SWITCH_WAIT_MS = 0.75
"""A longer wait for a processor uses up the whole of a hop's usual allowance."""
STALL_MS = 100
FEWEST_PACKETS = 50


@dataclass(frozen=True)
class SchedulingLag:
    """How many packets a process sent, how many of them left late, and how late the worst one was."""

    packets: int = 0
    late: int = 0
    worst_ms: float = 0

    @property
    def late_share(self) -> float:
        return self.late / max(1, self.packets)


@dataclass(frozen=True)
class HostLoad:
    """Measurements of how busy the machine was during a lab. A value is None if this lab or this kernel
    cannot measure it."""

    seconds: float
    cpu_idle: float
    cpu_stolen: float
    senders: SchedulingLag
    delay_line: SchedulingLag | None = None
    switch_wait_ms: float | None = None
    """How long a switch waited for a processor, on average, each time that it had work."""
    switch_flat_out_s: float | None = None
    delay_line_flat_out_s: float | None = None
    tap_drops: int = 0
    socket_drops: int = 0
    switch_drops: int = 0

    @property
    def overloaded(self) -> bool:
        return any(sign for _, sign in self.evidence())

    @property
    def stall_ms(self) -> float:
        return max(self.senders.worst_ms, self.delay_line.worst_ms if self.delay_line else 0)

    def evidence(self) -> list[tuple[str, bool]]:
        """Returns each finding as text, and whether it is a sign of overload."""
        found = []
        for who, each in ("the senders", self.senders), ("the delay line", self.delay_line):
            if each and each.packets:
                text = (
                    f"{who} ran over {LATE_MS} ms late with {each.late_share:.1%} of {each.packets:,} "
                    f"packets, and {each.worst_ms:.1f} ms at worst"
                )
                found.append((text, each.packets >= FEWEST_PACKETS and each.late_share > LATE_SHARE))
        if (wait := self.switch_wait_ms) is not None:
            text = f"a switch with work waited {wait:.2f} ms for a processor, on average"
            found.append((text, wait > SWITCH_WAIT_MS))
        for who, time in ("a switch", self.switch_flat_out_s), ("the delay line", self.delay_line_flat_out_s):
            if time:
                sign = time >= min(FLAT_OUT_SECONDS, FLAT_OUT_SHARE * self.seconds)
                found.append(
                    (f"{who} was busy without a pause for {time:.1f} s of {self.seconds:.1f} s", sign)
                )
        for where, count in (
            ("the switches'", self.switch_drops),
            ("the delay line's", self.tap_drops),
            ("the receivers'", self.socket_drops),
        ):
            if count:
                found.append((f"{count:,} packet{'s' * (count != 1)} overflowed {where} buffers", True))
        # Idle time alone proves nothing: work of low priority uses it up, and yields at once.
        text = f"the processors were {self.cpu_idle:.0%} idle, and a hypervisor took {self.cpu_stolen:.0%}"
        return [*found, (text, self.cpu_stolen > STOLEN_SHARE)]

    def verdict(self) -> str:
        """Returns a warning for the user, or the empty string if the machine kept up."""
        if self.overloaded:
            return (
                "The emulation was overloaded. The figures are as measured, but delays, gaps and losses "
                "include this machine's own, so do not judge the protocol by them. Lower the rates, "
                "use fewer switches or stop other work; in a virtual machine, try --keep-awake."
            )
        if self.stall_ms >= STALL_MS:
            return (
                f"This machine stalled for up to {self.stall_ms:.0f} ms, which may show as a gap or a delay."
            )
        return ""
