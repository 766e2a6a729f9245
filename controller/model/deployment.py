"""What the lab tells the controller's process, and what it hears back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from controller.model.channel import Channel, Notice, Reservation
from controller.model.network import Endpoint, Network
from controller.model.plan import Plan, Protection
from controller.model.tree import Forwarding
from controller.model.units import MS

HOP_ALLOWANCE = 3 * MS // 4
"""Switching time. Without it, a tree that just meets its bound on paper would miss it on the wire."""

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
    bfd: bool = False
    """The switches run BFD on every link."""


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
    corrections: int = 0
    """Switches found with other rules than they were given, and put right."""


@dataclass(frozen=True)
class Holdings:
    installed: Installed
    """Read back from the switches."""
    reservations: tuple[Reservation, ...]
    policed: dict[str, int]
    """Channel -> packets that its meter has dropped."""
    silent: tuple[tuple[str, Endpoint], ...] = ()
    """Channels' sources that are taken to have stopped."""
    protection: tuple[Protection, ...] = ()
    leftovers: tuple[tuple[str, str], ...] = ()
    """Channels and switches with rules of a version that is not in use."""
    dropped: dict[str, int] = field(default_factory=dict)
    """Packets from hosts that the controller did not act on, by cause."""
    channels: tuple[Channel, ...] | None = None
    """Those that the controller has now, where they can differ from the scenario's."""
    refusing: tuple[tuple[str, str], ...] = ()
    """Switches that refuse a channel's rules, each with that channel."""


def in_use(plans: Mapping[str, Mapping[str, Plan]]) -> tuple[Installed, tuple[tuple[str, str], ...]]:
    """From plans by channel and switch: the trees in use, and the leftovers."""
    installed = {
        name: {switch: plan.forwarding for switch, plan in own.items() if plan.forwarding}
        for name, own in plans.items()
    }
    leftovers = tuple(
        (name, switch)
        for name, own in plans.items()
        for switch, plan in own.items()
        if plan.entries.keys() != {plan.active} or not installed[name]
    )
    return installed, leftovers


def datapath_ids(network: Network) -> dict[str, int]:
    return {switch: number for number, switch in enumerate(network.switches, 1)}
