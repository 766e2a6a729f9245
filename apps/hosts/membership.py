"""Hears the hosts' IGMP and MLD, queries them, and tells the agents. Reports never reach other hosts."""

import time
from collections import deque
from collections.abc import Callable, Iterable
from functools import cache

from os_ken.base.app_manager import OSKenApp
from os_ken.controller.handler import set_ev_cls
from os_ken.lib import hub

from apps.events import HostPortChanged, IgmpIn, SwitchReturned
from apps.hosts.igmp_packets import Ignored, general_query_frames, query_frame, read_report
from apps.writer import SwitchWriter
from controller.agents.fleet import Fleet
from controller.membership.igmp import Changed, IgmpRouter, Query
from controller.membership.listeners import QUICK_RESPONSE_TIME
from controller.model.channel import Channel
from controller.model.network import Endpoint
from controller.station.events import MemberJoined, MemberLeft

TICK_SECONDS = 0.05
STARTUP_QUERY_SECONDS = (0, 0.25, 1)


_general_queries = cache(general_query_frames)


class Membership(OSKenApp):
    def __init__(self, fleet: Fleet, writer: SwitchWriter) -> None:
        super().__init__()
        self.router = IgmpRouter(fleet.channels.values())
        self.malformed = 0
        self.recovering = False
        """The agents hear of members only once they have adopted the trees."""
        self.report_watchers: list[Callable[[str], None]] = []
        """Told of each group that a host has reported on."""
        self._fleet, self._writer = fleet, writer
        self._ports: set[Endpoint] = set()
        self._untold: deque[Changed] = deque()
        self._backlog = False
        fleet.channel_watchers.append(self._on_channel)

    @property
    def busy(self) -> bool:
        return bool(self._untold) or self.router.in_doubt

    def start(self) -> None:
        super().start()
        self.threads.append(hub.spawn(self._keep_time))

    @set_ev_cls(HostPortChanged)
    def on_port(self, event: HostPortChanged) -> None:
        if event.up:
            self._ports.add(event.end)
            self.router.querier.port_up(event.end, time.monotonic_ns())
            # Hosts that were members before their switch restarted only say so when asked.
            for seconds in STARTUP_QUERY_SECONDS:
                hub.spawn_after(seconds, self._query_all, event.end, QUICK_RESPONSE_TIME)
        else:
            self._ports.discard(event.end)
            self._apply(self.router.port_down(event.end))

    @set_ev_cls(IgmpIn)
    def on_report(self, event: IgmpIn) -> None:
        reading = read_report(event.data)
        self.malformed += reading.ignored is Ignored.DAMAGED
        if event.end in self._ports:
            self._apply(self.router.report(event.end, reading.records, time.monotonic_ns()))
            for group in dict.fromkeys(record.group for record in reading.records):
                for watcher in self.report_watchers:
                    watcher(group)

    @set_ev_cls(SwitchReturned)
    def on_return(self, event: SwitchReturned) -> None:
        """Hosts may have joined or left while their reports could not be heard."""
        self.router.recheck(event.switch, time.monotonic_ns())
        for end in [end for end in self._ports if end[0] == event.switch]:
            self.on_port(HostPortChanged(end, up=True))

    def assume_members(self, channel: Channel, members: Iterable[Endpoint]) -> None:
        for end in self._ports.intersection(members):
            self.router.assume(end, channel, time.monotonic_ns())

    def _on_channel(self, channel: Channel, added: bool) -> None:
        if added:
            self._apply(self.router.add_channel(channel))
        else:
            self.router.remove_channel(channel)
            self._untold = deque(change for change in self._untold if change.channel != channel.name)

    def _apply(self, effects: Iterable[Changed | Query]) -> None:
        for effect in effects:
            if isinstance(effect, Query):
                query = query_frame(effect.group, QUICK_RESPONSE_TIME, effect.sources)
                self._writer.packet_out(*effect.end, query)
            elif not self.recovering:
                self._untold.append(effect)
        if self._untold and not self._backlog:
            self._tell_agents()

    def _tell_agents(self) -> None:
        """One at a time, among the agents' timers. A controller that did all at once would not read its
        switches meanwhile, and would lose them."""
        self._backlog = bool(self._untold)
        if self._untold:
            change = self._untold.popleft()
            self._fleet.call_later(0, self._tell_agents)
            switch, port = change.end
            self._fleet.tell(switch, (MemberJoined if change.member else MemberLeft)(change.channel, port))

    def _query_all(self, end: Endpoint, response_time: int) -> None:
        for query in _general_queries(response_time):
            self._writer.packet_out(*end, query)

    def _keep_time(self) -> None:
        while self.is_active:
            hub.sleep(TICK_SECONDS)
            self._apply(self.router.tick(time.monotonic_ns()))
            for query in self.router.querier.tick(time.monotonic_ns(), self._backlog):
                self._query_all(query.end, query.response_time)
