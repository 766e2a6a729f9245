"""A lab host's addresses and routes."""

from controller.model.network import Host
from mininet_topos.lab.commands import run


def configure_host(host: Host, pid: int, device: str) -> None:
    lines = [
        "link set dev lo up",
        f"link set dev {device} address {host.mac} up",
        f"address add {host.address}/8 dev {device}",
        f"route add 224.0.0.0/4 dev {device}",
    ]
    run(["ip", "-batch", "-"], pid, lines)
    # The userspace datapath would forward packets whose checksums were left for hardware to fill in.
    run(["ethtool", "-K", device, "tx", "off"], pid)
