#!/usr/bin/env python3
"""A plain Mininet script that knows nothing of qoscast. Start `qoscast controller`, then run this as root.

    h1 - s1 ===== s2 - h2
          |  \\    |
          |   \\   |
    h4 - s4 ----- s3 - h3

Add --userspace if the kernel has no Open vSwitch module.
"""

import sys

from mininet.cli import CLI
from mininet.log import setLogLevel
from mininet.net import Mininet
from mininet.node import RemoteController


def main():
    datapath = "user" if "--userspace" in sys.argv else "kernel"
    net = Mininet(controller=None)
    net.addController("c0", controller=RemoteController, ip="127.0.0.1", port=6653)
    for number, dpid in enumerate(["1", "2", "cafe00000003", "ffffffffffffff04"], 1):
        switch = net.addSwitch(f"s{number}", dpid=dpid, protocols="OpenFlow13", datapath=datapath)
        net.addLink(net.addHost(f"h{number}"), switch)
    for a, b in ("s1", "s2"), ("s1", "s2"), ("s2", "s3"), ("s3", "s4"), ("s4", "s1"):
        net.addLink(a, b)
    net.addLink("s1", "s3", port1=50000, port2=60000)
    net.start()
    for host in net.hosts:
        host.cmd(f"ip route add 224.0.0.0/4 dev {host.defaultIntf()}")
        # The userspace datapath would pass on checksums that the kernel has left unfinished.
        host.cmd(f"ethtool -K {host.defaultIntf()} tx off")
    CLI(net)
    net.stop()


if __name__ == "__main__":
    setLogLevel("info")
    main()
