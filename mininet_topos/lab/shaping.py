"""Bandwidth, priority, and delay where the kernel has netem, on the way out of each switch port."""

import json

from controller.forwarding.rules import ETH_LLDP, ETH_RESERVED, ETH_SIGNALLING
from controller.model.errors import MachineError
from controller.model.network import Arc
from controller.model.units import MS, SECOND
from mininet_topos.lab.commands import run

FRAME = 1518
BEST_EFFORT_PACKETS = 20
"""Short, since the userspace datapath's one socket buffer pays for every queued packet, and a full one stops
every class on every port."""
RESERVED_PACKETS = 200
BURST_TIME = 2 * MS
SMALL_FRAME = 200
SERVED_FIRST = (ETH_RESERVED, ETH_SIGNALLING, ETH_LLDP)


def _bytes_in(time: int, arc: Arc) -> int:
    return arc.bandwidth * time // (8 * SECOND)


def shaping_commands(device: str, arc: Arc, netem: bool) -> list[str]:
    """Classes are chosen by EtherType: the userspace datapath ignores OpenFlow's queues."""
    burst = min(max(2 * FRAME, _bytes_in(BURST_TIME, arc)), 2**30)
    limits = f"ceil {arc.bandwidth}bit burst {burst} cburst {burst} quantum {FRAME}"
    trickle = max(8, arc.bandwidth // 100)
    commands = [
        f"qdisc replace dev {device} root handle 1: htb default 20",
        f"class add dev {device} parent 1: classid 1:1 htb rate {arc.bandwidth}bit {limits}",
    ]
    for number, priority, rate, packets in (
        (10, 0, arc.bandwidth - trickle, RESERVED_PACKETS),
        (20, 1, trickle, BEST_EFFORT_PACKETS),
    ):
        share, queue = f"rate {rate}bit {limits}", f"pfifo limit {packets}"
        if netem:
            # netem's limit also counts the packets that are on the wire.
            limit = min(packets + _bytes_in(arc.delay, arc) // SMALL_FRAME, 2**30)
            queue = f"netem delay {arc.delay // 1000}us limit {limit}"
        commands += [
            f"class add dev {device} parent 1:1 classid 1:{number} htb prio {priority} {share}",
            f"qdisc add dev {device} parent 1:{number} handle {number}: {queue}",
        ]
    return commands + [
        f"filter add dev {device} parent 1: prio {order} protocol {eth_type:#x} u32 match u32 0 0 flowid 1:10"
        for order, eth_type in enumerate(SERVED_FIRST, 1)
    ]


def shape(pid: int, ports: dict[str, Arc], netem: bool) -> None:
    lines = [line for device, arc in ports.items() for line in shaping_commands(device, arc, netem)]
    run(["tc", "-batch", "-"], pid, lines)


def verify_shaping(pid: int, ports: dict[str, Arc], netem: bool) -> None:
    """A delay that is not there must never be reported."""
    present = {(each["dev"], each["kind"]) for each in json.loads(run(["tc", "-json", "qdisc", "show"], pid))}
    for device in ports:
        for kind in "htb", "netem" if netem else "pfifo":
            if (device, kind) not in present:
                raise MachineError(f"the {kind} queue on {device} has vanished, so its link is not shaped")
