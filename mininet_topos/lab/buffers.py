"""More room for the packets that wait for a userspace datapath.

It reads each port through a packet socket of the kernel's default size: 90 packets of 1,000 bytes, which a
video frame or a short stall overflows. That default belongs to the whole machine, so each socket is changed.
"""

import ctypes
import os
import socket
from contextlib import suppress
from pathlib import Path

RECEIVE_BUFFER_FORCE = 33
PORT_BUFFER_BYTES = 2**19
"""The kernel doubles this size, which makes room for 450 packets."""
_PIDFD_OPEN, _PIDFD_GETFD = 434, 438
"""These are system call numbers. Not every build of Python wraps the first, and none wraps the second."""
_libc = ctypes.CDLL(None)


def widen_port_buffers(pid: int) -> int:
    """Enlarges the buffer of each port of a switch, and returns how many it enlarged. Before Linux 5.6
    another process's sockets cannot be reached, and the default stays."""
    ports = 0
    if (handle := _libc.syscall(_PIDFD_OPEN, pid, 0)) < 0:
        return 0
    with suppress(OSError), os.fdopen(handle) as process:
        rows = (line.split() for line in Path(f"/proc/{pid}/net/packet").read_text().splitlines()[1:])
        bound = {f"socket:[{inode}]" for *_, interface, _, _, _, inode in rows if interface != "0"}
        for entry in Path(f"/proc/{pid}/fd").iterdir():
            with suppress(OSError):  # It has just been closed.
                if os.readlink(entry) in bound:
                    ports += _widen(_libc.syscall(_PIDFD_GETFD, process.fileno(), int(entry.name), 0))
    return ports


def _widen(descriptor: int) -> bool:
    if descriptor >= 0:
        with socket.socket(fileno=descriptor) as port:
            port.setsockopt(socket.SOL_SOCKET, RECEIVE_BUFFER_FORCE, PORT_BUFFER_BYTES)
    return descriptor >= 0
