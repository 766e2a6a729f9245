"""The duplicate filters of a lab's hosts."""

import os
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import Host, Network
from qoscast.mininet_topos.lab.duplicate_filter import DEFAULT_TIMEOUT, filter_commands, run_nft


@dataclass(frozen=True)
class _Settings:
    """One host's filter: how long it remembers a number, and the groups whose frames it numbers."""

    timeout: int = 0
    groups: frozenset[str] = frozenset()


class HostFilters:
    """Gives every host a filter as soon as one channel is hitless, since any host may join it.

    A channel that stops being hitless stays numbered, because its last packets still come twice.
    """

    def __init__(self, network: Network, interfaces: Mapping[Host, tuple[int, str]]) -> None:
        """`interfaces` gives each host's process id and device."""
        self._interfaces = interfaces
        self._longest_path = sum(max(arc.delay for arc in link.arcs) for link in network.links)
        self._installed = dict.fromkeys(interfaces, _Settings())

    def add(self, channels: Iterable[Channel]) -> None:
        """Prepares the hosts for those of the channels that are hitless."""
        if not (hitless := [channel for channel in channels if channel.hitless]):
            return
        timeout = DEFAULT_TIMEOUT + min(self._longest_path, max(each.delay_bound for each in hitless))
        wanted = {
            host: replace(own, timeout=max(own.timeout, timeout)) for host, own in self._installed.items()
        }
        for channel in hitless:
            for source in channel.sources:
                wanted[source] = replace(wanted[source], groups=wanted[source].groups | {channel.group})
        self._install(wanted)

    @contextmanager
    def adding(self, channel: Channel) -> Iterator[None]:
        """Prepares the hosts before a change of the channel. If the change fails, its frames are left as they
        were. The filters then stay, and have nothing to drop."""
        before = {host: self._installed[host].groups for host in channel.sources}
        try:
            self.add([channel])
            yield
        except Exception:
            self._install({host: replace(self._installed[host], groups=own) for host, own in before.items()})
            raise

    def _install(self, wanted: Mapping[Host, _Settings]) -> None:
        def install(host: Host) -> None:
            (pid, device), own = self._interfaces[host], wanted[host]
            run_nft(filter_commands(device, own.groups, own.timeout), pid)
            self._installed[host] = own

        with ThreadPoolExecutor(max(4, os.cpu_count() or 1)) as pool:
            list(pool.map(install, [host for host, own in wanted.items() if own != self._installed[host]]))
