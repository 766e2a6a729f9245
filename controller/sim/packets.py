"""Data packets in the simulator: each follows whatever is installed at the moment it reaches a switch."""

from collections.abc import Callable
from functools import partial

from controller.forwarding.rules import Meter
from controller.model.channel import Channel
from controller.model.network import Endpoint, Host
from controller.model.plan import NO_ENTRY, ON_TREE, Merge
from controller.model.units import SECOND
from controller.sim.simulator import Simulator


class Policer:
    """The meter at a channel's source: a token bucket."""

    def __init__(self, rate: int) -> None:
        self.dropped = 0
        self._rate = rate
        self._credit = self._depth = Meter.for_rate(rate).burst * 1000 * SECOND
        self._time = 0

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
    simulator: Simulator, channel: Channel, source: Host, deliver: Callable[[Endpoint], None]
) -> None:
    plans, arcs = simulator.plans, simulator.network.arcs

    def arrive(end: Endpoint, version: int, label: int, stamp: int | None) -> None:
        switch = end[0]
        if switch in simulator.failed_switches or (plan := simulator.plans[channel.name].get(switch)) is None:
            return
        entry = plan.entries.get(version, NO_ENTRY)
        merge, onward = entry.handle(end, label, stamp, simulator.seems_live)
        if entry.forwarding and merge is not Merge.NONE:
            for member in entry.forwarding.members:
                deliver((switch, member))
        holds = dict(entry.forwarding.holds) if entry.forwarding else {}
        for port, next_label in onward:
            arc, hold = arcs[switch, port], holds.get(port, 0) if next_label == ON_TREE else 0
            simulator.cross(arc, arc.delay + hold, partial(arrive, arc.far_end, version, next_label, stamp))

    if (plan := plans[channel.name].get(source.switch)) and plan.forwarding:
        arrive(source.end, plan.active, ON_TREE, plan.forwarding.stamp)
