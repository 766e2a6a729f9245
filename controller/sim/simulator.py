"""Runs a fleet in virtual time. Links delay messages and packets and can fail; they have no queues."""

import heapq
import random
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import count

from controller.agents.fleet import Fleet
from controller.invariants import Snapshot
from controller.model.channel import Channel
from controller.model.deployment import Installed, Signalling, in_use
from controller.model.network import Arc, Endpoint, Link, Network
from controller.model.plan import Plan
from controller.model.units import SECOND
from controller.protection.adoption import adopt
from controller.station import events
from controller.station.messages import Frame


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


class Unsettled(RuntimeError):
    pass


class Simulator:
    def __init__(
        self,
        network: Network,
        channels: Iterable[Channel],
        signalling: Signalling = Signalling.WIRE,
        weather: Weather = CALM,
    ) -> None:
        self.network = network
        self._direct = signalling is Signalling.DIRECT and not (
            weather.loss or weather.duplication or weather.jitter
        )
        self.fleet = Fleet(network, channels, self, self._direct)
        self.plans: dict[str, dict[str, Plan]] = {name: {} for name in self.fleet.channels}
        self.members: dict[str, set[Endpoint]] = {name: set() for name in self.fleet.channels}
        self.failed_switches: set[str] = set()
        self._failed_links: set[Link] = set()
        self._dead_since: dict[Endpoint, int] = {}
        self._unnoticed_until: dict[Endpoint, int] = {}
        self._alive_since: dict[Endpoint, int] = {}
        self._signalling = signalling
        self._weather = weather
        self._random = random.Random(weather.seed)
        self._time = 0
        self._order = count()
        self._agenda: list[tuple[int, int, Callable[[], None]]] = []
        self._controller_runs = True
        self.fleet.start_whole()

    # Time

    def now(self) -> int:
        return self._time

    def call_later(self, delay: int, action: Callable[[], None]) -> None:
        """For the controller, whose timers die with it."""
        fleet = self.fleet
        self.schedule(delay, lambda: action() if self._is_running(fleet) else None)

    def _is_running(self, fleet: Fleet) -> bool:
        return fleet is self.fleet and self._controller_runs

    def schedule(self, delay: int, action: Callable[[], None]) -> None:
        heapq.heappush(self._agenda, (self._time + delay, next(self._order), action))

    def run_until(self, time: int) -> None:
        while self._agenda and self._agenda[0][0] <= time:
            self._time, _, action = heapq.heappop(self._agenda)
            action()
        self._time = max(self._time, time)

    def settle(self, limit: int = 10**7 * SECOND, most_actions: int | None = None) -> None:
        """Run until nothing is left to happen."""
        deadline = self._time + limit
        for done in count():
            if not self._agenda:
                return
            if self._agenda[0][0] > deadline or done == most_actions:
                raise Unsettled("the agents did not settle")
            self._time, _, action = heapq.heappop(self._agenda)
            action()

    @property
    def installed(self) -> Installed:
        return in_use(self.plans)[0]

    def snapshot(self) -> Snapshot:
        fleet, (installed, leftovers) = self.fleet, in_use(self.plans)
        broken = self.down_links, self.failed_switches, fleet.silent
        return Snapshot(
            installed,
            self.members,
            fleet.reservations(),
            fleet.background,
            *broken,
            leftovers,
            tuple(fleet.refusing),
        )

    def kill_controller(self) -> None:
        """The switches go on by themselves, until `restart_controller`."""
        self._controller_runs = False

    def restart_controller(self) -> None:
        """New agents, which know only what the switches hold and what a controller stores."""
        old, self._controller_runs = self.fleet, True
        self.fleet = Fleet(self.network, old.channels.values(), self, self._direct, old.notices)
        self.fleet.messages, self.fleet.silent = old.messages, old.silent
        plans = {
            name: {switch: plan for switch, plan in own.items() if switch not in self.failed_switches}
            for name, own in self.plans.items()
        }
        self.plans = {name: {} for name in plans}
        for switch in self.network.switches:
            if switch not in self.failed_switches:
                self.fleet.switch_up(switch)
        self.fleet.change_links(up=[link for link in self.network.links if link not in self.down_links])
        with self.fleet.together():
            adopt(self.fleet, self.network, plans, self.members)
            for end, rate in old.background.items():
                self.fleet.set_background(end, rate)

    def add_channel(self, channel: Channel) -> None:
        self.plans[channel.name], self.members[channel.name] = {}, set()
        self.fleet.add_channel(channel)

    def remove_channel(self, name: str) -> None:
        self.fleet.remove_channel(name)
        del self.plans[name], self.members[name]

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
        if self._controller_runs:
            self.fleet.tell(member[0], events.MemberJoined(channel, member[1]))

    def leave(self, channel: str, member: Endpoint) -> None:
        self.members[channel].discard(member)
        if self._controller_runs:
            self.fleet.tell(member[0], events.MemberLeft(channel, member[1]))

    # Failures

    @property
    def down_links(self) -> set[Link]:
        return {self.network.link_at[end] for end in self._dead_since}

    def drop_link(self, link: Link, unnoticed: int) -> None:
        """It dies silently, and its switches find out that much later."""
        if link not in self.down_links:
            self._failed_links.add(link)
            for arc in link.arcs:
                self._dead_since[arc.end], self._unnoticed_until[arc.end] = self._time, self._time + unnoticed
            self.schedule(unnoticed, partial(self._refresh, [link]))

    def seems_live(self, end: Endpoint) -> bool:
        return end not in self._dead_since or self._time < self._unnoticed_until.get(end, 0)

    def set_link(self, link: Link, up: bool) -> None:
        (self._failed_links.discard if up else self._failed_links.add)(link)
        self._refresh([link])

    def set_switch(self, switch: str, up: bool) -> None:
        if up != (switch in self.failed_switches):
            return
        if up:
            self.failed_switches.remove(switch)
            if not self._controller_runs:
                self._clear_rules(switch)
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
        self._clear_rules(switch)

    def _clear_rules(self, switch: str) -> None:
        for plans in self.plans.values():
            plans.pop(switch, None)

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

        self.schedule(delay, land)

    # The fleet's runtime

    def transmit(self, switch: str, port: int, frame: Frame) -> None:
        arc, weather, chance = self.network.arcs[switch, port], self._weather, self._random.random
        fleet = self.fleet

        def arrive() -> None:
            if self._is_running(fleet):
                fleet.tell(arc.peer, events.Received(arc.peer_port, frame))

        delay = arc.delay if self._signalling is Signalling.WIRE else 0
        for _ in range(1 + (chance() < weather.duplication)):
            if chance() >= weather.loss:
                self.cross(arc, delay + int(chance() * weather.jitter), arrive)

    def install(self, switch: str, channel: str, plan: Plan) -> None:
        if plan.entries:
            self.plans[channel][switch] = plan
        else:
            self.plans[channel].pop(switch, None)

    def when_installed(self, action: Callable[[], None]) -> None:
        self.call_later(0, action)

    def when_answered(self, switch: str, action: Callable[[], None]) -> None:
        if switch not in self.failed_switches:
            self.call_later(0, action)

    def when_accepting(self, switch: str, action: Callable[[], None]) -> None:
        """A simulated switch takes every rule."""
        self.call_later(0, action)

    def is_connected(self, switch: str) -> bool:
        return switch not in self.failed_switches

    def fault(self, channel: str, error: Exception) -> None:
        raise error
