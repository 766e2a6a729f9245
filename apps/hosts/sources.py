"""Counts configured sources' packets. Where a channel has several, says which of them are sending."""

import time

from os_ken.base.app_manager import OSKenApp
from os_ken.controller.handler import set_ev_cls
from os_ken.lib import hub

from apps.events import HostPortChanged
from apps.writer import SwitchWriter
from controller.agents.fleet import Fleet
from controller.forwarding.channel_rules import counting_rules
from controller.forwarding.rules import NO_RULES
from controller.membership.liveness import Liveness, has_grown
from controller.model.channel import Channel
from controller.model.network import Endpoint, Host

POLL_SECONDS = 0.1


class SourceWatch(OSKenApp):
    def __init__(self, fleet: Fleet, writer: SwitchWriter) -> None:
        super().__init__()
        self._fleet, self._writer = fleet, writer
        self._liveness: dict[Channel, Liveness] = {}
        self._unplugged: set[Endpoint] = set()
        fleet.channel_watchers.append(self._on_channel)

    def start(self) -> None:
        super().start()
        for channel in self._fleet.channels.values():
            self._on_channel(channel, added=True)

    @set_ev_cls(HostPortChanged)
    def on_port(self, event: HostPortChanged) -> None:
        (self._unplugged.discard if event.up else self._unplugged.add)(event.end)
        for channel in self._liveness:
            for source in channel.sources:
                if source.end == event.end:
                    self._judge(channel, source)

    def _on_channel(self, channel: Channel, added: bool) -> None:
        for source in () if channel.automatic else channel.sources:
            rules = counting_rules(channel, source) if added else NO_RULES
            self._writer.want(source.switch, ("count", channel.name, source), rules)
        if not added:
            self._liveness.pop(channel, None)
        elif channel.other_sources:
            liveness = self._liveness[channel] = Liveness(channel)
            for source in channel.sources:
                hub.spawn(self._watch, channel, source, liveness)

    def _watch(self, channel: Channel, source: Host, liveness: Liveness) -> None:
        (match,) = counting_rules(channel, source).flows
        before: dict[int, int] | None = None
        while self.is_active:
            hub.sleep(POLL_SECONDS)
            counts = self._writer.packet_counts(source.switch, match)
            if self._liveness.get(channel) is not liveness:
                return
            if counts is None:
                continue
            if before is not None and has_grown(before, counts):
                liveness.saw(source, time.monotonic_ns())
            before = counts
            # Only on its own switch's word: a late answer is not a silent source.
            self._judge(channel, source)

    def assume_as_fleet(self) -> None:
        for channel, liveness in self._liveness.items():
            for source in channel.sources:
                if (channel.name, source.end) in self._fleet.silent:
                    liveness.assume_silent(source, time.monotonic_ns())

    def _judge(self, channel: Channel, source: Host) -> None:
        sending = source.end not in self._unplugged and self._liveness[channel].is_sending(source)
        if self._writer.found is None:
            self._fleet.set_sending(channel.name, source.end, sending)
