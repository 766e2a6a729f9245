"""All that one switch does for one channel: each version of its tree, with that version's detours.

A packet is marked with a version where it enters, and follows only that version. So a whole tree can be
replaced between two packets. On a detour it also carries the detour's label.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import StrEnum

from qoscast.controller.model.network import SwitchPort
from qoscast.controller.model.tree import Forwarding

VERSIONS = 16
ON_TREE = 0
"""The label of a packet that is on no detour."""


class Merge(StrEnum):
    NONE = "none"
    MEMBERS = "members"
    """For a switch that the detour goes round: its children get their own copies."""
    ALL = "all"


@dataclass(frozen=True, order=True, slots=True)
class Backup:
    """While `port` is dead, its packets get the label and leave by `outputs`."""

    port: int
    label: int
    outputs: tuple[int, ...]
    forced: bool = False
    """The detour has replaced the branch, and is used whatever the state of the port."""


@dataclass(frozen=True, order=True, slots=True)
class Tunnel:
    label: int
    in_port: int
    outputs: tuple[int, ...]
    merge: Merge

    @property
    def has_effect(self) -> bool:
        return bool(self.outputs) or self.merge is not Merge.NONE


@dataclass(frozen=True, slots=True)
class VersionEntry:
    forwarding: Forwarding | None = None
    backups: tuple[Backup, ...] = ()
    tunnels: tuple[Tunnel, ...] = ()
    """Both are sorted, so that equal entries compare equal."""

    @property
    def is_empty(self) -> bool:
        return self.forwarding is None and not self.backups and not self.tunnels

    def handle(
        self, arrival: SwitchPort, label: int, stamp: int | None, is_live: Callable[[SwitchPort], bool]
    ) -> tuple[Merge, list[tuple[int, int]]]:
        """Whether a packet goes to the members here, and each (port, label) that it goes on by."""
        (switch, port), forwarding, onward = arrival, self.forwarding, []
        merge = (
            Merge.ALL if label == ON_TREE and forwarding and forwarding.accepts(port, stamp) else Merge.NONE
        )
        for tunnel in self.tunnels if label != ON_TREE else ():
            if (tunnel.label, tunnel.in_port) == (label, port):
                merge, onward = tunnel.merge, [(output, label) for output in tunnel.outputs]
        if forwarding is None:
            return Merge.NONE, onward
        if merge is not Merge.ALL:
            return merge, onward
        branches = set(forwarding.branches)
        for backup in self.backups:
            if backup.forced or (backup.port in branches and not is_live((switch, backup.port))):
                onward += [(output, backup.label) for output in backup.outputs]
                if not backup.forced:
                    branches.remove(backup.port)
        onward += [(branch, ON_TREE) for branch in sorted(branches) if branch != port or label != ON_TREE]
        return merge, onward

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
    active: int = 0
    """The version that a source's switch gives its packets."""
    entries: dict[int, VersionEntry] = field(default_factory=dict)

    @property
    def forwarding(self) -> Forwarding | None:
        return self.entries.get(self.active, NO_ENTRY).forwarding


NO_MFIB_ENTRY = MfibEntry()


class ProtectionLevel(StrEnum):
    """Worst first."""

    UNPROTECTED = "unprotected"
    LATE = "late"
    PROTECTED = "protected"


@dataclass(frozen=True, slots=True)
class Protection:
    channel: str
    member: SwitchPort
    level: ProtectionLevel
    reason: str = ""
