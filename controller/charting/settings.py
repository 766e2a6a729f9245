"""What a user has told the stand-alone controller. Everything else it finds out."""

from dataclasses import dataclass, field

from controller.model.channel import Channel
from controller.model.deployment import Signalling


@dataclass(frozen=True)
class GivenArc:
    delay: int | None = None
    bandwidth: int | None = None
    cost: float = 1
    jitter: int = 0


@dataclass(frozen=True)
class GivenLink:
    a: str
    b: str
    there: GivenArc
    back: GivenArc
    port: int | None = None
    """At `a`, by the switch's own number, to tell parallel links apart."""


@dataclass(frozen=True)
class GivenHost:
    name: str
    address: str
    address6: str = ""
    place: tuple[str, int] | None = None
    """A switch, and its own number for the port. The host is there whatever anyone claims."""


@dataclass(frozen=True)
class Settings:
    channels: tuple[Channel, ...] = ()
    """Their sources have addresses, but no places yet."""
    switch_names: dict[int, str] = field(default_factory=dict)
    """By datapath id."""
    aliases: dict[tuple[int, str], str] = field(default_factory=dict)
    """By datapath id and bridge, as `mn --custom` builds a switch whose name Linux would not take."""
    links: tuple[GivenLink, ...] = ()
    other_links: bool = True
    hosts: dict[str, GivenHost] = field(default_factory=dict)
    """By address."""
    bandwidth: int | None = None
    """Of links that are given none."""
    allowance: int = 0
    signalling: Signalling = Signalling.WIRE
    bfd: bool = False
    notes: tuple[str, ...] = ()
