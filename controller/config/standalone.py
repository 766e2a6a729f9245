"""What a user has told the stand-alone controller. Everything else it finds out."""

from dataclasses import dataclass, field

from qoscast.controller.config.controller import Signalling
from qoscast.controller.model.channel import Channel


@dataclass(frozen=True)
class ArcConfig:
    delay: int | None = None
    bandwidth: int | None = None
    cost: float = 1
    jitter: int = 0


@dataclass(frozen=True)
class LinkConfig:
    a: str
    b: str
    there: ArcConfig
    back: ArcConfig
    port: int | None = None
    """At `a`, by the switch's own number, to tell parallel links apart."""


@dataclass(frozen=True)
class HostConfig:
    name: str
    address: str
    address6: str = ""
    place: tuple[str, int] | None = None
    """A switch, and its own number for the port. The host is there whatever anyone claims."""


@dataclass(frozen=True)
class StandaloneConfig:
    channels: tuple[Channel, ...] = ()
    """Their sources have addresses, but no places yet."""
    switch_names: dict[int, str] = field(default_factory=dict)
    """By datapath id."""
    aliases: dict[tuple[int, str], str] = field(default_factory=dict)
    """By datapath id and bridge, as `mn --custom` builds a switch whose name Linux would not take."""
    links: tuple[LinkConfig, ...] = ()
    other_links: bool = True
    hosts: dict[str, HostConfig] = field(default_factory=dict)
    """By address."""
    bandwidth: int | None = None
    """Of links that are given none."""
    allowance: int = 0
    signalling: Signalling = Signalling.WIRE
    bfd: bool = False
    notes: tuple[str, ...] = ()
