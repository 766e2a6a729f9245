"""Admission control on one switch's outgoing links, shared by every channel and protocol."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import Arc


@dataclass
class _Account:
    """Holds one link's reservations, and the members that wait for room on it."""

    reservable: int
    reserved: int = 0
    owners: dict[Channel, set[Hashable]] = field(default_factory=dict)
    waiting: dict[tuple[Channel, str], None] = field(default_factory=dict)


class Ledger:
    """Records how much bandwidth each channel has reserved on each outgoing link.

    A reservation has owners, such as a branch or an unfinished join. A channel's rate counts once on a link,
    however many owners it has there, and is freed when the last one releases it. The ledger also remembers
    the members that it refused, so that they can be told when there is room.
    """

    def __init__(self) -> None:
        self._accounts: dict[int, _Account] = {}
        self._background: dict[int, int] = {}
        self.freed: dict[int, None] = {}
        self.changed: set[int] = set()

    def open(self, arc: Arc) -> None:
        self._accounts[arc.port] = _Account(arc.reservable)

    def close(self, port: int) -> None:
        del self._accounts[port]
        self.freed.pop(port, None)

    def set_background(self, port: int, rate: int) -> None:
        """Background load takes what is free, now or later. It never evicts a channel."""
        self._background[port] = rate
        if port in self._accounts:
            self.freed[port] = None
            self.changed.add(port)

    def free(self, port: int) -> int:
        if (account := self._accounts.get(port)) is None:
            return 0
        left = account.reservable - account.reserved - self._background.get(port, 0)
        return left if left > 0 else 0

    def available(self, port: int, channel: Channel) -> int:
        """Returns the bandwidth that this channel could have, counting what it has reserved already."""
        return self.free(port) + (channel.rate if channel in self._accounts[port].owners else 0)

    def admits(self, port: int, channel: Channel) -> bool:
        account = self._accounts.get(port)
        return account is not None and (self.free(port) >= channel.rate or channel in account.owners)

    def reserve(self, port: int, channel: Channel, owner: Hashable) -> None:
        if not self.admits(port, channel):
            raise RuntimeError(f"{channel.name} would overbook port {port}")
        account = self._accounts[port]
        if channel not in account.owners:
            account.reserved += channel.rate
            self.changed.update([port] if channel.rate else [])
        account.owners.setdefault(channel, set()).add(owner)

    def release(self, port: int, channel: Channel, owner: Hashable) -> None:
        account = self._accounts.get(port)
        if account is not None and channel in account.owners:
            account.owners[channel].discard(owner)
            if not account.owners[channel]:
                del account.owners[channel]
                account.reserved -= channel.rate
                self.changed.update([port] if channel.rate else [])
                self.freed[port] = None

    def forget(self, channel: Channel) -> None:
        for port, account in self._accounts.items():
            for owner in list(account.owners.get(channel, ())):
                self.release(port, channel, owner)
            account.waiting = {waiter: None for waiter in account.waiting if waiter[0] != channel}

    def enqueue_waiter(self, port: int, channel: Channel, member: str) -> None:
        self._accounts[port].waiting[channel, member] = None

    def pop_admissible(self) -> list[tuple[Channel, str]]:
        fitting = []
        while self.freed:
            port, _ = self.freed.popitem()
            waiting = self._accounts[port].waiting
            for waiter in [waiter for waiter in waiting if self.admits(port, waiter[0])]:
                del waiting[waiter]
                fitting.append(waiter)
        return fitting

    def reservations(self) -> dict[int, dict[str, int]]:
        """Returns the reserved rates, by port and then by channel."""
        reserved = {
            port: {channel.name: channel.rate for channel in account.owners if channel.rate}
            for port, account in self._accounts.items()
        }
        return {port: rates for port, rates in reserved.items() if rates}
