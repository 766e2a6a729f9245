"""The socket that switches connect to."""

import errno
import os
import socket

from qoscast.controller.model.errors import InputError, MachineError

OPENFLOW_PORT, LOOPBACK = 6653, "127.0.0.1"


def parse_listen(text: str) -> tuple[str, int]:
    """Reads HOST:PORT, either of them alone, or [IPv6]:PORT. A missing host is loopback."""
    host, colon, port = text.strip().removeprefix("tcp:").rpartition(":")
    if (not colon and not port.isdecimal()) or port.endswith("]"):
        host, port = host + colon + port, str(OPENFLOW_PORT)
    if not (port.isdecimal() and len(port) <= 5 and int(port) <= 65535) or (":" in host and host[0] != "["):
        raise InputError(f"cannot read {text[:60]!r}; write it like 127.0.0.1:6653 or [::1]:6653")
    return host.strip("[]") or LOOPBACK, int(port)


def joined(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def open_listener(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=1024)
    except (OSError, UnicodeError, TypeError) as error:
        number = getattr(error, "errno", None)
        if number == errno.EADDRINUSE:
            raise MachineError(
                f"port {port} on {host} is taken, perhaps by another controller (`ss -ltnp` shows which). "
                f"End that, or use --listen {joined(host, port % 65535 + 1)} and give the switches that port"
            ) from None
        cause = os.strerror(number) if number and number > 0 else "no such host"
        raise MachineError(f"cannot listen on {joined(host, port)}: {cause}") from None
