"""A network as a file for `mn --custom` that needs nothing but Mininet."""

import json

from qoscast.controller.model.network import DEFAULT_MTU, Arc, Network, datapath_ids
from qoscast.controller.model.units import MBIT, MS, plain
from qoscast.mininet_topos.parsing.numbers import tidy
from qoscast.mininet_topos.topologies.aliases import machine_aliases

MOST_SHAPED = 1000 * MBIT
"""Mininet's TCLink refuses to shape a link to a higher bandwidth."""

# mn copies every global of the file over its own, so Host, for one, must keep its meaning.
_SCRIPT = '''\
"""Written by qoscast. Use: sudo mn --custom THIS_FILE --topo qoscast --link tc --controller remote"""

from mininet.link import TCIntf
from mininet.node import Host
from mininet.topo import Topo


class QoscastHost(Host):
    def config(self, **params):
        result = Host.config(self, **params)
        self.cmd("ip route add 224.0.0.0/4 dev", self.defaultIntf())
        # Open vSwitch's userspace datapath forwards packets without filling in their checksums.
        self.cmd("ethtool -K", self.defaultIntf(), "tx off")
        return result


class QoscastIntf(TCIntf):
    def config(self, mtu=1500, **params):
        self.cmd("ip link set dev", self, "mtu", mtu)
        return TCIntf.config(self, **params)


class QoscastTopo(Topo):
    def build(self):
{}


topos = {{"qoscast": QoscastTopo}}
'''


def mn_script(network: Network) -> tuple[str, list[str]]:
    """Returns the file's text, and notes on where it differs from the network. Datapath ids, ports and
    addresses are the same as in the lab."""
    aliases = machine_aliases(network)
    switches, lines = aliases.switches, []
    for name, number in datapath_ids(network).items():
        lines.append(
            f'self.addSwitch("{switches[name]}", dpid="{number:016x}"){_name_comment(name, switches[name])}'
        )
    for host in network.hosts:
        alias = aliases.hosts[host.name]
        addresses = f'ip="{host.address}/8", mac="{host.mac}"'
        lines.append(
            f'self.addHost("{alias}", cls=QoscastHost, {addresses}){_name_comment(host.name, alias)}'
        )
        mtus = _both_ends(_mtu(network.host_mtu), _mtu(network.largest_mtu))
        lines.append(f'self.addLink("{alias}", "{switches[host.switch]}", 0, {host.port}{mtus})')
    for link in network.links:
        arc, shaping = link.forward, _both_ends(_shaping(link.forward), _shaping(link.back))
        ends = f'"{switches[arc.switch]}", "{switches[arc.peer]}", {arc.port}, {arc.peer_port}'
        lines.append(f"self.addLink({ends}{shaping})")
    notes = []
    if renamed := [
        f"{name} is {alias}" for name, alias in (*switches.items(), *aliases.hosts.items()) if name != alias
    ]:
        notes.append("in Mininet, " + "; ".join(renamed[:20]) + ("; ..." if renamed[20:] else ""))
    if any(arc.bandwidth > MOST_SHAPED for arc in network.arcs.values()):
        notes.append("Mininet leaves links above 1000 Mbit/s unlimited")
    return _SCRIPT.format("\n".join(" " * 8 + line for line in lines)), notes


def _name_comment(name: str, alias: str) -> str:
    return f"  # {name!a}" if name != alias else ""


def _both_ends(near: dict[str, object], far: dict[str, object]) -> str:
    """Returns more arguments for `addLink`. Mininet's own interfaces ignore `mtu`."""

    def written(options: dict[str, object]) -> str:
        return ", ".join(f"{key}={json.dumps(value)}" for key, value in options.items())

    parts = [written(near) if near == far else f"params1=dict({written(near)}), params2=dict({written(far)})"]
    if "mtu" in near | far:
        parts.append("cls1=QoscastIntf, cls2=QoscastIntf")
    return "".join(f", {part}" for part in parts if part)


def _mtu(mtu: int) -> dict[str, object]:
    return {} if mtu == DEFAULT_MTU else {"mtu": mtu}


def _shaping(arc: Arc) -> dict[str, object]:
    """Mininet's jitter goes both ways from its delay, and its loss is a percentage."""
    options = {
        "delay": f"{plain((arc.least_delay + arc.jitter / 2) / MS)}ms",
        "bw": arc.bandwidth <= MOST_SHAPED and tidy(arc.bandwidth / MBIT),
        "jitter": arc.jitter and f"{plain(arc.jitter / 2 / MS)}ms",
        "loss": tidy(round(100 * arc.loss, 6)),
        "max_queue_size": arc.max_queue_size,
    }
    return {key: value for key, value in options.items() if value} | _mtu(arc.mtu)
