"""One switch's agent: `handle(event, now) -> effects`, and no other contact with the world."""

from collections.abc import Mapping

from controller.model.channel import Channel
from controller.model.tree import Forwarding
from controller.protocols import events
from controller.protocols.adjacency import Adjacency
from controller.protocols.protocol import Protocol, Retry
from controller.protocols.registry import protocol_for
from controller.protocols.station import Station, Switchboard
from controller.protocols.tables import Routes


class Agent:
    def __init__(self, name: str, routes: Routes, channels: Mapping[str, Channel]) -> None:
        self.name = name
        self.protocols: dict[str, Protocol] = {}
        self._board = Switchboard(name, routes)
        self._channels = channels
        self._forwarding: dict[str, Forwarding | None] = {}
        self._touched: dict[str, Protocol] = {}

    @property
    def busy(self) -> bool:
        return self._board.outbox.busy

    def handle(self, event: events.Event, now: int) -> list[events.Effect]:
        board = self._board
        board.outbox.now = now
        self._dispatch(event)
        while board.arrived or self._touched or self._invite_those_who_fit():
            if board.arrived:
                port, letter = board.arrived.popleft()
                if letter.channel in self._channels:
                    self._touch(letter.channel).receive(port, letter.message)
            elif self._touched:
                self._review(*self._touched.popitem())
        return board.outbox.take()

    def reservations(self) -> dict[int, dict[str, int]]:
        return self._board.ledger.reservations()

    def _invite_those_who_fit(self) -> bool:
        fitting = self._board.ledger.take_those_who_fit()
        for channel, member in fitting:
            Station(self._board, channel).send_to(member, Retry())
        return bool(fitting)

    def _dispatch(self, event: events.Event) -> None:
        board = self._board
        match event:
            case events.Received(port, frame) if port in board.adjacencies:
                for letter in board.adjacencies[port].receive(frame):
                    if letter.to is None:
                        board.arrived.append((port, letter))
                    else:
                        board.relay(letter)
            case events.TimerFired(token):
                if isinstance(owner := board.outbox.fire(token), str):
                    self._touch(owner)
            case events.Open(channel, destinations):
                self._touch(channel).open(destinations)
            case events.MemberJoined(channel, port, invited):
                self._touch(channel).member_joined(port, invited)
            case events.MemberLeft(channel, port):
                self._touch(channel).member_left(port)
            case events.SourceChanged(channel, port, sending):
                self._touch(channel).source_changed(port, sending)
            case events.LinkUp(arc):
                board.adjacencies[arc.port] = Adjacency(event, board.outbox)
                board.ledger.open(arc)
            case events.BackgroundChanged(port, rate):
                board.ledger.set_background(port, rate)
            case events.LinkDown(port):
                board.adjacencies.pop(port).close()
                board.ledger.close(port)
                for channel in list(self.protocols):
                    self._touch(channel).link_down(port)
            case events.RoutesChanged():
                self._touched.update(self.protocols)

    def _touch(self, name: str) -> Protocol:
        if name not in self.protocols:
            channel = self._channels[name]
            self.protocols[name] = protocol_for(channel)(Station(self._board, channel))
        self._touched[name] = self.protocols[name]
        return self.protocols[name]

    def _review(self, name: str, protocol: Protocol) -> None:
        protocol.review()
        outbox, forwarding = self._board.outbox, protocol.tree.forwarding()
        if forwarding != self._forwarding.get(name):
            self._forwarding[name] = forwarding
            outbox.emit(events.SetForwarding(name, forwarding))
        if not (
            protocol.station.is_source or protocol.tree.needed or protocol.wanting or outbox.has_timers(name)
        ):
            del self.protocols[name]
            self._forwarding.pop(name, None)
