"""Names for Mininet, which uses them in shell commands, in interface names and at its prompt."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain, count

from qoscast.controller.model.network import Network, datapath_ids

MAX_INTERFACE_NAME = 15
NO_BRIDGE = re.compile("lo|all|default|bonding_masters|(tunl|sit|gre|gretap|erspan|ip6tnl|ip6gre|ip6?_vti)0")
"""A bridge cannot have these names. It is an interface too, and Linux already has or refuses them."""
_TAKEN_IN_MN = re.compile(
    # The machine's own interfaces, mn's own nodes, and the commands at its prompt.
    "(eth|wlan|docker|virbr|br|tun|tap|bond|wg|nat)[0-9]+|(en|wl)[opsx][0-9][a-z0-9]*|c0|[0-9].*"
    "|EOF|dpctl|dump|exit|gterm|help|intfs|iperf|iperfudp|link|links|net|nodes|noecho|pingall|pingallfull"
    "|pingpair|pingpairfull|ports|px|py|quit|sh|source|switch|time|wait|x|xterm"
)


@dataclass(frozen=True)
class Aliases:
    """The name that Mininet uses for each host and each switch, by its name in the topology."""

    hosts: dict[str, str]
    switches: dict[str, str]


def lab_aliases(network: Network) -> Aliases:
    """Chooses names for the lab. Each node has its own network namespace, so interface names cannot clash."""
    return _aliases(network, 60, lambda name: True)


def machine_aliases(network: Network) -> Aliases:
    """Chooses names for plain Mininet, whose switches and interfaces must not clash with the machine's."""
    ports = [switch_port[1] for switch_port in chain(network.arcs, network.host_at)]
    longest = MAX_INTERFACE_NAME - len(f"-eth{max(ports, default=0)}")
    return _aliases(
        network, longest, lambda name: not (NO_BRIDGE.fullmatch(name) or _TAKEN_IN_MN.fullmatch(name))
    )


def _aliases(network: Network, longest: int, allowed: Callable[[str], bool]) -> Aliases:
    nodes = [("h", host.name, host.number) for host in network.hosts]
    nodes += [("s", name, number) for name, number in datapath_ids(network).items()]
    chosen: dict[str, dict[str, str]] = {"h": {}, "s": {}}
    taken: set[str] = set()

    def claim(kind: str, name: str, alias: str) -> bool:
        if free := bool(alias) and len(alias) <= longest and alias not in taken and allowed(alias):
            chosen[kind][name] = alias
            taken.add(alias)
        return free

    # Names that need no change come first, so that no alias is another node's real name.
    rest = [
        (kind, name, number)
        for kind, name, number in nodes
        if not (_plain(name) == name and claim(kind, name, name))
    ]
    for kind, name, number in rest:
        stem, numbered = _plain(name), f"{kind}{number}"
        stems = [stem[:longest], f"{stem[: longest - 1]}_"] if stem.strip("_") else []
        spare = (f"{kind}{n}" for n in count(len(nodes) + number))
        next(alias for alias in chain(stems, [numbered], spare) if claim(kind, name, alias))
    return Aliases(chosen["h"], chosen["s"])


def _plain(name: str) -> str:
    unaccented = "".join(
        each for each in unicodedata.normalize("NFKD", name) if not unicodedata.combining(each)
    )
    return re.sub("[^A-Za-z0-9_]", "_", unaccented)
