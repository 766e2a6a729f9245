"""Opens the dashboard's sockets and starts its process.

These are two steps because a lab enters its private network in between. The sockets stay on the machine's.
"""

import errno
import json
import os
import re
import secrets
import select
import shutil
import socket
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from ipaddress import ip_address
from pathlib import Path

from qoscast.controller.model.errors import InputError, MachineError
from qoscast.mininet_topos.lab.commands import PATIENCE_SECONDS, python_module, spawn
from qoscast.mininet_topos.runner.private_http import Answer
from qoscast.web.locator import answer, open_locator

LOOPBACK, USUAL_PORT = "127.0.0.1", 8653


class Dashboard:
    """The parent's handle on the web process. It owns the listening sockets and the token."""

    def __init__(self, listen: str | None = None) -> None:
        host, port = _parse(listen) if listen is not None else (LOOPBACK, None)
        self._listener = _listen(host, port)
        bound, port = self._listener.getsockname()[:2]
        self._locator = open_locator(port)
        self._token = secrets.token_urlsafe(18)
        self._process: subprocess.Popen[bytes] | None = None
        self._folder: str | None = None
        self.is_public = not ip_address(bound).is_loopback
        self._names = [host.lower(), *([socket.gethostname().lower()] if self.is_public else [])]
        shown = {"0.0.0.0": LOOPBACK, "::": "::1"}.get(bound, bound)
        # A fragment never leaves the browser, so the token is in no log and no Referer.
        self.address = f"http://{f'[{shown}]' if ':' in shown else shown}:{port}/#token={self._token}"

    @classmethod
    def if_asked(cls, asked: bool, listen: str | None) -> "Dashboard | None":
        return cls(listen) if asked or listen is not None else None

    @property
    def greeting(self) -> str:
        warning = "\nIt listens beyond loopback, unencrypted: whoever reads the token can change the network."
        return f"Dashboard: {self.address}{warning if self.is_public else ''}"

    def start_without_lab(self) -> str:
        """Starts the process, and returns the private socket that the controller must serve."""
        self._folder = tempfile.mkdtemp(prefix="qoscast-")
        self.start(place := Path(self._folder, "api.sock"))
        return str(place)

    def start(self, controller: Path, lab: Path | None = None) -> None:
        """The process waits for these private sockets to answer, and ends when this one does."""
        sockets = [each.fileno() for each in (self._listener, self._locator) if each]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = spawn(python_module("qoscast.web.server"), None, pass_fds=sockets, bufsize=0, **pipes)
        settings = {
            "sockets": sockets,
            "controller": str(controller),
            "lab": lab and str(lab),
            "token": self._token,  # Not on the command line, where every user could read it.
            "folder": self._folder,
            "names": self._names,
            "address": self.address,
        }
        assert self._process.stdin is not None
        self._process.stdin.write(json.dumps(settings).encode() + b"\n")

    @contextmanager
    def serving_here(self, controller: Answer, lab: Answer, now: Callable[[], int]) -> Iterator[None]:
        """Serves from threads of this process, which needs nothing that only some systems have."""
        from qoscast.web.api.app import create_app
        from qoscast.web.collector.poller import Poller
        from qoscast.web.threaded_server import serving

        poller = Poller(controller, lab, now)
        poller.start()
        if self._locator:
            threading.Thread(target=answer, args=(self._locator, self.address), daemon=True).start()
        try:
            with serving(self._listener, create_app(poller, self._token, self._names)):
                yield
        finally:
            poller.stop()

    def wait_until_serving(self) -> None:
        assert self._process is not None and self._process.stdout is not None
        output = self._process.stdout
        if not select.select([output], [], [], PATIENCE_SECONDS)[0] or not os.read(output.fileno(), 1):
            raise MachineError("the dashboard did not start")

    def close(self) -> None:
        if self._locator:
            with suppress(OSError):
                self._locator.shutdown(socket.SHUT_RDWR)  # This wakes a thread that waits for callers.
        for each in self._listener, self._locator:
            if each:
                each.close()
        if self._process is not None:
            self._process.kill()
            self._process.communicate()
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)


def _parse(listen: str) -> tuple[str, int]:
    match = re.fullmatch(r"(?:\[([^]]+)\]:|([^:]*):)?([0-9]{1,5})", listen.strip())
    if match is None or int(match[3]) > 65535:
        raise InputError(
            f"--dashboard-listen: cannot read {listen[:60]!r}; write it like 9000 or 0.0.0.0:9000"
        )
    return match[1] or match[2] or LOOPBACK, int(match[3])


def _listen(host: str, port: int | None) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, USUAL_PORT if port is None else port), family=family, backlog=256)
    except (OSError, TypeError, ValueError) as error:
        if port is None and getattr(error, "errno", None) == errno.EADDRINUSE:
            return _listen(host, 0)
        cause = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise InputError(f"--dashboard-listen: cannot listen on {host[:60]}:{port}: {cause}") from None
