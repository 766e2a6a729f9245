"""HTTP over a Unix socket: how the lab, the controller and the web process talk to each other."""

import socket
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from qoscast.controller.model.errors import InputError, MachineError


class UnavailableError(MachineError):
    """The other process does not answer now, but it may do so later."""


def ask(who: str, place: Path, path: str, body: bytes | None, seconds: float) -> bytes:
    """Sends a request and returns the answer's body. The other side's `InputError` is raised again here."""
    connection = HTTPConnection("localhost")
    try:
        with socket.socket(socket.AF_UNIX) as connection.sock:
            connection.sock.settimeout(seconds)
            connection.sock.connect(str(place))
            connection.request("GET" if body is None else "POST", path, body)
            response = connection.getresponse()
            answer = response.read()
    except (OSError, HTTPException) as error:
        raise UnavailableError(f"{who} does not answer: {error}") from None
    if response.status == 409:
        raise InputError(answer.decode())
    if response.status == 503:
        raise UnavailableError(answer.decode())
    if response.status != 200:
        raise MachineError(f"{who} does not answer: status {response.status}")
    return answer
