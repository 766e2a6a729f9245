"""A switch's agent. Its only contact with the world is `handle(event, now)`, which returns effects."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import cached_property

from qoscast.controller.agent import events
from qoscast.controller.agent.context import ChannelContext
from qoscast.controller.agent.ledger import OutsideOwner
from qoscast.controller.agent.messages import Envelope
from qoscast.controller.agent.switch_state import SwitchState
from qoscast.controller.model.channel import BY_OPTIMIZER, Channel
from qoscast.controller.model.tree import Forwarding
from qoscast.controller.protocols.common.protocol import MulticastProtocol, Retry
from qoscast.controller.protocols.registry import protocol_for


class Agent:
    """Runs the multicast protocols of one switch, with one protocol object for each channel.

    It passes each event to the protocol that it concerns. Then it calls `review` on those protocols, and
    emits `SetForwarding` where forwarding has changed. A protocol object is deleted once the switch has no
    part in its channel.
    """

    def __init__(
        self,
        name: str,
        channels: Mapping[str, Channel],
        make_state: Callable[[str], SwitchState],
    ) -> None:
        self.name = name
        self.protocols: dict[str, MulticastProtocol] = {}
        self._make_state = make_state
        self._channels = channels
        self._forwarding: dict[str, Forwarding | None] = {}
        self._touched: dict[str, MulticastProtocol] = {}

    @cached_property
    def _switch_state(self) -> SwitchState:
        """It is made on first use, because most switches of a large network never carry a channel."""
        return self._make_state(self.name)

    @property
    def busy(self) -> bool:
        return self._switch_state.timers.busy

    def handle(self, event: events.Event, now: int) -> list[events.Effect]:
        switch_state = self._switch_state
        switch_state.timers.now = now
        self._dispatch(event)
        while (
            switch_state.arrived or self._touched or (switch_state.ledger.freed and self._invite_admissible())
        ):
            if switch_state.arrived:
                self._deliver(*switch_state.arrived.popleft())
            elif self._touched:
                name, protocol = self._touched.popitem()
                try:
                    self._review(name, protocol)
                except Exception as error:
                    switch_state.effects.emit(events.Fault(name, error))
        if switch_state.ledger.changed:
            for port in sorted(switch_state.ledger.changed):
                switch_state.effects.emit(events.BandwidthChanged(port))
            switch_state.ledger.changed.clear()
        return switch_state.effects.take()

    def awaits(self, token: int) -> bool:
        """Tells whether the timer is still running. Most timers are cancelled before they fire."""
        return self._switch_state.timers.awaits(token)

    def is_waiting(self, channel: str) -> bool:
        return channel in self.protocols and self._switch_state.timers.is_busy(channel)

    def free_bandwidth(self, port: int) -> int:
        return self._switch_state.ledger.free(port)

    def reserved_bandwidth(self, port: int, channel: str) -> int:
        return self._switch_state.ledger.reserved(port, channel)

    def reservations(self) -> dict[int, dict[str, int]]:
        return self._switch_state.ledger.reservations()

    def _invite_admissible(self) -> bool:
        fitting = self._switch_state.ledger.pop_admissible()
        for channel, member in fitting:
            ChannelContext(self._switch_state, channel).send_to(member, Retry())
        return bool(fitting)

    def _dispatch(self, event: events.Event) -> None:
        switch_state = self._switch_state
        match event:
            case events.Received() if adjacency := switch_state.adjacencies.get(event.port):
                for envelope in adjacency.receive(event.segment):
                    if envelope.to is None:
                        switch_state.arrived.append((event.port, envelope))
                    else:
                        switch_state.relay(envelope)
            case events.TimerFired(token) if timer := switch_state.timers.fire(token):
                timer_owner, action = timer
                with self._handling(timer_owner) if isinstance(timer_owner, str) else nullcontext():
                    action()
            case (
                events.Open()
                | events.MemberJoined()
                | events.MemberLeft()
                | events.SourceChanged()
                | events.Adopt()
                | events.ReplaceTree()
            ):
                if event.channel in self._channels:
                    with self._handling(event.channel) as protocol:
                        _apply(protocol, event)
            case events.Close(name):
                self._close(name)
            case events.Reserve(port, channel, owner, reserved):
                if not reserved:
                    switch_state.ledger.release(port, channel, OutsideOwner(owner))
                elif switch_state.ledger.admits(port, channel):
                    switch_state.ledger.reserve(port, channel, OutsideOwner(owner))
            case events.AdmissionChanged(name) if name in self._channels:
                switch_state.ledger.freed.update(dict.fromkeys(switch_state.adjacencies))
                with self._handling(name) as protocol:
                    if protocol.context.rule_refusal:
                        protocol.tree.flush()
            case events.LinkUp():
                switch_state.connect(event)
            case events.BackgroundChanged(port, rate):
                switch_state.ledger.set_background(port, rate)
            case events.LinkDown(port):
                switch_state.adjacencies.pop(port).close()
                switch_state.ledger.close(port)
                for name in list(self.protocols):
                    with self._handling(name) as protocol:
                        protocol.link_down(port)
            case events.RoutesChanged():
                self._touched.update(each for each in self.protocols.items() if each[1].follows_routes)

    def _close(self, name: str) -> None:
        switch_state = self._switch_state
        if protocol := self.protocols.pop(name, None):
            protocol.report_members({}, "")
        self._forwarding.pop(name, None)
        switch_state.timers.cancel_all(name)
        switch_state.ledger.forget(self._channels[name])

    def _deliver(self, port: int | None, envelope: Envelope) -> None:
        name = envelope.channel
        if name not in self._channels or envelope.epoch != self._switch_state.epoch(name):
            return
        protocol = self.protocols.get(name) or self._create(name)
        try:
            protocol.receive(port, envelope.message)
        except Exception as error:
            self._switch_state.effects.emit(events.Fault(name, error))
        if not envelope.message.transit_only or (protocol.joined_ports and protocol.tree.position is None):
            self.protocols[name] = self._touched[name] = protocol

    def _create(self, name: str) -> MulticastProtocol:
        channel = self._channels[name]
        protocol = protocol_for(channel)(ChannelContext(self._switch_state, channel))
        if protocol.context.is_source_switch:
            self.protocols[name] = protocol
        return protocol

    @contextmanager
    def _handling(self, name: str) -> Iterator[MulticastProtocol]:
        self.protocols[name] = self._touched[name] = self.protocols.get(name) or self._create(name)
        try:
            yield self.protocols[name]
        except Exception as error:
            self._switch_state.effects.emit(events.Fault(name, error))

    def _review(self, name: str, protocol: MulticastProtocol) -> None:
        protocol.review()
        switch_state, forwarding = self._switch_state, protocol.tree.forwarding()
        if forwarding != self._forwarding.get(name):
            self._forwarding[name] = forwarding
            switch_state.effects.emit(events.SetForwarding(name, forwarding))
        if not (
            protocol.context.is_source_switch
            or protocol.tree.needed
            or protocol.joined_ports
            or switch_state.timers.any_running(name)
        ):
            del self.protocols[name]
            self._forwarding.pop(name, None)


def _apply(protocol: MulticastProtocol, event: events.Event) -> None:
    match event:
        case events.Open(_, destinations):
            protocol.open(destinations)
        case events.MemberJoined(_, port, invited):
            protocol.member_joined(port, invited)
        case events.MemberLeft(_, port):
            protocol.member_left(port)
        case events.SourceChanged(_, port, sending):
            protocol.source_changed(port, sending)
        case events.Adopt():
            protocol.adopt(event)
        case events.ReplaceTree():
            protocol.tree.replace_tree(event)
            protocol.served_by = BY_OPTIMIZER
