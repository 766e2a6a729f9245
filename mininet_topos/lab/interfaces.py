"""Changes a node's interfaces by ioctl. Starting `ip` would take longer than the repairs being measured."""

import fcntl
import os
import socket
import struct
from pathlib import Path

from qoscast.mininet_topos.lab.namespaces import network_of

_GET_FLAGS, _SET_FLAGS, _SET_MTU, _CREATE_TUN = 0x8913, 0x8914, 0x8922, 0x400454CA
_GET_MTU, _SET_QUEUE_LENGTH = 0x8921, 0x8943
_UP, _TAP, _NO_PACKET_INFO = 0x1, 0x2, 0x1000
_REQUEST = struct.Struct("16sH22x")
_NUMBER_REQUEST = struct.Struct("16si20x")


class Interfaces:
    """The network interfaces in one node's namespace."""

    def __init__(self, pid: int) -> None:
        self._pid = pid
        with network_of(pid):
            self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)

    def is_up(self, name: str) -> bool:
        try:
            return bool(self._flags(name) & _UP)
        except OSError:  # Deleted by the user.
            return False

    def set_up(self, name: str, up: bool) -> None:
        flags = self._flags(name) & ~_UP | (_UP if up else 0)
        fcntl.ioctl(self._socket, _SET_FLAGS, _REQUEST.pack(name.encode(), flags))

    def set_mtu(self, name: str, mtu: int) -> None:
        fcntl.ioctl(self._socket, _SET_MTU, _NUMBER_REQUEST.pack(name.encode(), mtu))

    def mtu(self, name: str) -> int:
        reply = fcntl.ioctl(self._socket, _GET_MTU, _NUMBER_REQUEST.pack(name.encode(), 0))
        return int(_NUMBER_REQUEST.unpack(reply)[1])

    def set_queue_length(self, name: str, packets: int) -> None:
        fcntl.ioctl(self._socket, _SET_QUEUE_LENGTH, _NUMBER_REQUEST.pack(name.encode(), packets))

    def drops(self) -> dict[str, tuple[int, int]]:
        """Returns how many packets each interface has dropped on the way in, and on the way out."""
        lines = Path(f"/proc/{self._pid}/net/dev").read_text().splitlines()[2:]
        rows = (line.replace(":", " ").split() for line in lines)
        return {row[0]: (int(row[4]), int(row[12])) for row in rows}

    def close(self) -> None:
        self._socket.close()

    def create_tap(self, name: str) -> int:
        with network_of(self._pid):
            descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        fcntl.ioctl(descriptor, _CREATE_TUN, _REQUEST.pack(name.encode(), _TAP | _NO_PACKET_INFO))
        return descriptor

    def disable_ipv6(self) -> None:
        with network_of(self._pid):
            setting = Path("/proc/sys/net/ipv6/conf/default/disable_ipv6")
            if setting.exists():
                setting.write_text("1")

    def _flags(self, name: str) -> int:
        reply = fcntl.ioctl(self._socket, _GET_FLAGS, _REQUEST.pack(name.encode(), 0))
        return int(_REQUEST.unpack(reply)[1])
