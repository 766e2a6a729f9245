"""What the lab tells the controller's process, and what it hears back."""

from dataclasses import dataclass
from enum import StrEnum

from controller.model.channel import Channel, Notice, Reservation
from controller.model.network import Endpoint, Network
from controller.model.tree import Forwarding

Installed = dict[str, dict[str, Forwarding]]
"""Channel -> switch -> what its rules do."""


class Signalling(StrEnum):
    WIRE = "wire"
    DIRECT = "direct"


@dataclass(frozen=True)
class Deployment:
    network: Network
    """The wiring plan, with planning delays. Discovery decides which of its links exist."""
    channels: tuple[Channel, ...]
    signalling: Signalling


@dataclass(frozen=True)
class Status:
    switches_up: int
    links_up: int
    busy: bool
    """Some agent still waits for an answer or a timer."""
    notices: tuple[Notice, ...]
    messages: dict[str, int]
    openflow_errors: int = 0
    internal_errors: int = 0


@dataclass(frozen=True)
class Holdings:
    installed: Installed
    """Read back from the switches."""
    reservations: tuple[Reservation, ...]
    policed: dict[str, int]
    """Channel -> packets that its meter has dropped."""
    silent: tuple[tuple[str, Endpoint], ...] = ()
    """Channels' sources that are taken to have stopped."""


def datapath_ids(network: Network) -> dict[str, int]:
    return {switch: number for number, switch in enumerate(network.switches, 1)}
