"""Counts the packets of configured sources."""

import time

from os_ken.base.app_manager import OSKenApp
from os_ken.controller.handler import set_ev_cls
from os_ken.lib import hub

from qoscast.apps.events import HostPortChanged
from qoscast.apps.openflow.flow_manager import FlowManager
from qoscast.controller.control_plane import ControlPlane
from qoscast.controller.forwarding.channel_rules import counting_rules
from qoscast.controller.forwarding.rules import NO_RULES
from qoscast.controller.membership.source_activity import SourceActivity, has_grown
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import Host, SwitchPort

POLL_SECONDS = 0.1


class SourceMonitor(OSKenApp):
    """Polls the flow counters of channels with several sources, and reports which are sending."""

    def __init__(self, control_plane: ControlPlane, flow_manager: FlowManager) -> None:
        super().__init__()
        self._control_plane, self._flow_manager = control_plane, flow_manager
        self._activity: dict[Channel, SourceActivity] = {}
        self._unplugged: set[SwitchPort] = set()
        control_plane.channel_watchers.append(self._on_channel)

    def start(self) -> None:
        super().start()
        for channel in self._control_plane.channels.values():
            self._on_channel(channel, added=True)

    @set_ev_cls(HostPortChanged)
    def on_port(self, event: HostPortChanged) -> None:
        if event.up:
            self._unplugged.discard(event.switch_port)
        else:
            self._unplugged.add(event.switch_port)
        for channel in self._activity:
            for source in channel.sources:
                if source.switch_port == event.switch_port:
                    self._report_activity(channel, source)

    def _on_channel(self, channel: Channel, added: bool) -> None:
        for source in () if channel.automatic else channel.sources:
            rules = counting_rules(channel, source) if added else NO_RULES
            self._flow_manager.set_rules(source.switch, ("count", channel.name, source), rules)
        self._activity = {each: own for each, own in self._activity.items() if each.name != channel.name}
        if added and channel.other_sources:
            activity = self._activity[channel] = SourceActivity(channel)
            self._adopt_silent_sources(channel)
            for source in channel.sources:
                hub.spawn(self._poll, channel, source, activity)

    def _poll(self, channel: Channel, source: Host, activity: SourceActivity) -> None:
        (match,) = counting_rules(channel, source).flows
        before: dict[int, int] | None = None
        while self.is_active:
            hub.sleep(POLL_SECONDS)
            counts = self._flow_manager.packet_counts(source.switch, match)
            if self._activity.get(channel) is not activity:
                return
            if counts is None:
                continue
            if before is not None and has_grown(before, counts):
                activity.saw(source, time.monotonic_ns())
            before = counts
            # A source is judged only after a reply from its switch, so a late reply does not silence it.
            self._report_activity(channel, source)

    def adopt_silent_sources(self) -> None:
        for channel in self._activity:
            self._adopt_silent_sources(channel)

    def _adopt_silent_sources(self, channel: Channel) -> None:
        for source in channel.sources:
            if (channel.name, source.switch_port) in self._control_plane.silent_sources:
                self._activity[channel].assume_silent(source, time.monotonic_ns())

    def _report_activity(self, channel: Channel, source: Host) -> None:
        sending = source.switch_port not in self._unplugged and self._activity[channel].is_sending(source)
        if self._flow_manager.found is None:
            self._control_plane.set_source_active(channel.name, source.switch_port, sending)
