"""The stand-alone controller's output while it runs."""

import logging
import time
from datetime import datetime
from queue import SimpleQueue

from qoscast.apps.user_log import USER_LOG
from qoscast.controller.control_plane import ControlPlane
from qoscast.controller.discovery.topology_db import TopologyDb
from qoscast.controller.event_text import MemberEventFormatter
from qoscast.controller.model.channel import Channel, MemberEvent, MemberState
from qoscast.controller.model.network import Host, SwitchPort
from qoscast.controller.model.units import SECOND
from qoscast.terminal import Terminal, channel_terms
from qoscast.terms import words

Line = tuple[int, str, str | None]
"""A time, a text and a style."""
_LEVEL_STYLES = {logging.WARNING: "yellow", logging.ERROR: "bold red"}
_STATE_STYLES = {MemberState.SERVED: "green", MemberState.REFUSED: "yellow", MemberState.CUT_OFF: "yellow"}


class ConsoleLog:
    """Prints the records of the user log and the member events together, in order of time."""

    def __init__(
        self,
        control_plane: ControlPlane,
        topology_db: TopologyDb,
        records: SimpleQueue[logging.LogRecord],
        terminal: Terminal,
    ) -> None:
        self._control_plane, self._topology_db = control_plane, topology_db
        self._records, self._terminal = records, terminal
        self._formatter = MemberEventFormatter()
        self._events_read = 0
        self._channels = set(control_plane.channels)
        self._closed_channels: set[str] = set()
        self._explained_hitless = False
        for channel in control_plane.channels.values():
            self._explain_hitless(channel)
        # First in the list, so that a channel opens before its members are served.
        control_plane.channel_watchers.insert(0, self._on_channel)

    def _on_channel(self, channel: Channel, added: bool) -> None:
        known, self._channels = channel.name in self._channels, set(self._control_plane.channels)
        if added:
            USER_LOG.info(
                f"channel {channel.name} {'changes' if known else 'opens'}: {channel_terms(channel)}"
            )
            self._explain_hitless(channel)
        else:
            USER_LOG.info(f"channel {channel.name} closes")
            self._closed_channels.add(channel.name)

    def _explain_hitless(self, channel: Channel) -> None:
        if channel.hitless and not self._explained_hitless:
            self._explained_hitless = True
            USER_LOG.warning(
                f"hitless: members of {channel.name} get both copies of each packet, unless you run "
                f"`sudo qoscast hitless INTERFACE {channel.group}` on each member and on the source"
            )

    def print_new(self) -> None:
        log, lines = self._control_plane.member_events, list[Line]()
        while not self._records.empty():
            record = self._records.get()
            lines.append((vars(record)["monotonic_ns"], record.message, _LEVEL_STYLES.get(record.levelno)))
        lines += filter(None, map(self._member_line, log[self._events_read :]))
        self._events_read = len(log)
        for name in self._closed_channels - self._control_plane.channels.keys():
            self._formatter.forget(name)
        self._closed_channels.clear()
        for at, text, style in sorted(lines, key=lambda line: line[0]):
            when = datetime.fromtimestamp(time.time() - (time.monotonic_ns() - at) / SECOND)
            self._terminal.say(f"{when.time().isoformat('milliseconds')}  {text}", style)
            if " planned " in text:
                self._terminal.explain(words("planned", "ms"))

    def _member_line(self, member_event: MemberEvent) -> Line | None:
        channel = self._control_plane.channels.get(member_event.channel)
        what, repeated = self._formatter.format(member_event, channel.delay_bound if channel else None)
        if repeated or member_event.state is MemberState.WAITING:
            return None
        host = self._host_at((member_event.switch, member_event.port))
        text = f"  {member_event.channel}: {host.name} {what}"
        return member_event.time, text, _STATE_STYLES.get(member_event.state)

    def _host_at(self, switch_port: SwitchPort) -> Host:
        """The topology database learns of a host a moment before the control plane does."""
        topology_db = self._topology_db
        host = self._control_plane.network.host_at.get(switch_port)
        host = host or next(
            (each for each in topology_db.located_hosts() if each.switch_port == switch_port), None
        )
        return host or Host(f"the host at {topology_db.describe(switch_port)}", *switch_port, 0)
