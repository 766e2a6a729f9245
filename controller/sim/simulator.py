"""Runs a control plane in virtual time. Its links have delay and can fail, but have no queues."""

import heapq
import random
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import count

from qoscast.controller.agent import events
from qoscast.controller.agent.messages import Segment
from qoscast.controller.config.controller import Signalling
from qoscast.controller.control_plane import ControlPlane
from qoscast.controller.graceful_restart import adopt
from qoscast.controller.invariants import Snapshot
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.loss import message_copies
from qoscast.controller.model.mfib import MfibEntry
from qoscast.controller.model.network import Arc, Link, Network, SwitchPort
from qoscast.controller.model.status import Installed, in_use, second_trees_in_use
from qoscast.controller.model.units import SECOND


@dataclass(frozen=True)
class Impairments:
    """What goes wrong in a simulation. `loss`, `duplication` and `jitter` affect only signalling."""

    loss: float = 0
    duplication: float = 0
    jitter: int = 0
    detection: int = 0
    """How long it takes to learn that a link or switch has gone or returned."""
    seed: int = 0
    of_links: bool = False
    """Whether links apply their own loss, jitter and MTU. They do not when a tree is only planned."""


NO_IMPAIRMENTS = Impairments()


class NotConvergedError(RuntimeError):
    """The agents were still at work when the limit on time or actions was reached."""


