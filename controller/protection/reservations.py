"""Bandwidth for packets that the agents do not know of: those of a frozen or draining version of a tree.

It stays reserved whatever the agents release. A channel pays for a link once under each name, so every
further copy of the stream on one link is reserved under a name of its own.
"""

from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from typing import Protocol

from qoscast.controller.model.channel import Channel, second_tree_name
from qoscast.controller.model.network import SwitchPort
from qoscast.controller.model.walk import Walk


class Ledgers(Protocol):
    """The reservations of all switches."""

    def free_bandwidth(self, switch_port: SwitchPort) -> int: ...

    def reserved_bandwidth(self, switch_port: SwitchPort, name: str) -> int: ...

    def set_reserved(
        self, switch_port: SwitchPort, channel: Channel, owner: Hashable, reserved: bool
    ) -> None: ...


class VersionReservation:
    """What is reserved for one frozen or draining version."""

    def __init__(self, ledgers: Ledgers, channel: Channel, version: int) -> None:
        self.channel = channel
        """As it was when the version was frozen."""
        self._ledgers, self._version = ledgers, version
        self._reserved: set[tuple[SwitchPort, str]] = set()

    def has_room(self, switch_port: SwitchPort, copies: int) -> bool:
        """The agents have reserved for one copy. A detour on the same link needs another."""
        missing = sum((switch_port, self._name(copy)) not in self._reserved for copy in range(2, copies + 1))
        return missing * self.channel.rate <= self._ledgers.free_bandwidth(switch_port)

    def reserve(self, walked: Walk, for_repair: bool) -> None:
        """Adds the links of this walk.

        A repair may have no other way than the links of the second tree. So they then go under the channel's
        own name, which lets the agents use them. Otherwise they are kept for the next second tree.
        """
        second, copies = second_tree_name(self.channel.name), Counter[SwitchPort]()
        if for_repair:
            self._release({each for each in self._reserved if each[1] == second})
        for hop in walked.hops:
            switch_port, name = hop.arc.switch_port, second
            if for_repair or not hop.on_second_tree:
                copies[switch_port] += 1
                name = self._name(copies[switch_port])
            if (switch_port, name) not in self._reserved:
                self._reserved.add((switch_port, name))
                self._ledgers.set_reserved(switch_port, self._named(name), self._version, reserved=True)

    def release(self) -> None:
        self._release(set(self._reserved))

    def _release(self, parts: set[tuple[SwitchPort, str]]) -> None:
        self._reserved -= parts
        for switch_port, name in sorted(parts):
            self._ledgers.set_reserved(switch_port, self._named(name), self._version, reserved=False)

    def _name(self, copy: int) -> str:
        return self.channel.name if copy == 1 else f"{self.channel.name} (copy {copy})"

    def _named(self, name: str) -> Channel:
        return self.channel if name == self.channel.name else replace(self.channel, name=name)
