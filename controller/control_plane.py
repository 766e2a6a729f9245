"""All the agents of a network and their routing tables. The simulator and the controller each run one."""

from collections import Counter, deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count

from qoscast.controller.agent import events
from qoscast.controller.agent.agent import Agent
from qoscast.controller.agent.routing_tables import Rib, RoutingTables
from qoscast.controller.agent.switch_state import SwitchState
from qoscast.controller.event_log import MemberEventLog
from qoscast.controller.hold_replanner import HoldReplanner
from qoscast.controller.model.channel import (
    Channel,
    MemberEvent,
    MemberState,
    Reservation,
    switch_down_reason,
)
from qoscast.controller.model.network import Link, Network, SwitchPort
from qoscast.controller.optimizer import Optimizer
from qoscast.controller.protection.manager import ProtectionManager
from qoscast.controller.protection.refused_rules import RefusedRules
from qoscast.controller.runtime import Runtime


class ControlPlane:
    """Holds one agent for each switch, the state of the links, and the channels.

    Events go into one queue. Each agent handles its events in turn and gives back effects, which this class
    carries out: it sends messages and starts timers through the runtime, and passes changes of forwarding to
    `ProtectionManager`, which installs them when the queue is empty.
    """

    def __init__(
        self,
        network: Network,
        channels: Iterable[Channel],
        runtime: Runtime,
        direct: bool = False,
        member_events: MemberEventLog | None = None,
    ) -> None:
        """With `direct`, messages go from agent to agent here, and the runtime transmits none."""
        self._direct = direct
        self._signalling: dict[str, set[str]] = {}
        self.channels = {channel.name: channel for channel in channels}
        self.agents: dict[str, Agent] = {}
        self.links_up: set[Link] = set()
        self._links_down: set[Link] | None = None
        self.tables = RoutingTables()
        self.member_events = MemberEventLog() if member_events is None else member_events
        self.messages: Counter[str] = Counter()
        self.background: dict[SwitchPort, int] = {}
        self.silent_sources: set[tuple[str, SwitchPort]] = set()
        self.network = network
        self.channel_watchers: list[Callable[[Channel, bool], None]] = []
        """Told of each channel once it has been added or changed (True), or removed (False)."""
        self.step_watchers: list[Callable[[int, str, events.Event, list[events.Effect]], None]] = []
        """Told of each event that an agent has handled: when, where, and with what effects."""
        self._runtime = runtime
        self._serials = count(1)
        self._queue: deque[tuple[Agent, events.Event]] = deque()
        self._running_queue = False
        self.protection = ProtectionManager(
            self.channels.values(), runtime, self, lambda: self._optimizer.bandwidth_changed()
        )
        self._optimizer: Optimizer = Optimizer(self, self.protection, runtime)
        self._hold_replanner = HoldReplanner(self, self.protection, runtime)
        self._refused_rules = RefusedRules(self.protection, runtime, self._admission_changed)
        self.refusing = self._refused_rules.refusing
        self._epochs: dict[str, int] = {}

    @property
    def busy(self) -> bool:
        return (
            self.protection.busy
            or self._hold_replanner.busy
            or any(agent.busy for agent in self.agents.values())
        )

    @property
    def links_down(self) -> set[Link]:
        if self._links_down is None:
            self._links_down = set(self.network.links) - self.links_up
        return self._links_down

    def set_network(self, network: Network) -> None:
        """Takes a network of which more has been discovered. Its switches and links must keep their order."""
        self.network, self._links_down = network, None
        self.protection.set_network(network)

    def add_channel(self, channel: Channel) -> None:
        self.channels[channel.name] = channel
        self._epochs[channel.name] = next(self._serials)
        self.protection.add(channel)
        for watcher in self.channel_watchers:
            watcher(channel, True)

    def remove_channel(self, name: str) -> None:
        """Its rules, reservations and timers go at once. Not to be called from an agent's effect."""
        channel = self.channels[name]
        with self.batch():
            for agent in list(self.agents.values()):
                self._apply_effects(agent, agent.handle(events.Close(name), self._runtime.now()))
            self.protection.remove(name)
            self._optimizer.forget(name)
            self._hold_replanner.forget(name)
            self._refused_rules.forget(name)
            self.member_events.latest.pop(name, None)
            self._epochs.pop(name, None)
            del self.channels[name]
            self.silent_sources -= {each for each in self.silent_sources if each[0] == name}
        for watcher in self.channel_watchers:
            watcher(channel, False)

    def change_channel(self, channel: Channel) -> None:
        """Freezes the channel's tree, and lets its agents start afresh with these settings.

        `channel_change.py` calls this inside a batch, and then gives the agents their tree.
        """
        name = channel.name
        self.protection.switchovers[name].change_channel(channel)
        self._optimizer.forget(name)
        self._hold_replanner.forget(name)
        self.channels[name], self._epochs[name] = channel, next(self._serials)
        for switch in self.agents:
            self.dispatch(switch, events.Close(name))
        for silent, (switch, port) in sorted(self.silent_sources):
            if silent == name:
                self.dispatch(switch, events.SourceChanged(name, port, sending=False))

    def start_all_up(self) -> None:
        """Starts a new control plane with every switch and link up."""
        network = self.network
        self.links_up.update(network.links)
        self.tables.change(up=network.links)

        def connected_state(switch: str) -> SwitchState:
            switch_state = self._new_switch_state(switch)
            for link in network.links_of[switch]:
                arc = link.forward if link.forward.switch == switch else link.back
                switch_state.connect(events.LinkUp(arc, link.round_trip, session=0))
            return switch_state

        self.agents = {each: Agent(each, self.channels, connected_state) for each in network.switches}

    def _new_switch_state(self, switch: str) -> SwitchState:
        return SwitchState(switch, Rib(self.tables, switch), self._epochs, self.refusing, self._direct)

    def switch_up(self, switch: str) -> None:
        if switch not in self.agents:
            self.agents[switch] = Agent(switch, self.channels, self._new_switch_state)
            for channel, (home, port) in sorted(self.silent_sources):
                if home == switch:
                    self.dispatch(switch, events.SourceChanged(channel, port, sending=False))

    def switch_down(self, switch: str) -> None:
        if agent := self.agents.pop(switch, None):
            with self.batch():
                self.change_links(down=self.network.links_of[switch])
                self.protection.switch_down(switch)
                self._hold_replanner.switch_down(switch)
                for channel in list(self._signalling):
                    self._set_signalling(channel, switch, False)
                for channel, protocol in agent.protocols.items():
                    for port in sorted(protocol.joined_ports):
                        self.refuse_on_failed_switch(channel, (switch, port))

    def refuse_on_failed_switch(self, channel: str, member: SwitchPort) -> None:
        """Reports the member as refused, since its switch has no agent to do so."""
        reason = switch_down_reason(member[0])
        self.protection.on_member_event(
            MemberEvent(self._runtime.now(), channel, *member, MemberState.REFUSED, reason=reason)
        )

    def change_links(self, up: Iterable[Link] = (), down: Iterable[Link] = ()) -> None:
        """A change that is already known is ignored, so both ends of a link may report it."""
        up = [k for k in up if k not in self.links_up and all(end in self.agents for end in k.switches)]
        down = [link for link in down if link in self.links_up]
        if not up and not down:
            return
        self.links_up.update(up)
        self.links_up.difference_update(down)
        self._links_down = None
        self.tables.change(up, down)
        with self.batch():
            less_protected = self.protection.links_changed(up, down)
            self._optimizer.look_again(self.channels if up else less_protected)
            self._hold_replanner.network_changed()
            for link in up:
                session = next(self._serials)
                for arc in link.arcs:
                    self.dispatch(arc.switch, events.LinkUp(arc, link.round_trip, session))
                    if arc.switch_port in self.background:
                        self.dispatch(
                            arc.switch, events.BackgroundChanged(arc.port, self.background[arc.switch_port])
                        )
            for link in down:
                for arc in link.arcs:
                    self.dispatch(arc.switch, events.LinkDown(arc.port))
            for agent in self.agents.values():
                if agent.protocols:
                    self.dispatch(agent.name, events.RoutesChanged())

    def rule_refused(self, switch: str, channel: str, cause: str, for_detour: bool) -> None:
        if switch in self.agents and channel in self.channels:
            with self.batch():
                self._refused_rules.refused(switch, channel, cause, for_detour)

    def _admission_changed(self, switch: str, channel: str) -> None:
        with self.batch():
            ends = (each for link in self.network.links_of[switch] for each in link.switches)
            for each in dict.fromkeys([switch, *ends]):
                self.dispatch(each, events.AdmissionChanged(channel))
            self._hold_replanner.network_changed()
            self._optimizer.bandwidth_changed()

    def is_up(self, switch_port: SwitchPort) -> bool:
        return self.tables.has_arc(switch_port)

    def is_down(self, switch: str) -> bool:
        return switch not in self.agents or self.links_up.isdisjoint(self.network.links_of[switch])

    def call_later(self, delay: int, action: Callable[[], None]) -> None:
        self._runtime.call_later(delay, action)

    def is_signalling(self, channel: str) -> bool:
        return channel in self._signalling

    def is_at_rest(self, channel: str) -> bool:
        return not (
            self.protection.versioned_trees[channel].retained
            or self.is_signalling(channel)
            or any(agent.is_waiting(channel) for agent in self.agents.values())
        )

    def free_bandwidth(self, switch_port: SwitchPort) -> int:
        return (
            self.agents[switch_port[0]].free_bandwidth(switch_port[1]) if switch_port[0] in self.agents else 0
        )

    def reserved_bandwidth(self, switch_port: SwitchPort, name: str) -> int:
        switch, port = switch_port
        return self.agents[switch].reserved_bandwidth(port, name) if switch in self.agents else 0

    def set_reserved(
        self, switch_port: SwitchPort, channel: Channel, owner: Hashable, reserved: bool
    ) -> None:
        self.dispatch(switch_port[0], events.Reserve(switch_port[1], channel, owner, reserved))

    def set_background(self, switch_port: SwitchPort, rate: int) -> None:
        self.background[switch_port] = rate
        self.dispatch(switch_port[0], events.BackgroundChanged(switch_port[1], rate))

    def set_source_active(self, channel: str, source: SwitchPort, sending: bool) -> None:
        if sending == ((channel, source) in self.silent_sources):
            self.silent_sources ^= {(channel, source)}
            with self.batch():
                if channel in self.channels:
                    self.protection.switchovers[channel].sources_changed()
                self.dispatch(source[0], events.SourceChanged(channel, source[1], sending))

    def reservations(self) -> list[Reservation]:
        return [
            Reservation(switch, port, channel, rate)
            for switch, agent in self.agents.items()
            for port, rates in agent.reservations().items()
            for channel, rate in rates.items()
        ]

    def dispatch(self, switch: str, event: events.Event) -> None:
        if switch in self.agents:
            self._queue.append((self.agents[switch], event))
        self.run_queue()

    @contextmanager
    def batch(self) -> Iterator[None]:
        """Queues all events of this block before any agent handles one."""
        was_running, self._running_queue = self._running_queue, True
        try:
            yield
        finally:
            self._running_queue = was_running
        self.run_queue()

    def _fire(self, agent: Agent, token: int) -> None:
        if self.agents.get(agent.name) is agent and agent.awaits(token):
            self.dispatch(agent.name, events.TimerFired(token))

    def run_queue(self) -> None:
        """Lets the agents handle all that waits, and then sends the outcome to the switches."""
        # A runtime may hand a segment over at once; it then waits its turn here.
        if self._running_queue:
            return
        self._running_queue = True
        try:
            while True:
                self._handle_queued_events()
                self.protection.review()
                if not self._queue:
                    break
        finally:
            self._running_queue = False

    def _handle_queued_events(self) -> None:
        while self._queue:
            agent, event = self._queue.popleft()
            now = self._runtime.now()
            effects = agent.handle(event, now)
            for watcher in self.step_watchers:
                watcher(now, agent.name, event, effects)
            self._apply_effects(agent, effects)

    def _apply_effects(self, agent: Agent, effects: list[events.Effect]) -> None:
        for effect in effects:
            # These two are the commonest effects, and `match` is slow.
            if type(effect) is events.MessageSent:
                self.messages[effect.name] += 1
            elif type(effect) is events.Send:
                self._send(agent.name, effect)
            else:
                self._apply_effect(agent, effect)

    def _send(self, switch: str, send: events.Send) -> None:
        if not self._direct:
            self._runtime.transmit(switch, send.port, send.segment)
        elif peer := self.agents.get((arc := self.network.arcs[switch, send.port]).peer):
            self._queue.append((peer, events.Received(arc.peer_port, send.segment)))

    def _set_signalling(self, channel: str, switch: str, sending: bool) -> None:
        senders = self._signalling.setdefault(channel, set())
        if sending:
            senders.add(switch)
        else:
            senders.discard(switch)
        if not senders:
            del self._signalling[channel]
            self.protection.reconsider(channel)

    def _apply_effect(self, agent: Agent, effect: events.Effect) -> None:
        match effect:
            case events.UnackedChanged(channel, sending):
                if self.agents.get(agent.name) is agent:
                    self._set_signalling(channel, agent.name, sending)
            case events.StartTimer(delay, token):
                self._runtime.call_later(delay, partial(self._fire, agent, token))
            case events.SetForwarding(channel, forwarding):
                self.protection.set_forwarding(agent.name, channel, forwarding)
                self._optimizer.tree_changed(channel)
            case events.BandwidthChanged(port):
                self.protection.scheduler.bandwidth_changed((agent.name, port))
                self._optimizer.bandwidth_changed()
                self._hold_replanner.bandwidth_changed()
            case events.Fault(channel, error):
                self._runtime.fault(channel, error)
            case MemberEvent():
                self._hold_replanner.on_member_event(effect)
