"""The least that a controller can do: wait for one event, and send bytes that were prepared beforehand."""

import select
import socket
from collections.abc import Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection

from benchmarks.lab import openflow as of

Messages = Sequence[tuple[int, bytes]]
"""OpenFlow messages, each with the datapath id of its switch."""


@dataclass(frozen=True)
class Command:
    """Tells the minimal controller which messages to send, and when."""

    rules: Messages
    trigger: int | None = None
    """The kind of message to wait for. Without one, the rules go at once, and the switches confirm them."""
    switches: Sequence[int] = ()
    """The trigger counts only if it comes from one of these switches."""
    relays: Messages = ()
    """Packet-outs to send before the rules, each when the last one's frame has come in."""


class MinimalController:
    """An OpenFlow controller that decides nothing. It carries out the `Command`s that arrive on a pipe."""

    def __init__(self, listener: socket.socket, commands: Connection, switches: int) -> None:
        self._listener, self._commands, self._expected = listener, commands, switches
        self._poller = select.epoll()
        self._peers: dict[int, socket.socket] = {}
        self._unread: dict[int, bytes] = {}
        self._ids: dict[int, int] = {}
        self._switches: dict[int, socket.socket] = {}
        self._command = Command(())
        self._armed = False
        self._relayed = self._unconfirmed = 0

    def serve(self) -> None:
        """Answers on `commands` when all switches have connected, and when a command is in place."""
        for each in self._listener, self._commands:
            self._poller.register(each, select.EPOLLIN)
        while True:
            for descriptor, _ in self._poller.poll():
                if descriptor in self._peers:
                    self._read(descriptor)
                elif descriptor == self._commands.fileno():
                    self._accept(self._commands.recv())
                else:
                    peer, _ = self._listener.accept()
                    self._peers[peer.fileno()], self._unread[peer.fileno()] = peer, b""
                    self._poller.register(peer, select.EPOLLIN)
                    peer.sendall(of.message(of.HELLO) + of.message(of.FEATURES_REQUEST))

    def _accept(self, command: Command) -> None:
        self._command, self._armed, self._relayed = command, command.trigger is not None, 0
        if self._armed or not command.rules:
            self._commands.send(None)
        else:
            self._unconfirmed = len(command.rules)
            self._send([(switch, data + of.message(of.BARRIER_REQUEST)) for switch, data in command.rules])

    def _read(self, descriptor: int) -> None:
        if not (received := self._peers[descriptor].recv(65536)):
            raise ConnectionError("a switch has left the minimal controller")
        data = self._unread[descriptor] + received
        while len(data) >= of.HEADER.size:
            _, kind, length, xid = of.HEADER.unpack_from(data)
            if len(data) < length:
                break
            self._handle(descriptor, kind, xid, data[of.HEADER.size : length])
            data = data[length:]
        self._unread[descriptor] = data

    def _handle(self, descriptor: int, kind: int, xid: int, body: bytes) -> None:
        command, peer = self._command, self._peers[descriptor]
        if kind == of.PACKET_IN and body.endswith(of.RELAYED_FRAME):
            self._send_next()
        elif self._armed and kind == command.trigger and self._ids[descriptor] in command.switches:
            self._armed = False
            self._send_next()
        elif kind == of.ECHO_REQUEST:
            peer.sendall(of.message(of.ECHO_REPLY, body, xid))
        elif kind == of.FEATURES_REPLY:
            self._ids[descriptor] = int.from_bytes(body[:8])
            self._switches[self._ids[descriptor]] = peer
            peer.sendall(of.BASE_RULES)
            if len(self._switches) == self._expected:
                self._commands.send(None)
        elif kind == of.BARRIER_REPLY:
            self._unconfirmed -= 1
            if not self._unconfirmed:
                self._commands.send(None)
        elif kind == of.ERROR:
            raise ConnectionError(f"a switch has refused a message: {body.hex()}")

    def _send_next(self) -> None:
        self._send(self._command.relays[self._relayed : self._relayed + 1] or self._command.rules)
        self._relayed += 1

    def _send(self, messages: Messages) -> None:
        for switch, data in messages:
            self._switches[switch].sendall(data)
