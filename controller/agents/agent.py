"""One switch's agent: `handle(event, now) -> effects`, and no other contact with the world."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import cached_property

from controller.model.channel import Channel
from controller.model.tree import Forwarding
from controller.protocols.common.protocol import Protocol, Retry
from controller.protocols.registry import protocol_for
from controller.station import events
from controller.station.messages import Letter
from controller.station.station import Station, Switchboard


class Agent:
    def __init__(
        self,
        name: str,
        channels: Mapping[str, Channel],
        make_board: Callable[[str], Switchboard],
    ) -> None:
        self.name = name
        self.protocols: dict[str, Protocol] = {}
        self._make_board = make_board
        self._channels = channels
        self._forwarding: dict[str, Forwarding | None] = {}
        self._touched: dict[str, Protocol] = {}

    @cached_property
    def _board(self) -> Switchboard:
        """Most switches of a large network never hear of a channel."""
        return self._make_board(self.name)

    @property
    def busy(self) -> bool:
        return self._board.outbox.busy

    def handle(self, event: events.Event, now: int) -> list[events.Effect]:
        board = self._board
        board.outbox.now = now
        self._dispatch(event)
        while board.arrived or self._touched or (board.ledger.eased and self._invite_those_who_fit()):
            if board.arrived:
                self._deliver(*board.arrived.popleft())
            elif self._touched:
                name, protocol = self._touched.popitem()
                try:
                    self._review(name, protocol)
                except Exception as error:
                    board.outbox.emit(events.Fault(name, error))
        if board.ledger.changed:
            for port in sorted(board.ledger.changed):
                board.outbox.emit(events.BandwidthChanged(port))
            board.ledger.changed.clear()
        return board.outbox.take()

    def awaits(self, token: int) -> bool:
        """Most timers are cancelled before they fire."""
        return self._board.outbox.awaits(token)

    def is_waiting(self, channel: str) -> bool:
        return channel in self.protocols and self._board.outbox.is_busy(channel)

    def free(self, port: int) -> int:
        return self._board.ledger.free(port)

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
            case events.Received() if adjacency := board.adjacencies.get(event.port):
                for letter in adjacency.receive(event.frame):
                    if letter.to is None:
                        board.arrived.append((event.port, letter))
                    else:
                        board.relay(letter)
            case events.TimerFired(token) if timer := board.outbox.fire(token):
                owner, action = timer
                with self._handling(owner) if isinstance(owner, str) else nullcontext():
                    action()
            case (
                events.Open()
                | events.MemberJoined()
                | events.MemberLeft()
                | events.SourceChanged()
                | events.Adopt()
                | events.Replant()
            ):
                if event.channel in self._channels:
                    with self._handling(event.channel) as protocol:
                        _apply(protocol, event)
            case events.Close(name):
                self._close(name)
            case events.Pin(port, channel, holder, held):
                if not held:
                    board.ledger.release(port, channel, holder)
                elif board.ledger.admits(port, channel):
                    board.ledger.hold(port, channel, holder)
            case events.AdmissionChanged(name) if name in self._channels:
                board.ledger.eased.update(dict.fromkeys(board.adjacencies))
                with self._handling(name) as protocol:
                    if protocol.station.refusal:
                        protocol.tree.flush()
            case events.LinkUp():
                board.connect(event)
            case events.BackgroundChanged(port, rate):
                board.ledger.set_background(port, rate)
            case events.LinkDown(port):
                board.adjacencies.pop(port).close()
                board.ledger.close(port)
                for name in list(self.protocols):
                    with self._handling(name) as protocol:
                        protocol.link_down(port)
            case events.RoutesChanged():
                self._touched.update(each for each in self.protocols.items() if each[1].follows_routes)

    def _close(self, name: str) -> None:
        board = self._board
        if protocol := self.protocols.pop(name, None):
            protocol.tell_members({}, "")
        self._forwarding.pop(name, None)
        board.outbox.cancel_timers(name)
        board.ledger.forget(self._channels[name])

    def _deliver(self, port: int | None, letter: Letter) -> None:
        name = letter.channel
        if name not in self._channels or letter.edition != self._board.edition(name):
            return
        protocol = self.protocols.get(name) or self._create(name)
        try:
            protocol.receive(port, letter.message)
        except Exception as error:
            self._board.outbox.emit(events.Fault(name, error))
        if not letter.message.passing or (protocol.wanting and protocol.tree.place is None):
            self.protocols[name] = self._touched[name] = protocol

    def _create(self, name: str) -> Protocol:
        channel = self._channels[name]
        protocol = protocol_for(channel)(Station(self._board, channel))
        if protocol.station.is_source:
            self.protocols[name] = protocol
        return protocol

    @contextmanager
    def _handling(self, name: str) -> Iterator[Protocol]:
        self.protocols[name] = self._touched[name] = self.protocols.get(name) or self._create(name)
        try:
            yield self.protocols[name]
        except Exception as error:
            self._board.outbox.emit(events.Fault(name, error))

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


def _apply(protocol: Protocol, event: events.Event) -> None:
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
        case events.Replant():
            protocol.tree.replant(event)
            protocol.served_by = "optimizer"
