"""The socket under os-ken's connection to a switch. It lets messages bypass os-ken's queues.

Between its socket and an app, os-ken puts two queues and two green threads in each direction. Those cost more
than all that an agent does with a message, and a join or a repair pays them at every hop.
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
"""This many bytes from one switch are handled before the others get their turn."""
STALLED_SECONDS, MOST_UNSENT = 5, 2**26
"""A switch that reads nothing for this long, or leaves this many bytes unread, loses its connection."""
_HEADER = struct.Struct(ofp.OFP_HEADER_PACK_STR)
_UNAWAITED_REPLY = _HEADER.pack(ofp.OFP_VERSION, ofp.OFPT_BARRIER_REPLY, _HEADER.size, 0)
"""This is the reply to a barrier that only keeps changes in order."""
_MATCH = struct.Struct("!12xH2xQ2xHII")
"""Reads a packet-in's frame length, cookie and match length, and its first field's header and value."""
_MATCH_START, _PAD_AFTER_MATCH = 24, 2

Shortcut = Callable[[Any, int, bytes], bool]
"""It gets a datapath, a port and the frame that came in there. It returns False to leave that to os-ken."""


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
    """Stands in for the socket of an os-ken datapath.

    It hands packet-ins straight to the shortcut, and collects outgoing messages into one write.
    """

    def __init__(self, connection: Any, shortcut: Shortcut) -> None:
        """`connection` is a green socket."""
        self.datapath: Any = None
        self._green, self._socket, self._shortcut = (
            connection,
            os_ken_internals.plain_socket(connection),
            shortcut,
        )
        self._unread, self._unsent = bytearray(), bytearray()
        self._writer_thread: Any = None

    def recv(self, size: int) -> bytes:
        """Returns the next whole message for os-ken, which accepts more bytes than it asks for."""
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
                if not (data := self._socket.recv(READ_SIZE)):
                    return b""
                unread += data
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
            self._disconnect()
        elif self._writer_thread is None and not self._write():
            self._writer_thread = spawn(self._keep_writing)

    def _keep_writing(self) -> None:
        while not self._write():
            try:
                os_ken_internals.wait_writable(self._socket, STALLED_SECONDS)
            except TimeoutError:
                waiting = len(self._unsent)
                if not self._write() and len(self._unsent) == waiting:  # Or the controller itself was busy.
                    self._disconnect()
        self._writer_thread = None

    def _disconnect(self) -> None:
        self._unsent.clear()
        with suppress(OSError):
            self.shutdown(socket.SHUT_RDWR)

    def _write(self) -> bool:
        """Writes as much as the socket takes, and returns whether nothing is left."""
        try:
            del self._unsent[: self._socket.send(self._unsent)]
        except BlockingIOError:
            pass
        except OSError:  # Reading finds the connection's end too, and reports it.
            self._unsent.clear()
        return not self._unsent

    def shutdown(self, how: int) -> None:
        """Shuts down both directions, so that reading ends even if the switch's process is stopped."""
        self._write()
        self._socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        if self._writer_thread is not None:
            self._writer_thread.kill()
        self._green.close()

    def setsockopt(self, level: int, option: int, value: int) -> None:
        """os-ken sets TCP_NODELAY, which a Unix socket refuses."""
        if self._socket.family != socket.AF_UNIX:
            self._socket.setsockopt(level, option, value)

    def settimeout(self, seconds: float) -> None:
        """Does nothing, because echo requests detect a switch that has stopped."""


_written_to: dict[SwitchSocket, None] = {}


def flush_all() -> None:
    """Writes to all switches, in the order in which they were first sent to.

    This also happens by itself, but only after all messages that are waiting have been read.
    """
    sockets = list(_written_to)
    _written_to.clear()
    for each in sockets:
        each.flush()


def datapath_on(connection: Any, address: tuple[str, int], shortcut: Shortcut) -> Any:
    wrapped = SwitchSocket(connection, shortcut)
    wrapped.datapath = os_ken_internals.new_datapath(wrapped, address)
    return wrapped.datapath
