"""Finds hosts by their ARP and IGMP, and opens each configured channel once a source of it is found."""

from dataclasses import dataclass
from ipaddress import IPv4Address

from os_ken.base.app_manager import OSKenApp
from os_ken.controller.handler import set_ev_cls
from os_ken.lib import hub

from apps.events import HostPortChanged, IgmpIn
from apps.packets import ROUTER_MAC, eth_type_of
from apps.standalone.explorer import Explorer
from apps.standalone.story import Story
from apps.unicast import NO_ADDRESS
from apps.web.internal import Apps
from controller.charting.chart import Sighting, placed
from controller.forwarding.rules import ETH_IP
from controller.model.network import Endpoint

TICK_SECONDS = 0.02
TICKS_BETWEEN_QUESTIONS, QUESTIONS_BEFORE_A_MOVE = 25, 3
ADDRESSES_AT_ONCE = 8
IP_SOURCE = slice(26, 30)


@dataclass
class Claim:
    """To an address whose host is known elsewhere. It stands only if that host stops answering."""

    sighting: Sighting
    questions: int = 0


class HostFinder(OSKenApp):
    def __init__(self, apps: Apps, explorer: Explorer, story: Story) -> None:
        super().__init__()
        self._agents, self._unicast = apps.agents, apps.unicast
        self._explorer, self._charter, self._story = explorer, explorer.charter, story
        self._channels = self._charter.settings.channels
        self._claims: dict[str, Claim] = {}
        self._sought: list[str] = []
        self._placed_on = apps.agents.fleet.network
        self._has_news = False
        apps.unicast.host_watchers.append(self._see)

    def start(self) -> None:
        super().start()
        self.threads.append(hub.spawn(self._keep_looking))

    @set_ev_cls(IgmpIn)
    def on_report(self, event: IgmpIn) -> None:
        mac, source = event.data[6:12].hex(":"), event.data[IP_SOURCE]
        if eth_type_of(event.data) == ETH_IP and mac != ROUTER_MAC and len(source) == 4:
            self._see(str(IPv4Address(source)), mac, event.end)

    @set_ev_cls(HostPortChanged)
    def on_port(self, event: HostPortChanged) -> None:
        if event.up:
            for address in self._sought[:ADDRESSES_AT_ONCE]:
                self._unicast.ask_for(address, [event.end])
        else:
            for host in self._agents.fleet.network.hosts:
                if host.end == event.end:
                    self._unicast.forget(host)  # It may turn up elsewhere, and never say so.

    def _see(self, address: str, mac: str, end: Endpoint) -> None:
        if end not in self._explorer.host_ports or address == NO_ADDRESS:
            return
        self._explorer.host_spoke(end)
        known = self._charter.hosts.get(address)
        if known and known.end != end and known.end in self._explorer.host_ports:
            self._claims.setdefault(address, Claim(Sighting(end, mac)))
            return
        if claim := self._claims.pop(address, None):
            here, there = map(self._charter.describe, (end, claim.sighting.end))
            self._story.warn_once(f"a host at {there} uses {address}, which still answers at {here}", address)
        self._settle(address, Sighting(end, mac))

    def _settle(self, address: str, sighting: Sighting) -> None:
        known = self._charter.hosts.get(address)
        if self._charter.see_host(address, sighting):
            self._has_news = True
            if known is None or known.end != sighting.end:
                given = self._charter.settings.hosts.get(address)
                name = f"{given.name} ({address})" if given and given.name != address else address
                self._story.tell(f"host {name} is at {self._charter.describe(sighting.end)}")

    def _keep_looking(self) -> None:
        while self.is_active:
            self._seek()
            for _ in range(TICKS_BETWEEN_QUESTIONS):
                if self._has_news:
                    self._has_news = False
                    self._explorer.publish()
                if self._placed_on is not self._agents.fleet.network:
                    self._follow_hosts()
                hub.sleep(TICK_SECONDS)
            self._ask()

    def _ask(self) -> None:
        for address, claim in list(self._claims.items()):
            claim.questions += 1
            known = self._charter.hosts.get(address)
            if known and claim.questions <= QUESTIONS_BEFORE_A_MOVE:
                self._unicast.ask_for(address, [known.end])
            elif self._claims.pop(address).sighting.end in self._explorer.host_ports:
                self._settle(address, claim.sighting)
        asked = self._sought[:ADDRESSES_AT_ONCE]
        self._sought = self._sought[len(asked) :] + asked
        for address in asked:
            self._unicast.ask_for(address)

    def _follow_hosts(self) -> None:
        agents, fleet = self._agents, self._agents.fleet
        before, self._placed_on = self._placed_on, fleet.network
        hosts = fleet.network.hosts
        if before.hosts == hosts:
            return
        places = {(host.address, host.end) for host in hosts}
        for host in before.hosts:
            if (host.address, host.end) not in places:
                self._unicast.forget(host)
        wanted = placed(self._channels, hosts)
        for channel in self._channels:
            agents.configure(channel.name, wanted.get(channel.name))
        made = [
            each for each in fleet.channels.values() if not each.automatic and each != wanted.get(each.name)
        ]
        for name, moved in placed(made, hosts).items():
            if moved != fleet.channels[name] and len(moved.sources) == len(fleet.channels[name].sources):
                fleet.remove_channel(name)
                fleet.add_channel(moved)

    def _seek(self) -> None:
        """Sources need never speak ARP, so they are asked for: at each new port, and everywhere in turn."""
        fleet = self._agents.fleet
        channels = (*self._channels, *(each for each in fleet.channels.values() if not each.automatic))
        located = {host.address for host in fleet.network.hosts if host.end in self._explorer.host_ports}
        missing = {source.address for channel in channels for source in channel.sources} - located
        self._sought = [each for each in self._sought if each in missing] + sorted(missing - {*self._sought})
