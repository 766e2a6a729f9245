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


def _is_available() -> bool:
    """Only Linux has abstract sockets and this way to ask who is at the other end."""
    return hasattr(socket, "AF_UNIX") and hasattr(socket, "SO_PEERCRED")


def _require_available() -> None:
    if not _is_available():
        raise MachineError(
            "only on Linux is a run found by itself; give --url the whole address that it printed"
        )


def open_locator(port: int) -> socket.socket | None:
    """Returns None if there are no abstract sockets, or another run has this port on another address."""
    if not _is_available():
        return None
    locator = socket.socket(socket.AF_UNIX)
    try:
        locator.bind(f"\0{PREFIX}-{port}")
    except OSError:
        locator.close()
        return None
    locator.listen()
    return locator


def answer(locator: socket.socket, address: str) -> None:
    while locator.fileno() >= 0:
        with suppress(OSError):
            tell(locator.accept()[0], address)


def tell(caller: socket.socket, address: str) -> None:
    with caller:
        if _is_trusted(caller):
            caller.sendall(address.encode())


def ports() -> list[int]:
    _require_available()
    with suppress(OSError):
        table = Path("/proc/net/unix").read_text(errors="replace")
        return sorted({int(port) for port in re.findall(rf" @{PREFIX}-([0-9]{{1,5}})$", table, re.MULTILINE)})
    return []


def address_at(port: int, seconds: float) -> str:
    """Returns the address of the dashboard on that port, with its token."""
    _require_available()
    try:
        with socket.socket(socket.AF_UNIX) as locator:
            locator.settimeout(seconds)
            locator.connect(f"\0{PREFIX}-{port}")
            address = locator.recv(4096).decode() if _is_trusted(locator) else ""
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
