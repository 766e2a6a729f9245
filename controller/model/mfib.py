"""The multicast forwarding information base (MFIB): all that one switch does for one channel.

It holds each version of the channel's tree, with that version's detours. A packet is marked with a version
where it enters, and follows only that version. So a whole tree can be replaced between two packets. On a
detour a packet also carries the detour's label.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import NamedTuple

from qoscast.controller.model.network import SwitchPort
from qoscast.controller.model.tree import Forwarding

VERSIONS = 16
ON_TREE = 0
"""The label of a packet that is on no detour."""


class Merge(StrEnum):
    """What a switch does with a packet that a detour brings, besides passing it along the detour."""

    NONE = "none"
    MEMBERS = "members"
    """It delivers to its own members only. The detour goes round it, so its children get their own copies."""
    ALL = "all"
    """It treats the packet as one from its parent."""


@dataclass(frozen=True, order=True, slots=True)
class Backup:
    """The start of a detour. While `port` is dead, its packets get the label and leave by `outputs`."""

    port: int
    label: int
    outputs: tuple[int, ...]
    forced: bool = False
    """The detour has replaced the branch, and is used whatever the state of the port."""


@dataclass(frozen=True, order=True, slots=True)
class Tunnel:
    """A later switch of a detour. Packets with the label that come by `in_port` leave by `outputs`."""

    label: int
    in_port: int
    outputs: tuple[int, ...]
    merge: Merge

    @property
    def has_effect(self) -> bool:
        return bool(self.outputs) or self.merge is not Merge.NONE


class Output(NamedTuple):
    """One copy of a packet that leaves a switch."""

    port: int
    label: int
    hold: int | None = None
    """The delay that the link adds on purpose, if the branch has a delay level."""


@dataclass(frozen=True, slots=True)
class VersionEntry:
    """What one switch does with the packets of one version of a channel's tree."""

    forwarding: Forwarding | None = None
    backups: tuple[Backup, ...] = ()
    tunnels: tuple[Tunnel, ...] = ()
    """Both are sorted, so that equal entries compare equal."""

    @property
    def is_empty(self) -> bool:
        return self.forwarding is None and not self.backups and not self.tunnels

    def forward(
        self, arrival: SwitchPort, label: int, stamp: int | None, is_live: Callable[[SwitchPort], bool]
    ) -> tuple[Merge, list[Output]]:
        """Says whether the switch takes a packet as part of the tree, and lists the copies that it sends on.

        This is the one model of what the OpenFlow rules do. The simulator's packets and `walk` both use it.
        """
        (switch, port), forwarding = arrival, self.forwarding
        merge, outputs = Merge.NONE, []
        if label != ON_TREE:
            for tunnel in self.tunnels:
                if (tunnel.label, tunnel.in_port) == (label, port):
                    merge, outputs = tunnel.merge, [Output(each, label) for each in tunnel.outputs]
        elif forwarding and forwarding.accepts(port, stamp):
            merge = Merge.ALL
        if forwarding is None:
            return Merge.NONE, outputs
        if merge is not Merge.ALL:
            return merge, outputs
        branches = set(forwarding.branches)
        for backup in self.backups:
            if backup.forced or (backup.port in branches and not is_live((switch, backup.port))):
                outputs += [Output(each, backup.label) for each in backup.outputs]
                if not backup.forced:
                    branches.remove(backup.port)
        if label == ON_TREE:
            branches.discard(port)  # OpenFlow does not send a packet back unless it is told to.
        holds = dict(forwarding.holds)
        return merge, outputs + [Output(each, ON_TREE, holds.get(each)) for each in sorted(branches)]

    def without(self, port: int) -> "VersionEntry":
        """The entry once that port has failed for good: its branch's detour stays on if the port returns."""

        def others(outputs: tuple[int, ...]) -> tuple[int, ...]:
            return tuple(each for each in outputs if each != port)

        forwarding = self.forwarding
        if forwarding is not None:
            holds = frozenset(each for each in forwarding.holds if each[0] != port)
            forwarding = replace(forwarding, branches=forwarding.branches - {port}, holds=holds)
        backups = (
            Backup(each.port, each.label, others(each.outputs), each.forced or each.port == port)
            for each in self.backups
            if others(each.outputs)
        )
        tunnels = (
            Tunnel(each.label, each.in_port, others(each.outputs), each.merge) for each in self.tunnels
        )
        return VersionEntry(forwarding, tuple(backups), tuple(each for each in tunnels if each.has_effect))


NO_ENTRY = VersionEntry()


@dataclass(frozen=True, slots=True)
class MfibEntry:
    """One switch's entries for one channel, by version."""

    active: int = 0
    """The version that a source's switch gives its packets."""
    entries: dict[int, VersionEntry] = field(default_factory=dict)

    @property
    def forwarding(self) -> Forwarding | None:
        return self.entries.get(self.active, NO_ENTRY).forwarding


NO_MFIB_ENTRY = MfibEntry()


class ProtectionLevel(StrEnum):
    """What a single failure on a member's path would do to it. The worst level comes first."""

    UNPROTECTED = "unprotected"
    LATE = "late"
    PROTECTED = "protected"


@dataclass(frozen=True, slots=True)
class Protection:
    """The level that is claimed for one member, and the reason why it is not higher."""

    channel: str
    member: SwitchPort
    level: ProtectionLevel
    reason: str = ""
