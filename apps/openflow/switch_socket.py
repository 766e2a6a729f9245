"""The socket under os-ken's connection to a switch, with a short way in and out.

Between its socket and an app, os-ken puts two queues and two green threads in each direction. Those cost
more than all that an agent does with a message, and a join or a repair pays them at every hop.
"""

import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from eventlet import hubs, spawn
from os_ken.controller.controller import Datapath
from os_ken.ofproto import ofproto_v1_3 as ofp

READ_SIZE = 16_384
"""What one switch may have handled before the others get their turn."""
DEAF_SECONDS, MOST_UNSENT = 5, 2**26
"""A switch that takes nothing for so long, or leaves so much waiting, loses its connection."""
_HEADER = struct.Struct(ofp.OFP_HEADER_PACK_STR)
_UNAWAITED_REPLY = _HEADER.pack(ofp.OFP_VERSION, ofp.OFPT_BARRIER_REPLY, _HEADER.size, 0)
"""To a barrier that only keeps changes in order."""
_MATCH = struct.Struct("!12xH10x2xHII")
"""Of a packet-in: its frame's length, its match's length, and the first field's header and value."""
_MATCH_START, _PAD_AFTER_MATCH = 24, 2

Shortcut = Callable[[Any, int, bytes], bool]
"""Is given a datapath, a port and the frame that came in there. False leaves the packet to os-ken."""


def port_and_frame(message: bytes) -> tuple[int, bytes] | None:
    """None unless it is a packet-in whose match begins with its port, as Open vSwitch's do."""
    if message[:2] != bytes((ofp.OFP_VERSION, ofp.OFPT_PACKET_IN)) or len(message) < _MATCH.size:
        return None
    size, length, field, port = _MATCH.unpack_from(message)
    start = _MATCH_START + length + -length % 8 + _PAD_AFTER_MATCH
    if field != ofp.OXM_OF_IN_PORT or start > len(message):
        return None
    return port, message[start : start + size]


class SwitchSocket:
    def __init__(self, connection: Any, shortcut: Shortcut) -> None:
        """`connection` is a green socket."""
        self.datapath: Any = None
        self._green, self._socket, self._shortcut = connection, connection.fd, shortcut
        self._unread, self._unsent = bytearray(), bytearray()
        self._pusher: Any = None

    def recv(self, size: int) -> bytes:
        """The next whole message for os-ken, which accepts more than it asks for."""
        while message := self._next_message():
            if message == _UNAWAITED_REPLY:
                continue
            packet = port_and_frame(message)
            if not (packet and self._shortcut(self.datapath, *packet)):
                break
        return message

    def _next_message(self) -> bytes:
        unread = self._unread
        while len(unread) < _HEADER.size or len(unread) < (length := _HEADER.unpack_from(unread)[2]):
            flush_all()
            hubs.trampoline(self._socket.fileno(), read=True)
            with suppress(BlockingIOError):
                if not (news := self._socket.recv(READ_SIZE)):
                    return b""
                unread += news
                # It is alive, though the answers to echo requests may wait behind megabytes of rules.
                self.datapath.unreplied_echo_requests.clear()
        message = bytes(unread[: max(length, _HEADER.size)])
        del unread[: len(message)]
        return message

    def sendall(self, data: bytes) -> None:
        """Never blocks. All that one handler sends goes in one write, since each write wakes the switch."""
        if not _written_to:
            hubs.get_hub().schedule_call_global(0, flush_all)
        _written_to[self] = None
        self._unsent += data

    def flush(self) -> None:
        if len(self._unsent) > MOST_UNSENT:
            self._hang_up()
        elif self._pusher is None and not self._write():
            self._pusher = spawn(self._push)

    def _push(self) -> None:
        while not self._write():
            try:
                hubs.trampoline(
                    self._socket.fileno(), write=True, timeout=DEAF_SECONDS, timeout_exc=TimeoutError
                )
            except TimeoutError:
                waiting = len(self._unsent)
                if not self._write() and len(self._unsent) == waiting:  # Or the controller itself was busy.
                    self._hang_up()
        self._pusher = None

    def _hang_up(self) -> None:
        self._unsent.clear()
        with suppress(OSError):
            self.shutdown(socket.SHUT_RDWR)

    def _write(self) -> bool:
        """Whether nothing is left."""
        try:
            del self._unsent[: self._socket.send(self._unsent)]
        except BlockingIOError:
            pass
        except OSError:  # Reading finds the connection's end too, and reports it.
            self._unsent.clear()
        return not self._unsent

    def shutdown(self, how: int) -> None:
        """Both ways, so that reading ends even if the switch is frozen."""
        self._write()
        self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        if self._pusher is not None:
            self._pusher.kill()
        self._green.close()

    def setsockopt(self, level: int, option: int, value: int) -> None:
        """os-ken sets TCP_NODELAY, which a Unix socket refuses."""
        if self._socket.family != socket.AF_UNIX:
            self._socket.setsockopt(level, option, value)

    def settimeout(self, seconds: float) -> None:
        """Echo requests find a switch that has stopped."""


_written_to: dict[SwitchSocket, None] = {}


def flush_all() -> None:
    """In the order of first use. It happens by itself soon, but only after any messages that are waiting."""
    sockets = list(_written_to)
    _written_to.clear()
    for each in sockets:
        each.flush()


def datapath_on(connection: Any, address: tuple[str, int], shortcut: Shortcut) -> Any:
    wrapped = SwitchSocket(connection, shortcut)
    wrapped.datapath = Datapath(wrapped, address)
    return wrapped.datapath
