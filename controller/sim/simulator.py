"""Runs a fleet in virtual time. Links delay messages and packets and can fail; they have no queues."""

import heapq
import random
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import count

from controller.invariants import Snapshot
from controller.model.channel import Channel
from controller.model.deployment import Signalling
from controller.model.network import Arc, Endpoint, Link, Network
from controller.model.tree import Forwarding
from controller.model.units import SECOND
from controller.protocols import events
from controller.protocols.fleet import Fleet
from controller.protocols.messages import Frame


@dataclass(frozen=True)
class Weather:
    """What goes wrong with signalling. Data packets are spared."""

    loss: float = 0
    duplication: float = 0
    jitter: int = 0
    detection: int = 0
    """How long it takes to learn that a link or switch has gone or returned."""
    seed: int = 0


CALM = Weather()


class Simulator:
    def __init__(
        self,
        network: Network,
        channels: Iterable[Channel],
        signalling: Signalling = Signalling.WIRE,
        weather: Weather = CALM,
    ) -> None:
        self.network = network
        self.fleet = Fleet(network, channels, self)
        self.installed: dict[str, dict[str, Forwarding]] = {name: {} for name in self.fleet.channels}
        self.members: dict[str, set[Endpoint]] = {name: set() for name in self.fleet.channels}
        self.failed_switches: set[str] = set()
        self._failed_links: set[Link] = set()
        self._dead_since: dict[Endpoint, int] = {}
        self._alive_since: dict[Endpoint, int] = {}
        self._signalling = signalling
        self._weather = weather
        self._random = random.Random(weather.seed)
        self._time = 0
        self._order = count()
        self._agenda: list[tuple[int, int, Callable[[], None]]] = []
        for switch in network.switches:
            self.fleet.switch_up(switch)
        self.fleet.change_links(up=network.links)

    # Time

    def now(self) -> int:
        return self._time

    def call_later(self, delay: int, action: Callable[[], None]) -> None:
        heapq.heappush(self._agenda, (self._time + delay, next(self._order), action))

    def run_until(self, time: int) -> None:
        while self._agenda and self._agenda[0][0] <= time:
            self._time, _, action = heapq.heappop(self._agenda)
            action()
        self._time = max(self._time, time)

    def settle(self, limit: int = 10**7 * SECOND) -> None:
        """Run until nothing is left to happen."""
        deadline = self._time + limit
        while self._agenda:
            if self._agenda[0][0] > deadline:
                raise RuntimeError("the agents did not settle")
            self.run_until(self._agenda[0][0])

    def snapshot(self) -> Snapshot:
        ledgers = self.fleet.reservations(), self.fleet.background
        return Snapshot(
            self.installed, self.members, *ledgers, self.down_links, self.failed_switches, self.fleet.silent
        )

    # Members

    def open(self, channel: str, members: Iterable[Endpoint]) -> None:
        """Build a tree to all the members at once."""
        members = list(members)
        self.members[channel].update(members)
        for switch, port in members:
            self.fleet.tell(switch, events.MemberJoined(channel, port, invited=True))
        destinations = tuple(dict.fromkeys(switch for switch, _ in members))
        self.fleet.tell(self.fleet.channels[channel].source.switch, events.Open(channel, destinations))

    def join(self, channel: str, member: Endpoint) -> None:
        self.members[channel].add(member)
        self.fleet.tell(member[0], events.MemberJoined(channel, member[1]))

    def leave(self, channel: str, member: Endpoint) -> None:
        self.members[channel].discard(member)
        self.fleet.tell(member[0], events.MemberLeft(channel, member[1]))

    # Failures

    @property
    def down_links(self) -> set[Link]:
        return {self.network.link_at[end] for end in self._dead_since}

    def set_link(self, link: Link, up: bool) -> None:
        (self._failed_links.discard if up else self._failed_links.add)(link)
        self._refresh([link])

    def set_switch(self, switch: str, up: bool) -> None:
        if up != (switch in self.failed_switches):
            return
        if up:
            self.failed_switches.remove(switch)
            self.call_later(self._weather.detection, partial(self._boot, switch))
        else:
            self.failed_switches.add(switch)
            self.call_later(self._weather.detection, partial(self._bury, switch))
        self._refresh(self.network.links_of[switch])

    def _boot(self, switch: str) -> None:
        self.fleet.switch_up(switch)
        for channel, members in self.members.items():
            for port in sorted(port for home, port in members if home == switch):
                self.fleet.tell(switch, events.MemberJoined(channel, port))

    def _bury(self, switch: str) -> None:
        self.fleet.switch_down(switch)
        for installed in self.installed.values():
            installed.pop(switch, None)

    def _refresh(self, links: list[Link]) -> None:
        up: list[Link] = []
        down: list[Link] = []
        for link in links:
            works = link not in self._failed_links and self.failed_switches.isdisjoint(link.switches)
            (up if works else down).append(link)
            for arc in link.arcs:
                if not works:
                    self._dead_since.setdefault(arc.end, self._time)
                elif self._dead_since.pop(arc.end, None) is not None:
                    self._alive_since[arc.end] = self._time
        self.call_later(self._weather.detection, partial(self.fleet.change_links, up, down))

    def cross(self, arc: Arc, delay: int, arrive: Callable[[], None]) -> None:
        """Send something over a link. It dies if the link is down at any moment on the way."""
        sent = self._time

        def land() -> None:
            if arc.end not in self._dead_since and self._alive_since.get(arc.end, 0) <= sent:
                arrive()

        self.call_later(delay, land)

    # The fleet's runtime

    def transmit(self, switch: str, port: int, frame: Frame) -> None:
        arc, weather, chance = self.network.arcs[switch, port], self._weather, self._random.random
        arrive = partial(self.fleet.tell, arc.peer, events.Received(arc.peer_port, frame))
        delay = arc.delay if self._signalling is Signalling.WIRE else 0
        for _ in range(1 + (chance() < weather.duplication)):
            if chance() >= weather.loss:
                self.cross(arc, delay + int(chance() * weather.jitter), arrive)

    def set_forwarding(self, switch: str, channel: str, forwarding: Forwarding | None) -> None:
        if forwarding is None:
            self.installed[channel].pop(switch, None)
        else:
            self.installed[channel][switch] = forwarding
