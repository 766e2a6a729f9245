"""What the controller tells the lab when the lab asks."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from qoscast.controller.model.channel import Channel, MemberEvent, Reservation
from qoscast.controller.model.mfib import NO_ENTRY, MfibEntry, Protection
from qoscast.controller.model.network import SwitchPort
from qoscast.controller.model.tree import Forwarding

Installed = dict[str, dict[str, Forwarding]]
"""Channel -> switch -> what its rules do."""


@dataclass(frozen=True)
class ControllerStatus:
    """The controller's progress and counters. It is cheap to make, so the lab asks for it often."""

    switches_up: int
    links_up: int
    busy: bool
    """Some agent still waits for an answer or a timer."""
    member_events: tuple[MemberEvent, ...]
    messages: dict[str, int]
    openflow_errors: int = 0
    internal_errors: int = 0
    corrections: int = 0
    """Switches found with other rules than they were given, and put right."""
    flood_tree_ready: bool = True
    """The switches have the flood tree for the links that are up."""


@dataclass(frozen=True)
class InstalledState:
    """What the switches hold and what the agents have reserved. The invariants are checked on this."""

    installed: Installed
    """Read back from the switches."""
    reservations: tuple[Reservation, ...]
    policed: dict[str, int]
    """Channel -> packets that its meter has dropped."""
    silent: tuple[tuple[str, SwitchPort], ...] = ()
    """Channels' sources that are taken to have stopped."""
    protection: tuple[Protection, ...] = ()
    leftovers: tuple[tuple[str, str], ...] = ()
    """Channels and switches with rules of a version that is not in use."""
    dropped: dict[str, int] = field(default_factory=dict)
    """Packets from hosts that the switches or the controller dropped, by cause."""
    channels: tuple[Channel, ...] | None = None
    """Those that the controller has now, where they can differ from the scenario's."""
    refusing: tuple[tuple[str, str], ...] = ()
    """Switches that refuse a channel's rules, each with that channel."""
    second_trees: Installed = field(default_factory=dict)
    """Read back from the switches, for the channels that have one."""


def in_use(mfib: Mapping[str, Mapping[str, MfibEntry]]) -> tuple[Installed, tuple[tuple[str, str], ...]]:
    """Gives the forwarding of the versions in use, and the switches that hold anything else. `mfib` is by
    channel and switch.
    """
    installed = {
        name: {switch: mfib_entry.forwarding for switch, mfib_entry in own.items() if mfib_entry.forwarding}
        for name, own in mfib.items()
    }
    leftovers = tuple(
        (name, switch)
        for name, own in mfib.items()
        for switch, mfib_entry in own.items()
        if mfib_entry.entries.keys() != {mfib_entry.active} or not installed[name]
    )
    return installed, leftovers


def second_trees_in_use(mfib: Mapping[str, Mapping[str, MfibEntry]]) -> Installed:
    found: Installed = {}
    for name, own in mfib.items():
        for switch, mfib_entry in own.items():
            if forwarding := mfib_entry.entries.get(mfib_entry.active, NO_ENTRY).second_tree():
                found.setdefault(name, {})[switch] = forwarding
    return found
