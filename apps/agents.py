"""Runs the agents against real switches, and carries their messages by wire or directly."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable
from itertools import count

from os_ken.base.app_manager import OSKenApp
from os_ken.controller.handler import set_ev_cls
from os_ken.lib import hub
from os_ken.lib.packet.ethernet import ethernet

from apps.events import SignalIn
from apps.packets import ETHERNET_HEADER, ROUTER_MAC
from apps.refusals import Refusal
from apps.store import State
from apps.timers import Timers
from apps.writer import SwitchWriter
from controller.agents import wire
from controller.agents.fleet import Fleet
from controller.forwarding.channel_rules import changed_rules
from controller.forwarding.marks import is_for_detour
from controller.forwarding.read_back import read_all_plans
from controller.forwarding.rules import ETH_SIGNALLING, NO_RULES, Rules
from controller.model.channel import Channel
from controller.model.deployment import Deployment, Signalling
from controller.model.network import Endpoint
from controller.model.plan import NO_PLAN, Plan
from controller.station.events import Received
from controller.station.messages import Frame

LOG = logging.getLogger(__name__)
_HEADER = bytes(ethernet("03:71:63:00:00:01", ROUTER_MAC, ETH_SIGNALLING).serialize(bytearray(), None))[
    :ETHERNET_HEADER
]


class Agents(OSKenApp):
    def __init__(self, deployment: Deployment, writer: SwitchWriter, stored: State) -> None:
        super().__init__()
        self._timers = Timers()
        direct = deployment.signalling is Signalling.DIRECT
        self.fleet = Fleet(deployment.network, stored.channels_with(deployment.channels), self, direct)
        # The rules of a channel that has left the configuration may still be in the switches.
        taken = set(stored.numbers.values())
        free = (number for number in count(1) if number not in taken)
        self.numbers = {name: stored.numbers.get(name) or next(free) for name in self.fleet.channels}
        self.configured = {channel.name: channel for channel in deployment.channels}
        self.overridden = set(stored.deleted)
        """Configured channels that have been deleted or changed while the controller ran."""
        self.malformed = 0
        self._writer = writer
        self._plans: dict[tuple[str, str], Plan] = {}
        self._encoder = wire.Encoder()
        self._decoders: defaultdict[Endpoint, wire.Decoder] = defaultdict(wire.Decoder)
        self.fleet.channel_watchers.append(self._on_channel)
        writer.refusal_watchers.append(self._on_refusals)
        wire.prepare(self.fleet.channels.values())

    def start(self) -> None:
        super().start()
        self.threads.append(hub.spawn(self._timers.run))

    def configure(self, name: str, channel: Channel | None) -> None:
        """A configured channel's sources have been found, moved or lost. It displaces any rival."""
        if self.configured.get(name) == channel:
            return
        self.configured.pop(name, None)
        if name not in self.overridden:
            for other in list(self.fleet.channels.values()):
                if other.name == name or (channel and other.group == channel.group):
                    self.fleet.remove_channel(other.name)
        if channel is not None:
            self.configured[name] = channel
            if name not in self.overridden:
                self.fleet.add_channel(channel)

    def _on_channel(self, channel: Channel, added: bool) -> None:
        if added and self.configured.get(channel.name) == channel:
            self.overridden.discard(channel.name)
        elif channel.name in self.configured:
            self.overridden.add(channel.name)
        if added:
            taken = set(self.numbers.values())
            self.numbers[channel.name] = next(number for number in count(1) if number not in taken)
        else:
            del self.numbers[channel.name]
            for source in channel.sources:  # Its meter outlasts its members.
                self._writer.want(source.switch, ("channel", channel.name, None), NO_RULES)

    def now(self) -> int:
        return time.monotonic_ns()

    def call_later(self, delay: int, action: Callable[[], None]) -> None:
        self._timers.call_later(delay, action)

    def transmit(self, switch: str, port: int, frame: Frame) -> None:
        arc = self.fleet.network.arcs[switch, port]
        # The agent of a switch that has lost its connection lives on here, and can only be reached directly.
        if switch in self._writer.connections and arc.peer in self._writer.connections:
            for piece in self._encoder.encode(frame):
                self._writer.packet_out(switch, port, _HEADER + piece)
        else:
            self.fleet.tell(arc.peer, Received(arc.peer_port, frame))

    def install(self, switch: str, channel: str, plan: Plan) -> None:
        before = self._plans.pop((switch, channel), NO_PLAN)
        if plan.entries:
            self._plans[switch, channel] = plan
        own, number = self.fleet.channels[channel], self.numbers[channel]
        for version, rules in changed_rules(own, number, switch, before, plan):
            self._writer.want(switch, ("channel", channel, version), rules)

    def when_installed(self, action: Callable[[], None]) -> None:
        self._writer.when_installed(action)

    def when_answered(self, switch: str, action: Callable[[], None]) -> None:
        self._writer.when_answered(switch, action)

    def when_accepting(self, switch: str, action: Callable[[], None]) -> None:
        self._writer.when_accepting(switch, action)

    def _on_refusals(self, switch: str, refusals: list[Refusal]) -> None:
        """One report for each channel. A rule of its tree matters more than one of a detour."""
        worst: dict[str, Refusal] = {}
        for refusal in sorted(refusals, key=lambda each: is_for_detour(each.key)):
            match refusal.owner:
                case ("channel", str(name), _):
                    worst.setdefault(name, refusal)
        for name, refusal in worst.items():
            if name in self.fleet.channels:
                self.fleet.rule_refused(switch, name, refusal.cause, is_for_detour(refusal.key))

    def is_connected(self, switch: str) -> bool:
        connection = self._writer.connections.get(switch)
        return connection is not None and connection.in_step

    def fault(self, channel: str, error: Exception) -> None:
        LOG.error("error in channel %s; the others go on", channel, exc_info=error)

    def read_plans(self, switches: dict[str, Rules]) -> dict[str, dict[str, Plan]]:
        numbered = ((channel, self.numbers[name]) for name, channel in self.fleet.channels.items())
        return read_all_plans(numbered, switches)

    @set_ev_cls(SignalIn)
    def on_signal(self, event: SignalIn) -> None:
        if event.end not in self.fleet.network.arcs:
            return  # Hosts have no say in the tree.
        try:
            frame = self._decoders[event.end].decode(event.data[ETHERNET_HEADER:])
        except ValueError as error:
            self.malformed += 1
            LOG.debug("malformed message on %s: %s", event.end, error)
            return
        if frame is not None:
            self.fleet.tell(event.end[0], Received(event.end[1], frame))
