"""Watches the sources of channels that have several, by their ports and their packet counters."""

import time

from os_ken.base.app_manager import OSKenApp
from os_ken.controller.handler import set_ev_cls
from os_ken.lib import hub

from apps.events import HostPortChanged
from apps.writer import SwitchWriter
from controller.forwarding.rules import counting_rules
from controller.membership.liveness import Liveness
from controller.model.channel import Channel
from controller.model.network import Endpoint, Host
from controller.protocols.fleet import Fleet

POLL_SECONDS = 0.1


class SourceWatch(OSKenApp):
    def __init__(self, fleet: Fleet, writer: SwitchWriter) -> None:
        super().__init__()
        self._fleet, self._writer = fleet, writer
        self._liveness = {
            channel: Liveness(channel) for channel in fleet.channels.values() if channel.other_sources
        }
        self._unplugged: set[Endpoint] = set()

    def start(self) -> None:
        super().start()
        self.threads += [
            hub.spawn(self._watch, each, source) for each in self._liveness for source in each.sources
        ]

    @set_ev_cls(HostPortChanged)
    def on_port(self, event: HostPortChanged) -> None:
        (self._unplugged.discard if event.up else self._unplugged.add)(event.end)
        for channel in self._liveness:
            for source in channel.sources:
                if source.end == event.end:
                    self._writer.want(
                        source.switch, ("count", channel.name, source), counting_rules(channel, source)
                    )
                    self._judge(channel)

    def _watch(self, channel: Channel, source: Host) -> None:
        (match,) = counting_rules(channel, source).flows
        before: dict[int, int] = {}
        while self.is_active:
            hub.sleep(POLL_SECONDS)
            counts = self._writer.packet_counts(source.switch, match)
            if any(count > before.get(priority, 0) for priority, count in counts.items()):
                self._liveness[channel].saw(source, time.monotonic_ns())
                self._judge(channel)
            before = counts

    def _judge(self, channel: Channel) -> None:
        for source in channel.sources:
            sending = source.end not in self._unplugged and self._liveness[channel].is_sending(source)
            self._fleet.set_sending(channel.name, source.end, sending)
