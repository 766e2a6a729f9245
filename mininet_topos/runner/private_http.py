"""How the lab, the controller and the web process talk to each other: by HTTP over a Unix socket. In the live
simulator all three are one process, and the same requests are plain calls."""

import socket
import socketserver
import threading
from collections.abc import Callable
from contextlib import suppress
from http.client import HTTPConnection, HTTPException
from http.server import BaseHTTPRequestHandler
from pathlib import Path

from qoscast.controller.model.errors import InputError, MachineError

Answer = Callable[[str, bytes | None], tuple[int, bytes]]
"""Takes a request's path and its body, which is None for a GET. Returns the answer's status and body."""


class UnavailableError(MachineError):
    """The other process does not answer now, but it may do so later."""


def ask(who: str, place: Path | Answer, path: str, body: bytes | None, seconds: float) -> bytes:
    """Sends a request and returns the answer's body. The other side's `InputError` is raised again here."""
    try:
        status, answer = (
            _over_socket(place, path, body, seconds) if isinstance(place, Path) else place(path, body)
        )
    except (OSError, HTTPException) as error:
        raise UnavailableError(f"{who} does not answer: {error}") from None
    if status == 409:
        raise InputError(answer.decode())
    if status == 503:
        raise UnavailableError(answer.decode())
    if status != 200:
        raise MachineError(f"{who} does not answer: status {status}")
    return answer


def _over_socket(place: Path, path: str, body: bytes | None, seconds: float) -> tuple[int, bytes]:
    connection = HTTPConnection("localhost")
    with socket.socket(socket.AF_UNIX) as connection.sock:
        connection.sock.settimeout(seconds)
        connection.sock.connect(str(place))
        connection.request("GET" if body is None else "POST", path, body)
        response = connection.getresponse()
        return response.status, response.read()


def serve(place: Path, answer: Answer) -> None:
    """Answers POST requests on a Unix socket, from a thread of its own."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self) -> None:
            status, body = answer(self.path, self.rfile.read(int(self.headers["Content-Length"])))
            with suppress(ConnectionError):  # The web process may have ended meanwhile.
                self.send_response_only(status)
                self.end_headers()
                self.wfile.write(body)

    class Server(socketserver.UnixStreamServer):
        request_queue_size = 128

    threading.Thread(target=Server(str(place), Handler).serve_forever, daemon=True).start()
