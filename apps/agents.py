"""Runs the agents against real switches, and carries their messages by wire or directly."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable

from os_ken.base.app_manager import OSKenApp
from os_ken.controller.handler import set_ev_cls
from os_ken.lib import hub
from os_ken.lib.packet.ethernet import ethernet

from apps.events import SignalIn
from apps.packets import ETHERNET_HEADER, ROUTER_MAC
from apps.writer import SwitchWriter
from controller.forwarding.rules import ETH_SIGNALLING, channel_rules
from controller.model.deployment import Deployment, Signalling
from controller.model.network import Endpoint
from controller.model.tree import Forwarding
from controller.model.units import SECOND
from controller.protocols import wire
from controller.protocols.events import Received
from controller.protocols.fleet import Fleet
from controller.protocols.messages import Frame

LOG = logging.getLogger(__name__)
_HEADER = bytes(ethernet("03:71:63:00:00:01", ROUTER_MAC, ETH_SIGNALLING).serialize(bytearray(), None))[
    :ETHERNET_HEADER
]


class Agents(OSKenApp):
    def __init__(self, deployment: Deployment, writer: SwitchWriter) -> None:
        super().__init__()
        self.fleet = Fleet(deployment.network, deployment.channels, self)
        self.group_ids = {channel.name: number for number, channel in enumerate(deployment.channels, 1)}
        self._deployment = deployment
        self._writer = writer
        self._encoder = wire.Encoder()
        self._decoders: defaultdict[Endpoint, wire.Decoder] = defaultdict(wire.Decoder)
        wire.prepare()

    def now(self) -> int:
        return time.monotonic_ns()

    def call_later(self, delay: int, action: Callable[[], None]) -> None:
        hub.spawn_after(delay / SECOND, action)

    def transmit(self, switch: str, port: int, frame: Frame) -> None:
        if self._deployment.signalling is Signalling.DIRECT:
            arc = self._deployment.network.arcs[switch, port]
            self.fleet.tell(arc.peer, Received(arc.peer_port, frame))
        else:
            for piece in self._encoder.encode(frame):
                self._writer.packet_out(switch, port, _HEADER + piece)

    def set_forwarding(self, switch: str, channel: str, forwarding: Forwarding | None) -> None:
        rules = channel_rules(self.fleet.channels[channel], self.group_ids[channel], switch, forwarding)
        self._writer.want(switch, ("channel", channel), rules)

    @set_ev_cls(SignalIn)
    def on_signal(self, event: SignalIn) -> None:
        if event.end not in self._deployment.network.arcs:
            return  # Hosts have no say in the tree.
        try:
            frame = self._decoders[event.end].decode(event.data[ETHERNET_HEADER:])
        except ValueError as error:
            LOG.debug("malformed message on %s: %s", event.end, error)
            return
        if frame is not None:
            self.fleet.tell(event.end[0], Received(event.end[1], frame))
