"""Bandwidth, and delay where the kernel has netem, on the way out of each switch port."""

import json

from controller.model.errors import MachineError
from controller.model.network import Arc
from controller.model.units import MS, SECOND
from mininet_topos.lab.commands import run

FRAME = 1518
QUEUE_PACKETS = 50
"""Short, since the userspace datapath's one socket buffer pays for every queued packet."""
BURST_TIME = 2 * MS
SMALL_FRAME = 200


def _bytes_in(time: int, arc: Arc) -> int:
    return arc.bandwidth * time // (8 * SECOND)


def shaping_commands(device: str, arc: Arc, netem: bool) -> list[str]:
    burst = min(max(2 * FRAME, _bytes_in(BURST_TIME, arc)), 2**30)
    queue = f"pfifo limit {QUEUE_PACKETS}"
    if netem:
        # netem's limit also counts the packets that are on the wire.
        limit = min(QUEUE_PACKETS + _bytes_in(arc.delay, arc) // SMALL_FRAME, 2**30)
        queue = f"netem delay {arc.delay // 1000}us limit {limit}"
    rate = f"rate {arc.bandwidth}bit burst {burst} cburst {burst} quantum {FRAME}"
    return [
        f"qdisc replace dev {device} root handle 1: htb default 1",
        f"class add dev {device} parent 1: classid 1:1 htb {rate}",
        f"qdisc add dev {device} parent 1:1 handle 10: {queue}",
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
