"""Prints what the controller finds and does, in order of time."""

import time
from collections import defaultdict
from datetime import datetime

from qoscast.apps.user_log import Line, Story, Tone
from qoscast.controller.control_plane import ControlPlane
from qoscast.controller.discovery.topology_db import TopologyDb
from qoscast.controller.event_text import describe_member_event, is_repeat, shortened
from qoscast.controller.model.channel import Channel, MemberEvent, MemberState
from qoscast.controller.model.network import Host, SwitchPort
from qoscast.controller.model.units import SECOND
from qoscast.terminal import Terminal, channel_terms

_STYLES: dict[Tone, str | None] = {"plain": None, "good": "green", "bad": "bold red", "limit": "yellow"}
_TONES: dict[MemberState, Tone] = {
    MemberState.SERVED: "good",
    MemberState.REFUSED: "limit",
    MemberState.CUT_OFF: "limit",
}


class ConsoleLog:
    def __init__(
        self, control_plane: ControlPlane, topology_db: TopologyDb, story: Story, terminal: Terminal
    ) -> None:
        self._control_plane, self._topology_db, self._story, self._terminal = (
            control_plane,
            topology_db,
            story,
            terminal,
        )
        self._heard = 0
        self._latest: defaultdict[str, dict[SwitchPort, list[MemberEvent]]] = defaultdict(dict)
        control_plane.channel_watchers.insert(0, self._on_channel)  # Before its members are served.

    def _on_channel(self, channel: Channel, added: bool) -> None:
        self._story.tell(
            f"channel {channel.name} {f'opens: {channel_terms(channel)}' if added else 'closes'}"
        )

    def catch_up(self) -> None:
        member_events, self._heard = (
            self._control_plane.member_events[self._heard :],
            len(self._control_plane.member_events),
        )
        lines = [*self._story.take(), *filter(None, map(self._line, member_events))]
        for name in self._latest.keys() - self._control_plane.channels.keys():
            del self._latest[name]
        for line in sorted(lines, key=lambda line: line.time):
            when = datetime.fromtimestamp(time.time() - (time.monotonic_ns() - line.time) / SECOND)
            self._terminal.say(f"{when.time().isoformat('milliseconds')}  {line.text}", _STYLES[line.tone])

    def _line(self, member_event: MemberEvent) -> Line | None:
        switch_port, latest = (member_event.switch, member_event.port), self._latest[member_event.channel]
        history = latest.pop(switch_port, [])
        if member_event.state is not MemberState.LEFT:
            latest[switch_port] = shortened(history, member_event)
        if member_event.state is MemberState.WAITING or is_repeat(member_event, history):
            return None
        channel = self._control_plane.channels.get(member_event.channel)
        news = describe_member_event(member_event, history, channel.delay_bound if channel else None)
        text = f"  {member_event.channel}: {self._host_at(switch_port).name} {news}"
        return Line(member_event.time, _TONES.get(member_event.state, "plain"), text)

    def _host_at(self, switch_port: SwitchPort) -> Host:
        """The chart hears of a host a moment before the network does."""
        topology_db = self._topology_db
        host = self._control_plane.network.host_at.get(switch_port)
        host = host or next(
            (each for each in topology_db.located_hosts() if each.switch_port == switch_port), None
        )
        return host or Host(f"the host at {topology_db.describe(switch_port)}", *switch_port, 0)
