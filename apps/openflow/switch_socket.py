"""The socket under os-ken's connection to a switch, with a short way in and out.

Between its socket and an app, os-ken puts two queues and two green threads in each direction. Those cost
more than all that an agent does with a message, and a join or a repair pays them at every hop.
"""

import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from eventlet import spawn
from os_ken.ofproto import ofproto_v1_3 as ofp

from qoscast.apps import os_ken_internals
from qoscast.apps.openflow.id_ranges import is_user_cookie

READ_SIZE = 16_384
"""What one switch may have handled before the others get their turn."""
DEAF_SECONDS, MOST_UNSENT = 5, 2**26
"""A switch that takes nothing for so long, or leaves so much waiting, loses its connection."""
_HEADER = struct.Struct(ofp.OFP_HEADER_PACK_STR)
_UNAWAITED_REPLY = _HEADER.pack(ofp.OFP_VERSION, ofp.OFPT_BARRIER_REPLY, _HEADER.size, 0)
"""To a barrier that only keeps changes in order."""
_MATCH = struct.Struct("!12xH2xQ2xHII")
"""Reads a packet-in's frame length, cookie and match length, and its first field's header and value."""
_MATCH_START, _PAD_AFTER_MATCH = 24, 2

Shortcut = Callable[[Any, int, bytes], bool]
"""Is given a datapath, a port and the frame that came in there. False leaves the packet to os-ken."""


def port_and_frame(message: bytes) -> tuple[int, bytes] | None:
    """Returns None unless it is a packet-in of ours whose match begins with the port, as in Open vSwitch."""
    if message[:2] != bytes((ofp.OFP_VERSION, ofp.OFPT_PACKET_IN)) or len(message) < _MATCH.size:
        return None
    size, cookie, length, field, port = _MATCH.unpack_from(message)
    start = _MATCH_START + length + -length % 8 + _PAD_AFTER_MATCH
    if field != ofp.OXM_OF_IN_PORT or start > len(message) or is_user_cookie(cookie):
        return None
    return port, message[start : start + size]


class SwitchSocket:
    def __init__(self, connection: Any, shortcut: Shortcut) -> None:
        """`connection` is a green socket."""
        self.datapath: Any = None
        self._green, self._socket, self._shortcut = (
            connection,
            os_ken_internals.plain_socket(connection),
            shortcut,
        )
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
            os_ken_internals.wait_readable(self._socket)
            with suppress(BlockingIOError):
                if not (news := self._socket.recv(READ_SIZE)):
                    return b""
                unread += news
                # It is alive, though the answers to echo requests may wait behind megabytes of rules.
                os_ken_internals.note_alive(self.datapath)
        message = bytes(unread[: max(length, _HEADER.size)])
        del unread[: len(message)]
        return message

    def sendall(self, data: bytes) -> None:
        """Never blocks. All that one handler sends goes in one write, since each write wakes the switch."""
        if not _written_to:
            os_ken_internals.call_soon(flush_all)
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
                os_ken_internals.wait_writable(self._socket, DEAF_SECONDS)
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
    wrapped.datapath = os_ken_internals.new_datapath(wrapped, address)
    return wrapped.datapath
