"""What the controller is started with."""

from dataclasses import dataclass
from enum import StrEnum

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import Network
from qoscast.controller.model.units import MS

HOP_ALLOWANCE = 3 * MS // 4
"""The time allowed for each switch to pass a packet on. Without it, a tree that just meets its bound on paper
would miss it on real switches."""


class Signalling(StrEnum):
    """How messages travel between agents: over the links, or directly inside the controller."""

    WIRE = "wire"
    DIRECT = "direct"


@dataclass(frozen=True)
class ControllerConfig:
    """The network and the channels that the controller starts with. The lab writes it to a file."""

    network: Network
    """The expected links, with the delays to plan on. Discovery decides which of them are up."""
    channels: tuple[Channel, ...]
    signalling: Signalling
    bfd: bool = False
    """The switches run BFD on every link."""
    user_apps: tuple[str, ...] = ()
    """The absolute paths of the files with users' own os-ken apps."""
