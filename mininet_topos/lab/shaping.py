"""Bandwidth, priority, and delay where the kernel has netem, on the way out of each switch port."""

import json
from collections import Counter
from collections.abc import Sequence
from ipaddress import ip_address
from typing import Any

from qoscast.controller.forwarding.rules import BFD_ADDRESS, ETH_IP, ETH_LLDP, ETH_RESERVED, ETH_SIGNALLING
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.errors import MachineError
from qoscast.controller.model.network import Arc
from qoscast.controller.model.units import MS, SECOND
from qoscast.mininet_topos.lab.commands import run

FRAME = 1518
BEST_EFFORT_PACKETS = 20
"""The best-effort queue is short. Every queued packet is charged to the userspace datapath's one socket
buffer, and when that is full, every class on every port stops."""
SHARED_PACKETS = 200
CHANNEL_PACKETS, CHANNEL_QUEUE_TIME = 40, 50 * MS
CHANNEL_CLASSES = 16
BURST_TIME = 2 * MS
SMALL_FRAME = 200
SERVED_FIRST = (ETH_RESERVED, ETH_SIGNALLING, ETH_LLDP)
DESTINATION_OFFSETS = {4: 16, 6: 24}
"""The offset of the destination address in the IP header, by IP version."""
TAG_SHIFTS = (0, 4)
"""Kernels differ on whether a filter's offsets start before or after a VLAN tag."""


def _bytes_in(time: int, rate: int) -> int:
    return rate * time // (8 * SECOND)


def _destined_for(address: str, shift: int = 0) -> str:
    parsed = ip_address(address)
    start = DESTINATION_OFFSETS[parsed.version] + shift
    words = range(0, len(parsed.packed), 4)
    return " ".join(
        f"match u32 0x{parsed.packed[at : at + 4].hex()} 0xffffffff at {start + at}" for at in words
    )


def shaping_commands(device: str, arc: Arc, channels: Sequence[Channel], netem: bool) -> list[str]:
    """Classes are chosen by filters: the userspace datapath ignores OpenFlow's queues.

    A reserved channel has a class of its own, so that another's burst queues behind itself.
    """
    burst = min(max(2 * FRAME, _bytes_in(BURST_TIME, arc.bandwidth)), 2**30)
    limits = f"ceil {arc.bandwidth}bit burst {burst} cburst {burst} quantum {FRAME}"
    trickle = max(8, arc.bandwidth // 100)
    classes = [(10, 0, arc.bandwidth - trickle, SHARED_PACKETS), (20, 1, trickle, BEST_EFFORT_PACKETS)]
    filters = [(10 + order, eth_type, "match u32 0 0", 10) for order, eth_type in enumerate(SERVED_FIRST)]
    filters.append((9, ETH_IP, _destined_for(BFD_ADDRESS), 10))
    fitting = [channel for channel in channels if 0 < channel.rate <= arc.reservable]
    for number, channel in enumerate(fitting[:CHANNEL_CLASSES], 100):
        packets = max(CHANNEL_PACKETS, _bytes_in(CHANNEL_QUEUE_TIME, channel.rate) // FRAME)
        classes.append((number, 0, channel.rate, packets))
        for order, shift in enumerate(TAG_SHIFTS, 1):
            filters.append((order, ETH_RESERVED, _destined_for(channel.group, shift), number))
    commands = [
        f"qdisc replace dev {device} root handle 1: htb default 20",
        f"class add dev {device} parent 1: classid 1:1 htb rate {arc.bandwidth}bit {limits}",
    ]
    for number, priority, rate, packets in classes:
        share, queue = f"rate {rate}bit {limits}", f"pfifo limit {packets}"
        if netem:
            # netem's limit also counts the packets that are on the wire.
            limit = min(packets + _bytes_in(arc.delay, arc.bandwidth) // SMALL_FRAME, 2**30)
            queue = f"netem delay {arc.delay // 1000}us limit {limit}"
        commands += [
            f"class add dev {device} parent 1:1 classid 1:{number} htb prio {priority} {share}",
            f"qdisc add dev {device} parent 1:{number} handle {number}: {queue}",
        ]
    return commands + [
        f"filter add dev {device} parent 1: prio {order} protocol {kind:#x} u32 {key} flowid 1:{to}"
        for order, kind, key, to in filters
    ]


def shape(pid: int, ports: dict[str, Arc], channels: Sequence[Channel], netem: bool) -> None:
    lines = [line for device, arc in ports.items() for line in shaping_commands(device, arc, channels, netem)]
    run(["tc", "-batch", "-"], pid, lines)


def blackhole(pid: int, device: str) -> int:
    """Makes the device drop everything but keep its carrier, until it is shaped again.

    Returns how many packets its queues had dropped, since their counters are deleted with them.
    """
    lines = [f"qdisc show dev {device}", f"qdisc replace dev {device} root handle 2: pfifo limit 0"]
    return sum(map(_dropped, json.loads(run(["tc", "-json", "-statistics", "-batch", "-"], pid, lines))))


def queue_drops(pid: int) -> Counter[str]:
    """Counts the packets that each device's queues dropped. A device without carrier drops its packets before
    they reach a queue, so those are not counted."""
    drops: Counter[str] = Counter()
    for qdisc in json.loads(run(["tc", "-json", "-statistics", "qdisc", "show"], pid)):
        drops[qdisc["dev"]] += _dropped(qdisc)
    return drops


def _dropped(qdisc: dict[str, Any]) -> int:
    """Returns a qdisc's drops. A root does not count: HTB repeats its classes' drops, and a blackhole is no
    queue."""
    return 0 if qdisc.get("root") else int(qdisc.get("drops", 0))


def verify_shaping(pid: int, ports: dict[str, Arc], netem: bool) -> None:
    """Checks that the queues are in place, so that the lab never reports a delay that was not applied."""
    present = {(each["dev"], each["kind"]) for each in json.loads(run(["tc", "-json", "qdisc", "show"], pid))}
    for device in ports:
        for kind in "htb", "netem" if netem else "pfifo":
            if (device, kind) not in present:
                raise MachineError(f"the {kind} queue on {device} has vanished, so its link is not shaped")
