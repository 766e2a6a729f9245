"""All the agents of a network and their routing tables. The simulator and the controller each run one."""

from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count
from typing import Protocol

from controller.agents.agent import Agent
from controller.agents.optimizer import Optimizer
from controller.agents.refused_rules import RefusedRules
from controller.model.channel import Channel, Notice, Reservation, Standing, switch_down_reason
from controller.model.network import Endpoint, Link, Network
from controller.model.notices import NoticeLog
from controller.protection.shield import Shield
from controller.protection.switchover import Switches
from controller.station import events
from controller.station.messages import Frame
from controller.station.station import Switchboard
from controller.station.tables import Routes, RoutingTables


class Runtime(Switches, Protocol):
    """What carries out the agents' effects."""

    def transmit(self, switch: str, port: int, frame: Frame) -> None: ...
    def is_connected(self, switch: str) -> bool:
        """Whether its rules can be changed now."""

    def fault(self, channel: str, error: Exception) -> None: ...


class Fleet:
    def __init__(
        self,
        network: Network,
        channels: Iterable[Channel],
        runtime: Runtime,
        direct: bool = False,
        notices: NoticeLog | None = None,
    ) -> None:
        """With `direct`, messages go from agent to agent here, and the runtime transmits none."""
        self._direct = direct
        self._sending: dict[str, set[str]] = {}
        self.channels = {channel.name: channel for channel in channels}
        self.agents: dict[str, Agent] = {}
        self.links_up: set[Link] = set()
        self._links_down: set[Link] | None = None
        self.tables = RoutingTables()
        self.notices = NoticeLog() if notices is None else notices
        self.messages: Counter[str] = Counter()
        self.background: dict[Endpoint, int] = {}
        self.silent: set[tuple[str, Endpoint]] = set()
        self.network = network
        self.channel_watchers: list[Callable[[Channel, bool], None]] = []
        """Told of each channel once it has been added (True), or removed."""
        self.step_watchers: list[Callable[[int, str, events.Event, list[events.Effect]], None]] = []
        """Told of each event that an agent has handled: when, where, and with what effects."""
        self._runtime = runtime
        self._sessions = count(1)
        self._queue: deque[tuple[Agent, events.Event]] = deque()
        self._draining = False
        self._optimizer = Optimizer(self, runtime)
        self.shield = Shield(self.channels.values(), runtime, self, self._optimizer.bandwidth_changed)
        self._refused_rules = RefusedRules(self.shield, runtime, self._admission_changed)
        self.refusing = self._refused_rules.refusing
        self._editions: dict[str, int] = {}

    @property
    def busy(self) -> bool:
        return self.shield.busy or any(agent.busy for agent in self.agents.values())

    @property
    def links_down(self) -> set[Link]:
        if self._links_down is None:
            self._links_down = set(self.network.links) - self.links_up
        return self._links_down

    def set_network(self, network: Network) -> None:
        """More has been discovered. Switches keep their order, and the links that are up stay as they are."""
        self.network, self._links_down = network, None
        self.shield.set_network(network)

    def add_channel(self, channel: Channel) -> None:
        self.channels[channel.name] = channel
        self._editions[channel.name] = next(self._sessions)
        self.shield.add(channel)
        for watcher in self.channel_watchers:
            watcher(channel, True)

    def remove_channel(self, name: str) -> None:
        """Its rules, reservations and timers go at once. Not to be called from an agent's effect."""
        channel = self.channels[name]
        with self.together():
            for agent in list(self.agents.values()):
                self._carry_out(agent, agent.handle(events.Close(name), self._runtime.now()))
            self.shield.remove(name)
            self._optimizer.forget(name)
            self._refused_rules.forget(name)
            self.notices.latest.pop(name, None)
            self._editions.pop(name, None)
            del self.channels[name]
            self.silent -= {each for each in self.silent if each[0] == name}
        for watcher in self.channel_watchers:
            watcher(channel, False)

    def start_whole(self) -> None:
        """For a new fleet: every switch and link is up from the start."""
        network = self.network
        self.links_up.update(network.links)
        self.tables.change(up=network.links)

        def connected_board(switch: str) -> Switchboard:
            board = self._board_for(switch)
            for link in network.links_of[switch]:
                arc = link.forward if link.forward.switch == switch else link.back
                board.connect(events.LinkUp(arc, link.round_trip, session=0))
            return board

        self.agents = {each: Agent(each, self.channels, connected_board) for each in network.switches}

    def _board_for(self, switch: str) -> Switchboard:
        return Switchboard(switch, Routes(self.tables, switch), self._editions, self.refusing, self._direct)

    def switch_up(self, switch: str) -> None:
        if switch not in self.agents:
            self.agents[switch] = Agent(switch, self.channels, self._board_for)
            for channel, (home, port) in sorted(self.silent):
                if home == switch:
                    self.tell(switch, events.SourceChanged(channel, port, sending=False))

    def switch_down(self, switch: str) -> None:
        if agent := self.agents.pop(switch, None):
            now, reason = self._runtime.now(), switch_down_reason(switch)
            with self.together():
                self.change_links(down=self.network.links_of[switch])
                self.shield.switch_down(switch)
                for channel in list(self._sending):
                    self._set_signalling(channel, switch, False)
                for channel, protocol in agent.protocols.items():
                    for port in sorted(protocol.wanting):
                        self.shield.hear(Notice(now, channel, switch, port, Standing.REFUSED, reason=reason))

    def change_links(self, up: Iterable[Link] = (), down: Iterable[Link] = ()) -> None:
        """News that is already known is ignored, so both ends of a link may report it."""
        up = [k for k in up if k not in self.links_up and all(end in self.agents for end in k.switches)]
        down = [link for link in down if link in self.links_up]
        if not up and not down:
            return
        self.links_up.update(up)
        self.links_up.difference_update(down)
        self._links_down = None
        self.tables.change(up, down)
        with self.together():
            self.shield.links_changed(up, down)
            if up:
                self._optimizer.links_returned()
            for link in up:
                session = next(self._sessions)
                for arc in link.arcs:
                    self.tell(arc.switch, events.LinkUp(arc, link.round_trip, session))
                    if arc.end in self.background:
                        self.tell(arc.switch, events.BackgroundChanged(arc.port, self.background[arc.end]))
            for link in down:
                for arc in link.arcs:
                    self.tell(arc.switch, events.LinkDown(arc.port))
            for agent in self.agents.values():
                if agent.protocols:
                    self.tell(agent.name, events.RoutesChanged())

    def rule_refused(self, switch: str, channel: str, cause: str, for_detour: bool) -> None:
        if switch in self.agents and channel in self.channels:
            with self.together():
                self._refused_rules.refused(switch, channel, cause, for_detour)

    def _admission_changed(self, switch: str, channel: str) -> None:
        with self.together():
            ends = (each for link in self.network.links_of[switch] for each in link.switches)
            for each in dict.fromkeys([switch, *ends]):
                self.tell(each, events.AdmissionChanged(channel))
            self._optimizer.bandwidth_changed()

    def is_up(self, end: Endpoint) -> bool:
        return self.tables.has_arc(end)

    def is_down(self, switch: str) -> bool:
        return switch not in self.agents or self.links_up.isdisjoint(self.network.links_of[switch])

    def call_later(self, delay: int, action: Callable[[], None]) -> None:
        self._runtime.call_later(delay, action)

    def is_signalling(self, channel: str) -> bool:
        return channel in self._sending

    def is_at_rest(self, channel: str) -> bool:
        return not (
            self.shield.guards[channel].kept
            or self.is_signalling(channel)
            or any(agent.is_waiting(channel) for agent in self.agents.values())
        )

    def free(self, end: Endpoint) -> int:
        return self.agents[end[0]].free(end[1]) if end[0] in self.agents else 0

    def pin(self, end: Endpoint, channel: Channel, holder: Hashable, held: bool) -> None:
        self.tell(end[0], events.Pin(end[1], channel, holder, held))

    def set_background(self, end: Endpoint, rate: int) -> None:
        self.background[end] = rate
        self.tell(end[0], events.BackgroundChanged(end[1], rate))

    def set_sending(self, channel: str, source: Endpoint, sending: bool) -> None:
        if sending == ((channel, source) in self.silent):
            self.silent ^= {(channel, source)}
            with self.together():
                if channel in self.channels:
                    self.shield.switchovers[channel].sources_changed()
                self.tell(source[0], events.SourceChanged(channel, source[1], sending))

    def reservations(self) -> list[Reservation]:
        return [
            Reservation(switch, port, channel, rate)
            for switch, agent in self.agents.items()
            for port, rates in agent.reservations().items()
            for channel, rate in rates.items()
        ]

    def tell(self, switch: str, event: events.Event) -> None:
        if switch in self.agents:
            self._queue.append((self.agents[switch], event))
        self.run_queue()

    @contextmanager
    def together(self) -> Iterator[None]:
        """The agents hear all that is told in this block before they hear from each other."""
        draining, self._draining = self._draining, True
        try:
            yield
        finally:
            self._draining = draining
        self.run_queue()

    def _fire(self, agent: Agent, token: int) -> None:
        if self.agents.get(agent.name) is agent and agent.awaits(token):
            self.tell(agent.name, events.TimerFired(token))

    def run_queue(self) -> None:
        """Lets the agents handle all that waits, and then sends the outcome to the switches."""
        # A runtime may hand a frame over at once; it then waits its turn here.
        if self._draining:
            return
        self._draining = True
        try:
            while True:
                self._work_off()
                self.shield.review()
                if not self._queue:
                    break
        finally:
            self._draining = False

    def _work_off(self) -> None:
        while self._queue:
            agent, event = self._queue.popleft()
            now = self._runtime.now()
            effects = agent.handle(event, now)
            for watcher in self.step_watchers:
                watcher(now, agent.name, event, effects)
            self._carry_out(agent, effects)

    def _carry_out(self, agent: Agent, effects: list[events.Effect]) -> None:
        for effect in effects:
            # These two are most of all effects, and `match` is slow.
            if type(effect) is events.Signalled:
                self.messages[effect.name] += 1
            elif type(effect) is events.Send:
                self._send(agent.name, effect)
            else:
                self._apply(agent, effect)

    def _send(self, switch: str, send: events.Send) -> None:
        if not self._direct:
            self._runtime.transmit(switch, send.port, send.frame)
        elif peer := self.agents.get((arc := self.network.arcs[switch, send.port]).peer):
            self._queue.append((peer, events.Received(arc.peer_port, send.frame)))

    def _set_signalling(self, channel: str, switch: str, sending: bool) -> None:
        senders = self._sending.setdefault(channel, set())
        (senders.add if sending else senders.discard)(switch)
        if not senders:
            del self._sending[channel]
            self.shield.reconsider(channel)

    def _apply(self, agent: Agent, effect: events.Effect) -> None:
        match effect:
            case events.Sending(channel, sending):
                if self.agents.get(agent.name) is agent:
                    self._set_signalling(channel, agent.name, sending)
            case events.StartTimer(delay, token):
                self._runtime.call_later(delay, partial(self._fire, agent, token))
            case events.SetForwarding(channel, forwarding):
                self.shield.set_forwarding(agent.name, channel, forwarding)
                self._optimizer.tree_changed(channel)
            case events.BandwidthChanged(port):
                self.shield.standby.bandwidth_changed((agent.name, port))
                self._optimizer.bandwidth_changed()
            case events.Fault(channel, error):
                self._runtime.fault(channel, error)
            case Notice():
                self.shield.hear(effect)
