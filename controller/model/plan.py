"""All that one switch does for one channel: each version of its tree, with that version's detours.

A packet is marked with a version where it enters, and follows only that version. So a whole tree can be
replaced between two packets. On a detour it also carries the detour's label.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from controller.model.channel import Channel
from controller.model.network import Endpoint, Network
from controller.model.tree import Forwarding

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


@dataclass(frozen=True, order=True, slots=True)
class Tunnel:
    label: int
    in_port: int
    outputs: tuple[int, ...]
    merge: Merge


@dataclass(frozen=True, slots=True)
class Entry:
    forwarding: Forwarding | None = None
    backups: tuple[Backup, ...] = ()
    tunnels: tuple[Tunnel, ...] = ()
    """Both are sorted, so that equal entries compare equal."""

    @property
    def is_empty(self) -> bool:
        return self.forwarding is None and not self.backups and not self.tunnels

    def handle(
        self, arrival: Endpoint, label: int, stamp: int | None, is_live: Callable[[Endpoint], bool]
    ) -> tuple[frozenset[int], list[tuple[int, int]]]:
        """The members that get a packet, and each (port, label) that it goes on by."""
        (switch, port), forwarding, onward = arrival, self.forwarding, []
        merge = (
            Merge.ALL if label == ON_TREE and forwarding and forwarding.accepts(port, stamp) else Merge.NONE
        )
        for tunnel in self.tunnels if label != ON_TREE else ():
            if (tunnel.label, tunnel.in_port) == (label, port):
                merge, onward = tunnel.merge, [(output, label) for output in tunnel.outputs]
        if forwarding is None or merge is Merge.NONE:
            return frozenset(), onward
        for branch in sorted(forwarding.branches) if merge is Merge.ALL else ():
            backup = (
                None
                if is_live((switch, branch))
                else next((b for b in self.backups if b.port == branch), None)
            )
            if backup is not None:
                onward += [(output, backup.label) for output in backup.outputs]
            elif branch != port or label != ON_TREE:
                onward.append((branch, ON_TREE))
        return forwarding.members, onward


NO_ENTRY = Entry()


@dataclass(frozen=True, slots=True)
class Plan:
    active: int = 0
    """The version that a source's switch gives its packets."""
    entries: dict[int, Entry] = field(default_factory=dict)

    @property
    def forwarding(self) -> Forwarding | None:
        return self.entries.get(self.active, NO_ENTRY).forwarding


NO_PLAN = Plan()


class Cover(StrEnum):
    """Worst first."""

    UNPROTECTED = "unprotected"
    LATE = "late"
    PROTECTED = "protected"


@dataclass(frozen=True, slots=True)
class Protection:
    channel: str
    member: Endpoint
    cover: Cover
    reason: str = ""


def walk(
    network: Network, channel: Channel, entries: Mapping[str, Entry], is_up: Callable[[Endpoint], bool]
) -> tuple[Counter[Endpoint], set[Endpoint]]:
    """Follow a packet through detours too: its copies on each link, and the members that it reaches."""
    copies: Counter[Endpoint] = Counter()
    members: set[Endpoint] = set()
    roots = ((source, entries.get(source.switch, NO_ENTRY).forwarding) for source in channel.sources)
    arrivals = [(source.switch, source.port, ON_TREE, own.stamp) for source, own in roots if own]
    for switch, port, label, stamp in arrivals:
        served, onward = entries.get(switch, NO_ENTRY).handle((switch, port), label, stamp, is_up)
        members.update((switch, member) for member in served)
        for output, next_label in onward:
            if is_up((switch, output)):
                copies[switch, output] += 1
                if (arrival := (*network.arcs[switch, output].far_end, next_label, stamp)) not in arrivals:
                    arrivals.append(arrival)
    return copies, members
