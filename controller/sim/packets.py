"""Data packets in the simulator: each follows whatever is installed at the moment it reaches a switch."""

from collections.abc import Callable
from functools import partial

from controller.model.channel import Channel
from controller.model.network import Endpoint
from controller.sim.simulator import Simulator


def send_packet(simulator: Simulator, channel: Channel, deliver: Callable[[Endpoint], None]) -> None:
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
                simulator.cross(arc, arc.delay, partial(arrive, arc.peer, arc.peer_port, stamp))

    arrive(*channel.source.end, None)
