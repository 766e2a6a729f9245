"""Hears the hosts' IGMP, queries them, and tells their switches' agents. Reports never reach other hosts."""

import time
from collections.abc import Iterable

from os_ken.base.app_manager import OSKenApp
from os_ken.controller.handler import set_ev_cls
from os_ken.lib import hub

from apps.events import HostPortChanged, IgmpIn, SwitchReturned
from apps.hosts.igmp_packets import query_frame, read_records
from apps.writer import SwitchWriter
from controller.membership.igmp import (
    QUERY_INTERVAL,
    QUERY_RESPONSE_TIME,
    QUICK_RESPONSE_TIME,
    Changed,
    IgmpRouter,
    Query,
)
from controller.model.network import Endpoint
from controller.model.units import SECOND
from controller.protocols.events import MemberJoined, MemberLeft
from controller.protocols.fleet import Fleet

TICK_SECONDS = 0.05
STARTUP_QUERY_SECONDS = (0, 0.25, 1)


class Membership(OSKenApp):
    def __init__(self, fleet: Fleet, writer: SwitchWriter) -> None:
        super().__init__()
        self.router = IgmpRouter(fleet.channels.values())
        self.malformed = 0
        self.recovering = False
        """The agents hear of members only once they have adopted the trees."""
        self._fleet, self._writer = fleet, writer
        self._ports: set[Endpoint] = set()

    def start(self) -> None:
        super().start()
        self.threads += [hub.spawn(self._keep_time), hub.spawn(self._keep_querying)]

    @set_ev_cls(HostPortChanged)
    def on_port(self, event: HostPortChanged) -> None:
        if event.up:
            self._ports.add(event.end)
            # Hosts that were members before their switch restarted only say so when asked.
            query = query_frame(None, QUICK_RESPONSE_TIME)
            for seconds in STARTUP_QUERY_SECONDS:
                hub.spawn_after(seconds, self._writer.packet_out, *event.end, query)
        else:
            self._ports.discard(event.end)
            self._apply(self.router.port_down(event.end))

    @set_ev_cls(IgmpIn)
    def on_report(self, event: IgmpIn) -> None:
        if (records := read_records(event.data)) is None:
            self.malformed += 1
        elif event.end in self._ports:
            self._apply(self.router.report(event.end, records, time.monotonic_ns()))

    @set_ev_cls(SwitchReturned)
    def on_return(self, event: SwitchReturned) -> None:
        """Hosts may have joined or left while their reports could not be heard."""
        for name, members in self.router.members().items():
            self.assume(self._fleet.channels[name].group, [end for end in members if end[0] == event.switch])
        for end in [end for end in self._ports if end[0] == event.switch]:
            self.on_port(HostPortChanged(end, up=True))

    def assume(self, group: str, members: Iterable[Endpoint]) -> None:
        for end in self._ports.intersection(members):
            self.router.assume(end, group, time.monotonic_ns())

    def _apply(self, effects: Iterable[Changed | Query]) -> None:
        for effect in effects:
            switch, port = effect.end
            if isinstance(effect, Query):
                self._writer.packet_out(switch, port, query_frame(effect.group, QUICK_RESPONSE_TIME))
            elif not self.recovering:
                self._fleet.tell(
                    switch, (MemberJoined if effect.member else MemberLeft)(effect.channel, port)
                )

    def _keep_time(self) -> None:
        while self.is_active:
            hub.sleep(TICK_SECONDS)
            self._apply(self.router.tick(time.monotonic_ns()))

    def _keep_querying(self) -> None:
        query = query_frame(None, QUERY_RESPONSE_TIME)
        while self.is_active:
            hub.sleep(QUERY_INTERVAL / SECOND)
            for end in self._ports:
                self._writer.packet_out(*end, query)