class Simulator:
    """Plays the switches and links for one `ControlPlane`, as `apps/agent_runtime.py` does with real ones.

    It keeps a queue of actions in time order, and the MFIB entries that the switches would hold. The
    controller can be killed and started again while those entries stay.
    """

    def __init__(
        self,
        network: Network,
        channels: Iterable[Channel],
        signalling: Signalling = Signalling.WIRE,
        impairments: Impairments = NO_IMPAIRMENTS,
    ) -> None:
        self.network = network
        self._direct = signalling is Signalling.DIRECT and not (
            impairments.loss or impairments.duplication or impairments.jitter
        )
        self.control_plane = ControlPlane(network, channels, self, self._direct)
        self.mfib: dict[str, dict[str, MfibEntry]] = {name: {} for name in self.control_plane.channels}
        self.members: dict[str, set[SwitchPort]] = {name: set() for name in self.control_plane.channels}
        self.failed_switches: set[str] = set()
        self._failed_links: set[Link] = set()
        self._dead_since: dict[SwitchPort, int] = {}
        self._unnoticed_until: dict[SwitchPort, int] = {}
        self._alive_since: dict[SwitchPort, int] = {}
        self._last_arrival: dict[tuple[SwitchPort, int], int] = {}
        self.lost: Counter[SwitchPort] = Counter()
        self.too_large: Counter[SwitchPort] = Counter()
        """Both count the packets that links dropped, by the port that they left."""
        self._signalling = signalling
        self._impairments = impairments
        self._random = random.Random(impairments.seed)
        self._time = 0
        self._order = count()
        self._agenda: list[tuple[int, int, Callable[[], None]]] = []
        self._controller_runs = True
        self.control_plane.start_all_up()

    # Time

    def now(self) -> int:
        return self._time

    def call_later(self, delay: int, action: Callable[[], None]) -> None:
        """Starts a timer of the controller. It does not fire if the controller has been killed."""
        control_plane = self.control_plane

        def fire() -> None:
            if self._is_running(control_plane):
                action()

        self.schedule(delay, fire)

    def _is_running(self, control_plane: ControlPlane) -> bool:
        return control_plane is self.control_plane and self._controller_runs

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
                raise NotConvergedError("the agents did not settle")
            self._time, _, action = heapq.heappop(self._agenda)
            action()

    @property
    def installed(self) -> Installed:
        return in_use(self.mfib)[0]

    def snapshot(self) -> Snapshot:
        control_plane, (installed, leftovers) = self.control_plane, in_use(self.mfib)
        broken = self.down_links, self.failed_switches, control_plane.silent_sources
        return Snapshot(
            installed,
            self.members,
            control_plane.reservations(),
            control_plane.background,
            *broken,
            leftovers,
            tuple(control_plane.refusing),
            second_trees_in_use(self.mfib),
        )

    def kill_controller(self) -> None:
        """The switches go on by themselves, until `restart_controller`."""
        self._controller_runs = False

    def restart_controller(self) -> None:
        """New agents, which know only what the switches hold and what a controller stores."""
        old, self._controller_runs = self.control_plane, True
        self.control_plane = ControlPlane(
            self.network, old.channels.values(), self, self._direct, old.member_events
        )
        self.control_plane.messages, self.control_plane.silent_sources = old.messages, old.silent_sources
        mfib = {
            name: {
                switch: mfib_entry for switch, mfib_entry in own.items() if switch not in self.failed_switches
            }
            for name, own in self.mfib.items()
        }
        self.mfib = {name: {} for name in mfib}
        for switch in self.network.switches:
            if switch not in self.failed_switches:
                self.control_plane.switch_up(switch)
        self.control_plane.change_links(
            up=[link for link in self.network.links if link not in self.down_links]
        )
        with self.control_plane.batch():
            adopt(self.control_plane, self.network, mfib, self.members)
            for switch_port, rate in old.background.items():
                self.control_plane.set_background(switch_port, rate)

    def add_channel(self, channel: Channel) -> None:
        self.mfib[channel.name], self.members[channel.name] = {}, set()
        self.control_plane.add_channel(channel)

    def remove_channel(self, name: str) -> None:
        self.control_plane.remove_channel(name)
        del self.mfib[name], self.members[name]

    # Members

    def open(self, channel: str, members: Iterable[SwitchPort]) -> None:
        """Build a tree to all the members at once."""
        members = list(members)
        self.members[channel].update(members)
        for switch, port in members:
            self.control_plane.dispatch(switch, events.MemberJoined(channel, port, invited=True))
        destinations = tuple(dict.fromkeys(switch for switch, _ in members))
        self.control_plane.dispatch(
            self.control_plane.channels[channel].source.switch, events.Open(channel, destinations)
        )

    def join(self, channel: str, member: SwitchPort) -> None:
        self.members[channel].add(member)
        if self._controller_runs:
            self.control_plane.dispatch(member[0], events.MemberJoined(channel, member[1]))

    def leave(self, channel: str, member: SwitchPort) -> None:
        self.members[channel].discard(member)
        if self._controller_runs:
            self.control_plane.dispatch(member[0], events.MemberLeft(channel, member[1]))

    # Failures

    @property
    def down_links(self) -> set[Link]:
        return {self.network.link_at[switch_port] for switch_port in self._dead_since}

    def drop_link(self, link: Link, unnoticed: int) -> None:
        """It dies silently, and its switches find out that much later."""
        if link not in self.down_links:
            self._failed_links.add(link)
            for arc in link.arcs:
                self._dead_since[arc.switch_port], self._unnoticed_until[arc.switch_port] = (
                    self._time,
                    self._time + unnoticed,
                )
            self.schedule(unnoticed, partial(self._refresh, [link]))

    def seems_live(self, switch_port: SwitchPort) -> bool:
        return switch_port not in self._dead_since or self._time < self._unnoticed_until.get(switch_port, 0)

    def set_link(self, link: Link, up: bool) -> None:
        if up:
            self._failed_links.discard(link)
        else:
            self._failed_links.add(link)
        self._refresh([link])

    def set_switch(self, switch: str, up: bool) -> None:
        if up != (switch in self.failed_switches):
            return
        if up:
            self.failed_switches.remove(switch)
            if not self._controller_runs:
                self._clear_rules(switch)
            self.call_later(self._impairments.detection, partial(self._switch_up, switch))
        else:
            self.failed_switches.add(switch)
            self.call_later(self._impairments.detection, partial(self._switch_down, switch))
        self._refresh(self.network.links_of[switch])

    def _switch_up(self, switch: str) -> None:
        self.control_plane.switch_up(switch)
        for channel, members in self.members.items():
            for port in sorted(port for home, port in members if home == switch):
                self.control_plane.dispatch(switch, events.MemberJoined(channel, port))

    def _switch_down(self, switch: str) -> None:
        self.control_plane.switch_down(switch)
        self._clear_rules(switch)

    def _clear_rules(self, switch: str) -> None:
        for mfib in self.mfib.values():
            mfib.pop(switch, None)

    def _refresh(self, links: list[Link]) -> None:
        up: list[Link] = []
        down: list[Link] = []
        for link in links:
            works = link not in self._failed_links and self.failed_switches.isdisjoint(link.switches)
            if works:
                up.append(link)
            else:
                down.append(link)
            for arc in link.arcs:
                if not works:
                    self._dead_since.setdefault(arc.switch_port, self._time)
                elif self._dead_since.pop(arc.switch_port, None) is not None:
                    self._alive_since[arc.switch_port] = self._time
        self.call_later(self._impairments.detection, partial(self.control_plane.change_links, up, down))

    def carry(self, arc: Arc, delay: int, arrive: Callable[[], None], size: int = 0) -> None:
        """Sends a packet over a link, with the link's loss, jitter and MTU. Jitter keeps packets in order."""
        if self._impairments.of_links and arc.switch_port not in self._dead_since:
            if size > arc.mtu:
                self.too_large[arc.switch_port] += 1
                return
            if arc.loss and self._random.random() < arc.loss:
                self.lost[arc.switch_port] += 1
                return
            if arc.jitter:
                way, due = (arc.switch_port, delay), self._time + delay - self._random.randint(0, arc.jitter)
                self._last_arrival[way] = max(due, self._last_arrival.get(way, 0))
                delay = self._last_arrival[way] - self._time
        self.cross(arc, delay, arrive)

    def cross(self, arc: Arc, delay: int, arrive: Callable[[], None]) -> None:
        """Send something over a link. It dies if the link is down at any moment on the way."""
        sent = self._time

        def land() -> None:
            if arc.switch_port not in self._dead_since and self._alive_since.get(arc.switch_port, 0) <= sent:
                arrive()

        self.schedule(delay, land)

    # What the control plane needs of its runtime

    def transmit(self, switch: str, port: int, segment: Segment) -> None:
        arc, impairments, chance = self.network.arcs[switch, port], self._impairments, self._random.random
        control_plane = self.control_plane

        def arrive() -> None:
            if self._is_running(control_plane):
                control_plane.dispatch(arc.peer, events.Received(arc.peer_port, segment))

        on_wire = self._signalling is Signalling.WIRE
        send, delay = (self.carry, arc.delay) if on_wire else (self.cross, 0)
        copies = message_copies(arc.loss) if on_wire and impairments.of_links else 1
        for _ in range(copies + (chance() < impairments.duplication)):
            if chance() >= impairments.loss:
                send(arc, delay + int(chance() * impairments.jitter), arrive)

    def install(self, switch: str, channel: str, mfib_entry: MfibEntry) -> None:
        if mfib_entry.entries:
            self.mfib[channel][switch] = mfib_entry
        else:
            self.mfib[channel].pop(switch, None)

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
