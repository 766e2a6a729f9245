"""Data packets in the simulator: each follows whatever is installed at the moment it reaches a switch."""

from collections.abc import Callable
from functools import partial

from qoscast.controller.forwarding.rules import Meter
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.mfib import NO_ENTRY, ON_TREE, Merge
from qoscast.controller.model.network import Host, SwitchPort
from qoscast.controller.model.units import SECOND
from qoscast.controller.sim.simulator import Simulator


class Policer:
    """The meter at a channel's source, as a token bucket."""

    def __init__(self, rate: int) -> None:
        self.dropped = self._time = 0
        self.set_rate(rate)

    def set_rate(self, rate: int) -> None:
        self._rate = rate
        self._credit = self._depth = Meter.for_rate(rate).burst * 1000 * SECOND

    def passes(self, size: int, now: int) -> bool:
        self._credit = min(self._depth, self._credit + (now - self._time) * self._rate)
        self._time = now
        price = 8 * size * SECOND if self._rate else 0
        if price > self._credit:
            self.dropped += 1
            return False
        self._credit -= price
        return True


def send_packet(
    simulator: Simulator, channel: Channel, source: Host, deliver: Callable[[SwitchPort], None]
) -> None:
    """The hosts of a hitless channel keep only the first copy, as their filters do in the lab."""
    mfib, arcs = simulator.mfib, simulator.network.arcs
    delivered: set[SwitchPort] = set()

    def arrive(switch_port: SwitchPort, version: int, label: int, stamp: int | None) -> None:
        switch = switch_port[0]
        if (
            switch in simulator.failed_switches
            or (mfib_entry := simulator.mfib.get(channel.name, {}).get(switch)) is None
        ):
            return
        entry = mfib_entry.entries.get(version, NO_ENTRY)
        merge, outputs = entry.forward(switch_port, label, stamp, simulator.seems_live)
        if entry.forwarding and merge is not Merge.NONE:
            for member in entry.forwarding.members:
                if not is_numbered or (switch, member) not in delivered:
                    delivered.add((switch, member))
                    deliver((switch, member))
        for port, next_label, hold in outputs:
            arc = arcs[switch, port]
            on_arrival = partial(arrive, arc.peer_switch_port, version, next_label, stamp)
            simulator.cross(arc, arc.delay + (hold or 0), on_arrival)

    if (mfib_entry := mfib[channel.name].get(source.switch)) and mfib_entry.forwarding:
        is_numbered = channel.hitless or mfib_entry.entries[mfib_entry.active].second_tree() is not None
        arrive(source.switch_port, mfib_entry.active, ON_TREE, mfib_entry.forwarding.stamp)
