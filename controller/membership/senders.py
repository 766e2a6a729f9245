"""Hosts that were seen sending to a group, and the channel that each gets when somebody listens."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from ipaddress import IPv6Network, ip_address

from qoscast.controller.membership.source_activity import has_grown
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.groups import is_ipv6
from qoscast.controller.model.network import Host, Network, SwitchPort
from qoscast.controller.model.units import SECOND

MAX_SENDERS, MAX_SENDERS_PER_PORT = 512, 64
IDLE_POLLS = 6
DELAY_BOUND = SECOND
"""Nobody asked for a bound, so this one is wide enough for any network on Earth."""
_NOT_HOSTS = IPv6Network("::/8")


@dataclass(frozen=True)
class Sender:
    """One source address that sends to one group from one port."""

    switch_port: SwitchPort
    address: str
    group: str

    @classmethod
    def of(cls, channel: Channel) -> "Sender":
        return cls(channel.source.switch_port, channel.source.address_for(channel.group), channel.group)

    @property
    def name(self) -> str:
        return f"{self.address}@{self.group}"

    @property
    def plausible(self) -> bool:
        address = ip_address(self.address)
        return not (address.is_multicast or address.is_unspecified or address in _NOT_HOSTS)

    def belongs_to(self, channel: Channel) -> bool:
        """Whether it has the address of one of the channel's sources, or the channel takes its whole port."""
        return channel.group == self.group and any(
            source.address_for(self.group) == self.address
            or (source.switch_port == self.switch_port and not channel.matched_address)
            for source in channel.sources
        )

    def channel(self, network: Network) -> Channel:
        known = network.host_at.get(self.switch_port)
        if known is not None and known.address_for(self.group) == self.address:
            source = known
        elif is_ipv6(self.group):
            source = Host(self.address, *self.switch_port, 0, own_address6=self.address)
        else:
            source = Host(self.address, *self.switch_port, 0, own_address=self.address)
        return Channel(self.name, self.group, source, DELAY_BOUND, automatic=True)


class Senders:
    """A table of senders, of limited size. An address and group belong to one port until forgotten."""

    def __init__(self) -> None:
        self.by_name: dict[str, Sender] = {}
        self.by_group: dict[str, list[Sender]] = {}
        self._on_port: Counter[SwitchPort] = Counter()
        self._counts: dict[Sender, dict[int, int]] = {}
        self._quiet_polls: Counter[Sender] = Counter()

    def has_room(self, switch_port: SwitchPort) -> bool:
        return len(self.by_name) < MAX_SENDERS and self._on_port[switch_port] < MAX_SENDERS_PER_PORT

    def to_evict(self, switch_port: SwitchPort, has_listeners: Callable[[Sender], bool]) -> Sender | None:
        """Returns the oldest sender without listeners whose removal would make room on that port."""
        anywhere = self._on_port[switch_port] < MAX_SENDERS_PER_PORT
        return next(
            (
                s
                for s in self.by_name.values()
                if (anywhere or s.switch_port == switch_port) and not has_listeners(s)
            ),
            None,
        )

    def add(self, sender: Sender) -> None:
        self.by_name[sender.name] = sender
        self.by_group.setdefault(sender.group, []).append(sender)
        self._on_port[sender.switch_port] += 1

    def remove(self, sender: Sender) -> None:
        del self.by_name[sender.name], self._quiet_polls[sender]
        self.by_group[sender.group].remove(sender)
        if not self.by_group[sender.group]:
            del self.by_group[sender.group]
        self._on_port[sender.switch_port] -= 1
        self._counts.pop(sender, None)

    def is_idle(self, sender: Sender, counts: dict[int, int]) -> bool:
        """Records one poll of a sender's packet counts, and returns whether they have long stood still."""
        grown = has_grown(self._counts.get(sender, {}), counts)
        self._counts[sender] = counts
        self._quiet_polls[sender] = 0 if grown else self._quiet_polls[sender] + 1
        return self._quiet_polls[sender] >= IDLE_POLLS
