"""A channel, and what becomes of its members."""

from dataclasses import dataclass
from enum import StrEnum

from controller.model.network import Host
from controller.model.units import MBIT, format_delay


class Rejoin(StrEnum):
    """How the part of a tree below a failure comes back."""

    MEMBERS = "members"
    SUBTREE = "subtree"


@dataclass(frozen=True)
class Channel:
    name: str
    group: str
    source: Host
    delay_bound: int
    rate: int = MBIT
    protocol: str = "auto"
    rejoin: Rejoin = Rejoin.MEMBERS


class Standing(StrEnum):
    WAITING = "waiting"
    SERVED = "served"
    CUT_OFF = "cut_off"
    REFUSED = "refused"
    LEFT = "left"


@dataclass(frozen=True)
class Notice:
    """A member's standing has changed. This is the controller's belief, not a measurement."""

    time: int
    channel: str
    switch: str
    port: int
    standing: Standing
    delay: int | None = None
    path: tuple[str, ...] = ()
    reason: str = ""


def switch_down_reason(switch: str) -> str:
    return f"its switch {switch} is down"


def out_of_reach_reason(channel: Channel, least_delay: int | None) -> str:
    if least_delay is None:
        return f"no path from the source's switch {channel.source.switch}"
    bound = format_delay(channel.delay_bound)
    return f"least possible delay is {format_delay(least_delay)}, bound is {bound}"
