"""The hosts' names, and the resolver's files in which programs look them up."""

import re
import socket
from contextlib import suppress
from itertools import count
from pathlib import Path

from qoscast.controller.model.network import Host, Network
from qoscast.mininet_topos.lab.namespaces import hide_folder, replace_file
from qoscast.mininet_topos.topologies.aliases import lab_aliases

_HOSTS, _ADDRESS_ORDER, _NAME_CACHE = Path("/etc/hosts"), Path("/etc/gai.conf"), Path("/var/run/nscd")
_IPV4_FIRST = "precedence ::ffff:0:0/96 100\n"
_VALID_NAME = re.compile(r"(?=.{1,63}\Z)\w[\w-]*(\.[\w-]+)*", re.ASCII)
_LOOPBACK_NAMES = frozenset({"localhost", "ip6-localhost", "ip6-loopback"})


def host_names(network: Network) -> dict[Host, list[str]]:
    """Gives the names that resolve to each host. The first is its host name.

    They are its name in the topology and its alias, as far as a resolver can take them. A host that is left
    with neither is called `host-N`.
    """
    aliases = lab_aliases(network).hosts
    names: dict[Host, list[str]] = {host: [] for host in network.hosts}
    taken = set(_LOOPBACK_NAMES)

    def claim(host: Host, name: str) -> None:
        # A resolver ignores the case of letters.
        if _VALID_NAME.fullmatch(name) and not _is_address(name) and name.lower() not in taken:
            names[host].append(name)
            taken.add(name.lower())

    for host in network.hosts:
        claim(host, host.name)
    for host in network.hosts:
        claim(host, aliases[host.name])
    for host in network.hosts:
        numbers = count(host.number)
        while not names[host]:
            claim(host, f"host-{next(numbers)}")
    return names


def hosts_file(network: Network, machines_file: str) -> str:
    """The lab's /etc/hosts: its hosts, and then the machine's entries for all other names."""
    names = host_names(network)
    lines = [
        " ".join([address, *names[host]])
        for host in network.hosts
        for address in (host.address, host.address6)
        if address
    ]
    taken = {name.lower() for each in names.values() for name in each}
    for line in machines_file.splitlines():
        words = line.partition("#")[0].split()
        if others := [name for name in words[1:] if name.lower() not in taken]:
            lines.append(" ".join([words[0], *others]))
    return "".join(f"{line}\n" for line in lines)


def publish_names(network: Network, scratch: Path) -> None:
    """Makes the hosts' names resolve inside the lab. Call it before Mininet starts a node, since each node
    takes a copy of the lab's mounts."""
    if _HOSTS.is_file():
        replace_file(_HOSTS, hosts_file(network, _HOSTS.read_text(errors="replace")), scratch)
    # The C library would put IPv6 first, but many servers listen only on IPv4.
    if _ADDRESS_ORDER.is_file():
        replace_file(_ADDRESS_ORDER, _IPV4_FIRST, scratch)
    # That daemon would answer from the machine's own file.
    if _NAME_CACHE.is_dir():
        hide_folder(_NAME_CACHE)


def _is_address(name: str) -> bool:
    """A resolver takes `48` and `0x30` for the address 0.0.0.48."""
    with suppress(OSError):
        return bool(socket.inet_aton(name))
    return False
