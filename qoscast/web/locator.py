"""How a command finds a running dashboard and its token, with no file left behind however the run ends.

Each run listens on an abstract Unix socket that is named after its port. The kernel says who is at the other
end, so the address goes only to root and to the user who started the run.
"""

import os
import re
import socket
import struct
from contextlib import suppress
from pathlib import Path

from qoscast.controller.model.errors import MachineError

PREFIX = "qoscast-dashboard"
_CREDENTIALS = struct.Struct("iII")


def open_locator(port: int) -> socket.socket | None:
    """None where there are no abstract sockets, or another run has this port on another address."""
    beacon = socket.socket(socket.AF_UNIX)
    try:
        beacon.bind(f"\0{PREFIX}-{port}")
    except OSError:
        beacon.close()
        return None
    beacon.listen()
    return beacon


def answer(beacon: socket.socket, address: str) -> None:
    while True:
        with suppress(OSError):
            tell(beacon.accept()[0], address)


def tell(caller: socket.socket, address: str) -> None:
    with caller:
        if _is_trusted(caller):
            caller.sendall(address.encode())


def ports() -> list[int]:
    with suppress(OSError):
        table = Path("/proc/net/unix").read_text(errors="replace")
        return sorted({int(port) for port in re.findall(rf" @{PREFIX}-([0-9]{{1,5}})$", table, re.MULTILINE)})
    return []


def address_at(port: int, seconds: float) -> str:
    """With the token."""
    try:
        with socket.socket(socket.AF_UNIX) as beacon:
            beacon.settimeout(seconds)
            beacon.connect(f"\0{PREFIX}-{port}")
            address = beacon.recv(4096).decode() if _is_trusted(beacon) else ""
    except TimeoutError:
        raise MachineError(f"the run on port {port} does not answer; it may still be starting") from None
    except OSError:
        raise MachineError(f"no lab or controller has a dashboard on port {port}") from None
    if not address:
        raise MachineError(f"the run on port {port} is another user's; give its whole address to --url")
    return address


def _is_trusted(peer: socket.socket) -> bool:
    _, user, _ = _CREDENTIALS.unpack(
        peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    )
    return user in (0, os.geteuid()) or (os.geteuid() == 0 and str(user) == os.environ.get("SUDO_UID"))
