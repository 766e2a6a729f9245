"""Bandwidth, priority and MTU on the way out of each switch port. Where the kernel has netem, also delay,
jitter and loss.

netem is the root, and HTB with its queues comes after it. So the packets that are on the wire take no room in
a queue, and netem's losses are counted apart from the queues' drops.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from ipaddress import ip_address
from typing import Any

from qoscast.controller.forwarding.rules import (
    BFD_ADDRESS,
    BURST_TIME,
    ETH_BEST_EFFORT,
    ETH_IP,
    ETH_LLDP,
    ETH_RESERVED,
    ETH_SIGNALLING,
)
from qoscast.controller.model.channel import MAX_BURST, Channel
from qoscast.controller.model.errors import MachineError
from qoscast.controller.model.groups import ETHERNET_HEADER, VLAN_TAG
from qoscast.controller.model.network import DEFAULT_MTU, Arc
from qoscast.controller.model.units import MS, SECOND, format_loss
from qoscast.mininet_topos.lab.commands import run
from qoscast.mininet_topos.runner.drops import DropCause

QUEUE_TIME, SHORTEST_QUEUE, LONGEST_QUEUE = 125 * MS, 200, 1000
"""The best-effort queue holds what the link sends in that time, within these numbers of packets."""
SHORT_QUEUE, SHORT_RESERVED_BYTES = 20, 60_000
CONTROL_PACKETS = 1000
PACKETS_IN_FLIGHT = 200_000
CHANNEL_CLASSES = 16
TOKEN_TIME = 2 * MS
"""After a pause, HTB lets this much of the link's time go at once. That makes up for a late timer."""
CONTROL, SHARED, BEST_EFFORT, TOO_LARGE, FIRST_CHANNEL = 10, 11, 20, 30, 100
"""The numbers of the HTB classes, and of their queues."""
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
    return "u32 " + " ".join(
        f"match u32 0x{parsed.packed[at : at + 4].hex()} 0xffffffff at {start + at}" for at in words
    )


def _larger_than(mtu: int) -> str:
    """Returns a classic BPF filter for the frames that carry more than `mtu` bytes. The kernel's datapath
    keeps a VLAN tag outside the frame, and the userspace one inside."""
    load_half, load_length, if_equal, if_greater, finish = 0x28, 0x80, 0x15, 0x25, 0x06
    program = [
        (load_half, 0, 0, ETHERNET_HEADER - 2),
        (if_equal, 3, 0, ETH_RESERVED),
        (if_equal, 2, 0, ETH_BEST_EFFORT),
        (load_length, 0, 0, 0),
        (if_greater, 2, 3, mtu + ETHERNET_HEADER),
        (load_length, 0, 0, 0),
        (if_greater, 0, 1, mtu + ETHERNET_HEADER + VLAN_TAG),
        (finish, 0, 0, 2**32 - 1),
        (finish, 0, 0, 0),
    ]
    return f'bpf bytecode "{len(program)},{",".join(" ".join(map(str, each)) for each in program)}"'


def _netem(arc: Arc) -> str:
    """netem's jitter goes both ways from its delay. It keeps packets in order only if it has a rate."""
    spread = arc.jitter // 2000
    words = f"netem limit {PACKETS_IN_FLIGHT} delay {arc.least_delay // 1000 + spread}us"
    words += f" {spread}us rate 1000gbit" if spread else ""
    return words + (f" loss {format_loss(arc.loss)}" if arc.loss else "")


