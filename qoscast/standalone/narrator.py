"""Prints what the controller finds and does, in order of time."""

import time
from collections import defaultdict
from datetime import datetime

from apps.standalone.story import Line, Story, Tone
from controller.agents.fleet import Fleet
from controller.charting.chart import Charter
from controller.model.channel import Channel, Notice, Standing
from controller.model.network import Endpoint, Host
from controller.model.units import SECOND
from mininet_topos.playing.narration import describe_notice, is_repeat, shortened
from qoscast.terminal import Terminal, channel_terms

_STYLES: dict[Tone, str | None] = {"plain": None, "good": "green", "bad": "bold red", "limit": "yellow"}
_TONES: dict[Standing, Tone] = {Standing.SERVED: "good", Standing.REFUSED: "limit", Standing.CUT_OFF: "limit"}


class Narrator:
    def __init__(self, fleet: Fleet, charter: Charter, story: Story, terminal: Terminal) -> None:
        self._fleet, self._charter, self._story, self._terminal = fleet, charter, story, terminal
        self._heard = 0
        self._latest: defaultdict[str, dict[Endpoint, list[Notice]]] = defaultdict(dict)
        fleet.channel_watchers.insert(0, self._on_channel)  # Before its members are served.

    def _on_channel(self, channel: Channel, added: bool) -> None:
        self._story.tell(
            f"channel {channel.name} {f'opens: {channel_terms(channel)}' if added else 'closes'}"
        )

    def catch_up(self) -> None:
        notices, self._heard = self._fleet.notices[self._heard :], len(self._fleet.notices)
        lines = [*self._story.take(), *filter(None, map(self._line, notices))]
        for name in self._latest.keys() - self._fleet.channels.keys():
            del self._latest[name]
        for line in sorted(lines, key=lambda line: line.time):
            when = datetime.fromtimestamp(time.time() - (time.monotonic_ns() - line.time) / SECOND)
            self._terminal.say(f"{when.time().isoformat('milliseconds')}  {line.text}", _STYLES[line.tone])

    def _line(self, notice: Notice) -> Line | None:
        end, latest = (notice.switch, notice.port), self._latest[notice.channel]
        history = latest.pop(end, [])
        if notice.standing is not Standing.LEFT:
            latest[end] = shortened(history, notice)
        if notice.standing is Standing.WAITING or is_repeat(notice, history):
            return None
        channel = self._fleet.channels.get(notice.channel)
        news = describe_notice(notice, history, channel.delay_bound if channel else None)
        text = f"  {notice.channel}: {self._host_at(end).name} {news}"
        return Line(notice.time, _TONES.get(notice.standing, "plain"), text)

    def _host_at(self, end: Endpoint) -> Host:
        """The chart hears of a host a moment before the network does."""
        charter = self._charter
        host = self._fleet.network.host_at.get(end)
        host = host or next((each for each in charter.located_hosts() if each.end == end), None)
        return host or Host(f"the host at {charter.describe(end)}", *end, 0)
