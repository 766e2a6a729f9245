"""Data packets in the simulator: each follows whatever is installed at the moment it reaches a switch."""

from collections.abc import Callable
from functools import partial

from controller.forwarding.rules import Meter
from controller.model.channel import Channel
from controller.model.network import Endpoint, Host
from controller.model.units import SECOND
from controller.sim.simulator import Simulator


class Policer:
    """The meter at a channel's source: a token bucket."""

    def __init__(self, rate: int) -> None:
        self.dropped = 0
        self._rate = rate
        self._credit = self._depth = Meter.for_rate(rate).burst_kbit * 1000 * SECOND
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
    installed, arcs = simulator.installed[channel.name], simulator.network.arcs

    def arrive(switch: str, port: int, stamp: int | None) -> None:
        forwarding = installed.get(switch)
        if forwarding is None or switch in simulator.failed_switches or not forwarding.accepts(port, stamp):
            return
        if forwarding.stamp is not None:
            stamp = forwarding.stamp
        for member in forwarding.members:
            deliver((switch, member))
        for branch in forwarding.branches:
            if branch != port:
                arc = arcs[switch, branch]
                simulator.cross(
                    arc,
                    arc.delay + dict(forwarding.holds).get(branch, 0),
                    partial(arrive, arc.peer, arc.peer_port, stamp),
                )

    arrive(*source.end, None)
