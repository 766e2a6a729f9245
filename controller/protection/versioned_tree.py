"""One channel's rules on all switches: the agents' tree, its protection, and older versions still in use.

This is only the record, and the way from it to each switch's MFIB entry. `switchover.py` decides when
versions change.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.mfib import (
    NO_ENTRY,
    SECOND_TREE,
    VERSIONS,
    Backup,
    Merge,
    MfibEntry,
    Tunnel,
    VersionEntry,
)
from qoscast.controller.model.network import Arc, SwitchPort
from qoscast.controller.model.tree import NO_TREE, Forwarding, Tree
from qoscast.controller.planners.detours import Detour

Inputs = frozenset[tuple[int, int | None]]

# Channels take the same detours round the same links.
_backup, _tunnel = lru_cache(2**14)(Backup), lru_cache(2**14)(Tunnel)


class VersionedTree:
    """The versions of one channel's tree.

    `active` is the version that the sources put on their packets. `pending` is the one that `forwarding`,
    `detours` and `second` describe. The two are the same except during a switchover.
    """

    def __init__(
        self, channel: Channel, label_of: Callable[[Arc], int], on_change: Callable[["VersionedTree"], None]
    ) -> None:
        self.channel = channel
        self.forwarding: dict[str, Forwarding] = {}
        self.detours: dict[SwitchPort, Detour] = {}
        self.second = NO_TREE
        self.active = self.pending = self.changes = 0
        self.retained: dict[int, dict[str, VersionEntry]] = {}
        """Versions that the agents no longer write to: the frozen one, and those that are draining."""
        self._label_of, self._on_change = label_of, on_change
        self._changed: dict[str, None] = {}
        self._touching: defaultdict[str, dict[SwitchPort, Detour]] = defaultdict(dict)
        """For each switch: the detours that cross it, by the branch that they protect."""
        self._parents: dict[SwitchPort, tuple[Inputs, ...]] = {}
        """For each detour: the incoming ports that the switches at its ends had when it was planned."""
        self._installed: dict[str, MfibEntry] = {}

    @property
    def frozen(self) -> bool:
        return self.active != self.pending

    def uses_any(self, switch_ports: Iterable[SwitchPort]) -> bool:
        return any(
            switch in self.forwarding and port in self.forwarding[switch].branches
            for switch, port in switch_ports
        )

    def set_forwarding(self, switch: str, forwarding: Forwarding | None) -> None:
        if forwarding is None:
            self.forwarding.pop(switch, None)
        else:
            self.forwarding[switch] = forwarding
        self.mark_changed([switch])

    def set_detour(self, switch_port: SwitchPort, detour: Detour | None) -> None:
        """The change goes out with the next `mark_changed`, so that a switch gets all its detours at once."""
        if (
            detour is not None
            and detour == self.detours.get(switch_port)
            and self._parents[switch_port] == self._inputs(detour)
        ):
            return
        switches = {switch_port[0]}
        if old := self.detours.pop(switch_port, None):
            switches.update(arc.peer for arc in old.arcs)
            for switch in switches:
                del self._touching[switch][switch_port]
            del self._parents[switch_port]
        if detour is not None:
            self.detours[switch_port] = detour
            self._parents[switch_port] = self._inputs(detour)
            for switch in switch_port[0], *(arc.peer for arc in detour.arcs):
                self._touching[switch][switch_port] = detour
                switches.add(switch)
        self._changed.update(dict.fromkeys(sorted(switches)))

    def set_second_tree(self, second: Tree) -> None:
        before, self.second = self.second, second
        if before != second:
            self.mark_changed(each for tree in (before, second) for each in (*tree.roots, *tree.arc_into))

    def _inputs(self, detour: Detour) -> tuple[Inputs, ...]:
        return tuple(self.forwarding[each].iifs for each in detour.merges)

    def entries(self) -> dict[str, VersionEntry]:
        return {
            switch: self._entry(switch)
            for switch in {*self.forwarding, *self._touching, *self.second.arc_into}
        }

    def merges_at(self, switch_port: SwitchPort, switch: str) -> bool:
        """Whether that branch's detour still hands its packets to the switch."""
        planned = zip(self.detours[switch_port].merges, self._parents[switch_port], strict=True)
        return switch in self.forwarding and (switch, self.forwarding[switch].iifs) in planned

    def has_detour_at(self, switch: str) -> bool:
        """The second tree counts as a detour."""
        return bool(self._touching.get(switch)) or any(
            switch in (arc.switch, arc.peer) for arc in self.second.arc_into.values()
        )

    def freeze(self, entries: Mapping[str, VersionEntry]) -> None:
        """The active version stays as `entries`, and the agents' tree becomes the next version."""
        self.retained[self.active] = dict(entries)
        self.pending = (self.active + 1) % VERSIONS
        self.retained.pop(self.pending, None)
        self.mark_changed(sorted({*entries, *self._installed}))
        self.clear_protection()

    def clear_protection(self) -> None:
        """Takes the detours and the second tree out of the pending version."""
        self.mark_changed(sorted({*self._touching, *self.second.roots, *self.second.arc_into}))
        self.second = NO_TREE
        for part in self.detours, self._touching, self._parents:
            part.clear()

    def change_channel(self, channel: Channel) -> None:
        """Empties the pending version, which the agents then build for the new settings."""
        self.channel = channel
        self.mark_changed(list(self.forwarding))
        self.forwarding.clear()

    def adopt(self, mfib: Mapping[str, MfibEntry]) -> dict[str, VersionEntry]:
        """Gives the active version of what the switches hold, and retains their other versions."""
        versions: defaultdict[int, dict[str, VersionEntry]] = defaultdict(dict)
        for switch, mfib_entry in mfib.items():
            self.active = mfib_entry.active
            for version, entry in mfib_entry.entries.items():
                versions[version][switch] = entry
        in_use = versions.pop(self.active)
        self.retained.update(versions)
        return in_use

    def set_frozen(self, entries: Mapping[str, VersionEntry]) -> None:
        before, self.retained[self.active] = self.retained[self.active], dict(entries)
        if changed := [each for each in before | dict(entries) if before.get(each) != entries.get(each)]:
            self.mark_changed(changed)

    def switch_over(self) -> None:
        """The sources change to the next version."""
        self.active = self.pending
        self.mark_changed(list(self._installed))

    def clear(self) -> None:
        for part in self.forwarding, self.detours, self.retained, self._touching:
            part.clear()
        self.second = NO_TREE
        self.mark_changed(list(self._installed))

    def retire(self, version: int) -> None:
        self.mark_changed(list(self.retained.pop(version, ())))

    def forget(self, switch: str) -> None:
        self.forwarding.pop(switch, None)
        for entries in self.retained.values():
            entries.pop(switch, None)
        self.mark_changed([switch])

    def awaits_install(self, switch: str) -> bool:
        return switch in self._changed

    def mark_changed(self, switches: Iterable[str] = ()) -> None:
        """Marks these switches as changed, and asks for the changes to be sent once the agents have acted."""
        self._changed.update(dict.fromkeys(switches))
        self._on_change(self)

    def take_changes(self) -> Iterator[tuple[str, MfibEntry]]:
        """Gives the new MFIB entry of each switch that has changed since the last call."""
        changed, self._changed = self._changed, {}
        for switch in reversed(changed):  # Branches grow downwards, so this is downstream first.
            versions = {version: entries.get(switch, NO_ENTRY) for version, entries in self.retained.items()}
            versions[self.pending] = self._entry(switch)
            mfib_entry = MfibEntry(
                self.active, {version: entry for version, entry in versions.items() if not entry.is_empty}
            )
            before = self._installed.pop(switch, None)
            if mfib_entry.entries:
                self._installed[switch] = mfib_entry
            if mfib_entry != before and (mfib_entry.entries or before):
                self.changes += 1
                yield switch, mfib_entry

    def _entry(self, switch: str) -> VersionEntry:
        forwarding, touching, second = (
            self.forwarding.get(switch),
            self._touching.get(switch, {}),
            self.second,
        )
        if not touching and not second.arc_into:
            return VersionEntry(forwarding)
        backups, tunnels = set(), set()
        outputs = tuple(sorted(port for port, _ in second.children_of(switch)))
        if (in_port := second.parent_port(switch)) is not None:
            merge = (
                Merge.MEMBERS if forwarding and any(s == switch for s, _ in second.members) else Merge.NONE
            )
            if outputs or merge is not Merge.NONE:
                tunnels.add(_tunnel(SECOND_TREE, in_port, outputs, merge))
        elif outputs and forwarding and forwarding.stamp is not None:
            # It replaces no branch, so it goes by the source's own port.
            backups.add(_backup(min(forwarding.iifs)[0], SECOND_TREE, outputs, forced=True))
        for switch_port, detour in touching.items():
            label = self._label_of(detour.protects)
            outputs = tuple(sorted(arc.port for arc in detour.arcs if arc.switch == switch))
            if switch == switch_port[0]:
                if forwarding and switch_port[1] in forwarding.branches:
                    backups.add(_backup(switch_port[1], label, outputs))
                continue
            in_port = next(arc.peer_port for arc in detour.arcs if arc.peer == switch)
            # A switch that has changed parent since the detour was planned would get two copies.
            merge = detour.merges[switch] if self.merges_at(switch_port, switch) else Merge.NONE
            if outputs or merge is not Merge.NONE:
                tunnels.add(_tunnel(label, in_port, outputs, merge))
        return VersionEntry(forwarding, tuple(sorted(backups)), tuple(sorted(tunnels)))
