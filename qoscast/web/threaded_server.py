"""Serves the web application from threads, for the live simulator. `server.py` does it for real switches,
whose timing a browser must not disturb, but it needs a system that can hand sockets to another process."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from flask import Flask
from werkzeug.serving import ThreadedWSGIServer, WSGIRequestHandler

from qoscast.web.server import MAX_CONNECTIONS, STALLED_SECONDS

STOP_SECONDS = 0.1


class _Handler(WSGIRequestHandler):
    timeout = STALLED_SECONDS

    def log(self, *arguments: Any) -> None:
        """The terminal belongs to the run's events and the prompt."""

    def make_environ(self) -> Any:
        # The check of the Host header needs the address that was called, even if the server listens on all.
        return super().make_environ() | {"SERVER_NAME": self.connection.getsockname()[0]}


class _Server(ThreadedWSGIServer):
    """Has a thread for each connection, and closes the connections that are over the limit."""

    def __init__(self, listener: socket.socket, app: Flask) -> None:
        self._free = threading.Semaphore(MAX_CONNECTIONS)
        host, port = listener.getsockname()[:2]
        super().__init__(host, port, app, _Handler, fd=listener.fileno())

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._free.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._free.release()


@contextmanager
def serving(listener: socket.socket, app: Flask) -> Iterator[None]:
    server = _Server(listener, app)
    threading.Thread(target=server.serve_forever, args=(STOP_SECONDS,), daemon=True).start()
    try:
        yield
    finally:
        server.shutdown()