@dataclass(frozen=True)
class Shaper:
    """Sets up the queues of a switch's ports with tc."""

    channels: Sequence[Channel]
    netem: bool
    largest_mtu: int = DEFAULT_MTU
    """All ports can take this much. A link with a smaller MTU drops by a filter, so that it is counted."""
    short_queues: bool = False
    """Every queued packet is charged to the one socket by which a userspace switch sends, and when that is
    full, every class on every port stops. So queues must be short if its buffer cannot be enlarged."""

    def queue_size(self, arc: Arc) -> int:
        """Returns how many packets of best effort may wait."""
        usual = min(max(SHORTEST_QUEUE, _bytes_in(QUEUE_TIME, arc.bandwidth) // arc.mtu), LONGEST_QUEUE)
        return arc.max_queue_size or (SHORT_QUEUE if self.short_queues else usual)

    def commands(self, device: str, arc: Arc) -> list[str]:
        """Classes are chosen by filters: the userspace datapath ignores OpenFlow's queues.

        A reserved channel has a class of its own, so that another's burst queues behind itself. Its meter
        limits what can wait there, so the queue has room for any burst that the channel may be given.
        """
        frame = arc.mtu + ETHERNET_HEADER + VLAN_TAG
        tokens = min(max(2 * frame, _bytes_in(TOKEN_TIME, arc.bandwidth)), 2**30)
        limits = f"ceil {arc.bandwidth}bit burst {tokens} cburst {tokens} quantum {frame}"
        trickle = max(8, arc.bandwidth // 100)
        room = min(2 * max(MAX_BURST, _bytes_in(BURST_TIME, arc.bandwidth)), 2**30)
        reserved = f"bfifo limit {SHORT_RESERVED_BYTES if self.short_queues else room}"
        # A queue that refuses a packet makes a userspace switch drop the rest of its batch, reserved packets
        # too. pfifo_head_drop and blackhole drop without refusing.
        classes = [
            (CONTROL, 0, arc.bandwidth - trickle, f"pfifo limit {CONTROL_PACKETS}"),
            (SHARED, 0, arc.bandwidth - trickle, reserved),
            (BEST_EFFORT, 1, trickle, f"pfifo_head_drop limit {self.queue_size(arc)}"),
        ]
        everything = "u32 match u32 0 0"
        filters = [
            (9, hex(ETH_IP), _destined_for(BFD_ADDRESS), CONTROL),
            (10, hex(ETH_RESERVED), everything, SHARED),
            (11, hex(ETH_SIGNALLING), everything, CONTROL),
            (12, hex(ETH_LLDP), everything, CONTROL),
        ]
        if arc.mtu < self.largest_mtu:
            classes.append((TOO_LARGE, 1, trickle, "blackhole"))
            filters.append((1, "all", _larger_than(arc.mtu), TOO_LARGE))
        fitting = [channel for channel in self.channels if 0 < channel.rate <= arc.reservable]
        for number, channel in enumerate(fitting[:CHANNEL_CLASSES], FIRST_CHANNEL):
            classes.append((number, 0, channel.rate, reserved))
            for order, shift in enumerate(TAG_SHIFTS, 2):
                filters.append((order, hex(ETH_RESERVED), _destined_for(channel.group, shift), number))
        commands = [f"qdisc replace dev {device} root handle 3: {_netem(arc)}"] if self.netem else []
        place = "parent 3:1" if self.netem else "root"
        commands += [
            f"qdisc replace dev {device} {place} handle 1: htb default {BEST_EFFORT}",
            f"class add dev {device} parent 1: classid 1:1 htb rate {arc.bandwidth}bit {limits}",
        ]
        for number, priority, rate, queue in classes:
            share = f"prio {priority} rate {rate}bit {limits}"
            commands += [
                f"class add dev {device} parent 1:1 classid 1:{number} htb {share}",
                f"qdisc add dev {device} parent 1:{number} handle {number}: {queue}",
            ]
        return commands + [
            f"filter add dev {device} parent 1: prio {order} protocol {kind} {key} flowid 1:{to}"
            for order, kind, key, to in filters
        ]

    def shape(self, pid: int, ports: dict[str, Arc], host_ports: Iterable[str] = ()) -> None:
        lines = [line for device, arc in ports.items() for line in self.commands(device, arc)]
        if self.largest_mtu > DEFAULT_MTU:
            # A host may refuse a large frame. Behind a queue, that does not cost the rest of a batch.
            lines += [f"qdisc replace dev {device} root pfifo limit {LONGEST_QUEUE}" for device in host_ports]
        run(["tc", "-batch", "-"], pid, lines)

    def verify(self, pid: int, ports: dict[str, Arc]) -> None:
        """Checks that the queues are in place, so that the lab never reports a delay that was not applied."""
        qdiscs = json.loads(run(["tc", "-json", "qdisc", "show"], pid))
        present = {(each["dev"], each["kind"]) for each in qdiscs}
        for device in ports:
            for kind in "htb", "netem" if self.netem else "pfifo":
                if (device, kind) not in present:
                    raise MachineError(
                        f"the {kind} queue on {device} is gone, so its link's settings do not apply"
                    )


def blackhole(pid: int, device: str) -> Counter[DropCause]:
    """Makes the device drop everything but keep its carrier, until it is shaped again.

    Returns what its queues had dropped, since their counters are deleted with them.
    """
    lines = [f"qdisc show dev {device}", f"qdisc replace dev {device} root handle 2: pfifo limit 0"]
    return _by_cause(json.loads(run(["tc", "-json", "-statistics", "-batch", "-"], pid, lines)))


def read_drops(pid: int) -> dict[str, Counter[DropCause]]:
    """Counts the packets that each device's queues dropped. A device without carrier drops its packets before
    they reach a queue, so those are not counted."""
    qdiscs = defaultdict(list)
    for qdisc in json.loads(run(["tc", "-json", "-statistics", "qdisc", "show"], pid)):
        qdiscs[qdisc["dev"]].append(qdisc)
    return {device: _by_cause(own) for device, own in qdiscs.items()}


def _by_cause(qdiscs: list[dict[str, Any]]) -> Counter[DropCause]:
    """Sorts one device's drops. A qdisc's count includes those of the qdiscs below it."""
    drops: Counter[DropCause] = Counter()
    causes = {f"{BEST_EFFORT}:": DropCause.QUEUE, f"{TOO_LARGE}:": DropCause.MTU}
    for qdisc in qdiscs:
        if not qdisc.get("root") and qdisc["kind"] != "htb":
            drops[causes.get(qdisc["handle"], DropCause.RESERVED_QUEUE)] += qdisc.get("drops", 0)
    for qdisc in qdiscs:
        if qdisc["kind"] == "netem" and "loss-random" in qdisc.get("options", {}):
            drops[DropCause.LOSS] = qdisc.get("drops", 0) - drops.total()
    return +drops
