"""Thousands of memberships in the hosts' kernels, and single packets to check them with."""

import socket
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import Host
from qoscast.mininet_topos.lab.emulation import Emulation
from qoscast.mininet_topos.lab.namespaces import network_of
from qoscast.mininet_topos.lab.receivers import STREAM_PORT

GROUPS_PER_SOCKET = 20
"""The kernel's default igmp_max_memberships, which also keeps a socket well within optmem_max."""
PROBES_PER_SECOND = 200


class BulkJoins:
    """Joins hosts to many groups through sockets that are opened beforehand, and probes who is reached."""

    def __init__(self, emulation: Emulation, memberships: Iterable[Host]) -> None:
        """`memberships` has each host once for every group that it will join."""
        self._free_slots: dict[Host, list[socket.socket]] = {}
        self._holders: list[socket.socket] = []
        """A membership lasts as long as its socket."""
        self._probes: dict[Host, socket.socket] = {}
        wanted = Counter(memberships)
        for host, node in emulation.hosts.items():
            with network_of(node.pid):
                probe, *holders = (
                    socket.socket(type=socket.SOCK_DGRAM)
                    for _ in range(2 + wanted[host] // GROUPS_PER_SOCKET)
                )
            # Linux gives this socket the packets of every group that its host has joined.
            probe.bind(("", STREAM_PORT))
            probe.setblocking(False)
            self._probes[host], self._free_slots[host] = probe, holders * GROUPS_PER_SOCKET
            self._holders += holders

    def join(self, channel: Channel, host: Host) -> None:
        request = socket.inet_aton(channel.group) + socket.inet_aton(host.address)
        self._free_slots[host].pop().setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)

    def unreached(self, members: Iterable[tuple[Channel, Host]], rounds: int = 3) -> int:
        """Sends a packet on each of their channels, and again where one did not arrive."""
        missing = {(channel.name, host): channel for channel, host in members}
        for _ in range(rounds):
            for channel in dict.fromkeys(missing.values()):
                self._probes[channel.source].sendto(channel.name.encode(), (channel.group, STREAM_PORT))
                time.sleep(1 / PROBES_PER_SECOND)
                self._remove_reached(missing)
            deadline = time.monotonic() + 1
            while missing and time.monotonic() < deadline:
                time.sleep(0.01)
                self._remove_reached(missing)
        return len(missing)

    def _remove_reached(self, missing: dict[tuple[str, Host], Channel]) -> None:
        for host, probe in self._probes.items():
            with suppress(BlockingIOError):
                while True:
                    missing.pop((probe.recv(64).decode(), host), None)
