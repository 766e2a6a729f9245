"""A lab host's addresses and routes."""

from pathlib import Path

from qoscast.controller.model.errors import MachineError
from qoscast.controller.model.groups import is_ipv6
from qoscast.controller.model.network import Host
from qoscast.mininet_topos.lab.commands import run
from qoscast.mininet_topos.lab.namespaces import network_of

_IPV6 = Path("/proc/sys/net/ipv6/conf")
IPV6_SETTINGS = {"disable_ipv6": 0, "accept_dad": 0, "router_solicitations": 0, "keep_addr_on_down": 1}
"""With these, an address works at once, and stays when its link goes down and up."""
UNRESOLVED_BYTES = 2**21
"""What may wait for a neighbour's address. With the default, a first burst of large datagrams loses some."""


def configure_host(host: Host, pid: int, device: str) -> None:
    lines = [
        "link set dev lo up",
        f"link set dev {device} address {host.mac} up",
        f"address add {host.address}/8 dev {device}",
        f"route add 224.0.0.0/4 dev {device}",
    ]
    if _enable_ipv6(pid, device):
        lines.append(f"address add {host.address6}/64 dev {device} nodad")
    run(["ip", "-batch", "-"], pid, lines)
    with network_of(pid):
        for setting in Path("/proc/sys/net").glob(f"ipv[46]/neigh/{device}/unres_qlen_bytes"):
            setting.write_text(str(UNRESOLVED_BYTES))
    # The userspace datapath would forward packets whose checksums were left for hardware to fill in.
    run(["ethtool", "-K", device, "tx", "off"], pid)


def require_family(address: str) -> None:
    if is_ipv6(address) and not _IPV6.exists():
        raise MachineError(
            f"this kernel has no IPv6, which {address} needs; use an IPv4 group, or `qoscast sim`"
        )


def _enable_ipv6(pid: int, device: str) -> bool:
    """Turns IPv6 on for the device. Returns False if the kernel has no IPv6."""
    with network_of(pid):
        folder = _IPV6 / device
        if not folder.exists():
            return False
        for name, value in IPV6_SETTINGS.items():
            (folder / name).write_text(str(value))
    return True
