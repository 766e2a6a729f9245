"""What a user has told the stand-alone controller. Everything else it finds out."""

from dataclasses import dataclass, field

from qoscast.controller.config.controller import Signalling
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import DEFAULT_MTU


@dataclass(frozen=True)
class ArcConfig:
    """The values that the user gave for one direction of a link. The others are measured or assumed."""

    delay: int | None = None
    bandwidth: int | None = None
    cost: float = 1
    jitter: int = 0
    loss: float = 0
    mtu: int = DEFAULT_MTU


@dataclass(frozen=True)
class LinkConfig:
    """A link that the configuration names, by the switches at its ends."""

    a: str
    b: str
    there: ArcConfig
    back: ArcConfig
    port: int | None = None
    """At `a`, by the switch's own number, to tell parallel links apart."""


@dataclass(frozen=True)
class HostConfig:
    """A host that the configuration names, by its address."""

    name: str
    address: str
    address6: str = ""
    place: tuple[str, int] | None = None
    """A switch, and its own number for the port. The host is there whatever anyone claims."""


@dataclass(frozen=True)
class StandaloneConfig:
    """The configuration file of `qoscast controller`, after it has been read and checked."""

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
