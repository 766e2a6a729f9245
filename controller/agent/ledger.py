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
    owners: dict[str, dict[Hashable, int]] = field(default_factory=dict)
    """By channel: the rate that each owner has asked for. They differ only while the channel is changed."""
    waiting: dict[tuple[Channel, str], None] = field(default_factory=dict)


@dataclass(frozen=True)
class OutsideOwner:
    """Marks an owner that is no part of a protocol, so its reservations outlast the protocol's."""

    owner: Hashable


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

    def reserved(self, port: int, channel: str) -> int:
        owners = self._accounts[port].owners.get(channel) if port in self._accounts else None
        return max(owners.values()) if owners else 0

    def available(self, port: int, channel: Channel) -> int:
        """Returns the bandwidth that this channel could have, counting what it has reserved already."""
        return self.free(port) + self.reserved(port, channel.name)

    def admits(self, port: int, channel: Channel) -> bool:
        return port in self._accounts and (
            self.free(port) >= channel.rate or self.available(port, channel) >= channel.rate
        )

    def reserve(self, port: int, channel: Channel, owner: Hashable) -> None:
        if not self.admits(port, channel):
            raise RuntimeError(f"{channel.name} would overbook port {port}")
        account = self._accounts[port]
        if (more := channel.rate - self.reserved(port, channel.name)) > 0:
            account.reserved += more
            self.changed.add(port)
        account.owners.setdefault(channel.name, {})[owner] = channel.rate

    def release(self, port: int, channel: Channel, owner: Hashable) -> None:
        account = self._accounts.get(port)
        if account is None or owner not in (owners := account.owners.get(channel.name, {})):
            return
        less = owners.pop(owner) - max(owners.values(), default=0)
        if not owners:
            del account.owners[channel.name]
        if less > 0:
            account.reserved -= less
            self.changed.add(port)
        if less > 0 or not owners:
            self.freed[port] = None

    def forget(self, channel: Channel) -> None:
        """Releases all that the channel's protocol has reserved, and forgets its waiting members."""
        for port, account in self._accounts.items():
            for owner in list(account.owners.get(channel.name, ())):
                if not isinstance(owner, OutsideOwner):
                    self.release(port, channel, owner)
            account.waiting = {each: None for each in account.waiting if each[0].name != channel.name}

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
            port: {name: rate for name in account.owners if (rate := self.reserved(port, name))}
            for port, account in self._accounts.items()
        }
        return {port: rates for port, rates in reserved.items() if rates}
