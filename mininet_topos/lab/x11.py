"""Lets programs in the lab open windows on the user's X display.

A desktop's display is a Unix socket, which the lab sees like any file. One that `ssh -X` forwards is a TCP
port on the machine's loopback. For that, each node gets the same port on its own loopback, and `x11_relay`
passes the connections on. Nothing else of the machine's network comes within reach.
"""

import os
import re
import shutil
import socket
import struct
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from qoscast.controller.model.errors import InputError, MachineError
from qoscast.mininet_topos.lab.commands import python_module, run, spawn
from qoscast.mininet_topos.lab.interfaces import Interfaces
from qoscast.mininet_topos.lab.namespaces import network_at, network_of
from qoscast.mininet_topos.lab.sudo_user import as_user, find_user

FIRST_PORT = 6000
ANSWER_SECONDS = 10
_NAME = re.compile(r"(?P<host>.*):(?P<number>\d{1,4})(?P<screen>\.\d+)?", re.ASCII)
_LOOPBACK = {"127.0.0.1": ["127.0.0.1"], "::1": ["::1"], "[::1]": ["::1"], "localhost": ["127.0.0.1", "::1"]}
_COOKIE_KIND = b"MIT-MAGIC-COOKIE-1"
_ANY_HOST = b"\xff\xff"
_ACCEPTED = 1


@dataclass(frozen=True)
class DisplayAddress:
    """Where an X display listens. With no `addresses`, it is a Unix socket."""

    number: int
    screen: str
    addresses: list[str]

    @classmethod
    def parse(cls, name: str) -> "DisplayAddress":
        if not name:
            raise InputError(
                "DISPLAY is not set, so there is no screen for a window. "
                "Log in with `ssh -X`, and start the lab with `sudo --preserve-env=DISPLAY`"
            )
        if not (parts := _NAME.fullmatch(name)):
            raise InputError(f"DISPLAY is {name!r}, but it should look like :0 or localhost:10.0")
        # With `X11UseLocalhost no`, sshd gives the machine's name, and listens on all its addresses.
        host = "localhost" if parts["host"] == socket.gethostname() else parts["host"]
        if host not in ("", "unix", *_LOOPBACK):
            raise InputError(
                f"the display {name} is not on this machine's loopback, and the lab has no route to your "
                "network. Log in with `ssh -X`, which brings the display here"
            )
        return cls(int(parts["number"]), parts["screen"] or "", _LOOPBACK.get(host, []))

    @property
    def port(self) -> int:
        return FIRST_PORT + self.number


class XDisplay:
    """The display that DISPLAY names. Create it before the lab leaves the machine's network namespace.

    It does not connect until a program or `check` does, since that can start an X server on the user's side.
    """

    def __init__(self) -> None:
        self._name = os.environ.get("DISPLAY", "")
        self._address: DisplayAddress | None = None
        self._cookie = b""
        with suppress(InputError):  # Most runs need no display. `check` gives the reason to those that do.
            self._address = DisplayAddress.parse(self._name)
        self._machine_network: int | None = None
        if self._address and self._address.addresses:
            self._machine_network = os.open("/proc/self/ns/net", os.O_RDONLY)

    def share_cookie(self, folder: Path) -> None:
        """Gives the display and its cookie to every shell that the lab starts from now on.

        A cookie is the display's password. It is filed under the machine's host name, which no lab host has,
        and in the home of the user, where root's programs do not look. So the lab files a copy for any name.
        """
        if self._address is None:
            return
        if self._address.addresses:
            os.environ["DISPLAY"] = f"localhost:{self._address.number}{self._address.screen}"
        self._cookie = self._find_cookie()
        if self._cookie:
            fields = b"", str(self._address.number).encode(), _COOKIE_KIND, self._cookie
            copy = folder / "Xauthority"
            copy.touch(mode=0o600)
            copy.write_bytes(_ANY_HOST + b"".join(struct.pack("!H", len(each)) + each for each in fields))
            if user := find_user():
                os.chown(copy, user.pw_uid, user.pw_gid)
            os.environ["XAUTHORITY"] = str(copy)

    def forward_to(self, pids: Iterable[int]) -> None:
        """Makes a TCP display reachable in the network namespaces of these processes."""
        if self._address is None or self._machine_network is None:
            return
        listeners = []
        for pid in pids:
            Interfaces(pid).set_up("lo", True)
            with network_of(pid):
                listeners.append(socket.create_server(("127.0.0.1", self._address.port)).detach())
        relay = python_module(
            "qoscast.mininet_topos.lab.x11_relay",
            ",".join(self._address.addresses),
            self._address.port,
            *listeners,
        )
        with network_at(f"/proc/self/fd/{self._machine_network}"):
            spawn(relay, pass_fds=listeners)
        for descriptor in *listeners, self._machine_network:
            os.close(descriptor)
        self._machine_network = None

    def check(self) -> None:
        """Opens the display as a program would. Raises an error that says why, if that fails."""
        address = self._address or DisplayAddress.parse(self._name)
        try:
            answer = self._greet(address)
        except OSError:
            answer = b""
        if answer and answer[0] == _ACCEPTED:
            return
        if answer:
            reason = answer[8 : 8 + answer[1]].decode(errors="replace").strip()
            problem = f"the display {self._name} refuses the lab ({reason})"
        elif address.addresses:  # ssh closes the connection without a word if the cookie is wrong.
            problem = f"the display {self._name} does not answer"
        else:
            raise InputError(f"the display {self._name} does not answer at {_unix_socket(address)}")
        if not shutil.which("xauth"):
            advice = "The lab needs Debian's `xauth` to read the display's cookie (its password)"
        elif not self._cookie:
            files = " or ".join(_cookie_files())
            advice = f"There is no cookie (the display's password) for it in {files}"
        elif answer:
            advice = "Its cookie (the display's password) may be an old one. Log in again"
        else:
            advice = "Check that your own computer runs an X server, and log in again with `ssh -X`"
        raise InputError(f"{problem}. {advice}")

    def _greet(self, address: DisplayAddress) -> bytes:
        """Sends the X protocol's connection setup, and returns the start of the answer."""
        kind = _COOKIE_KIND if self._cookie else b""
        setup = struct.pack("!cxHHHHxx", b"B", 11, 0, len(kind), len(self._cookie))
        setup += b"".join(each + bytes(-len(each) % 4) for each in (kind, self._cookie))
        with socket.socket(socket.AF_INET if address.addresses else socket.AF_UNIX) as connection:
            connection.settimeout(ANSWER_SECONDS)
            connection.connect(("127.0.0.1", address.port) if address.addresses else _unix_socket(address))
            connection.sendall(setup)
            with connection.makefile("rb") as stream:
                header = stream.read(8)
                if len(header) < 8:
                    return b""
                return header + stream.read(4 * int.from_bytes(header[6:]))

    def _find_cookie(self) -> bytes:
        user = find_user()
        for file in _cookie_files():
            # With -i, xauth writes no lock file. Root cannot read a home on NFS, so the user tries too.
            command = ["xauth", "-i", "-f", file, "nlist", self._name]
            for attempt in [command, as_user(user, command)] if user else [command]:
                with suppress(MachineError):
                    for fields in map(str.split, run(attempt).splitlines()):
                        if fields[-3:-2] == [_COOKIE_KIND.hex()]:
                            return bytes.fromhex(fields[-1])
        return b""


def _cookie_files() -> list[str]:
    user = find_user()
    homes = [*([user.pw_dir] if user else []), os.path.expanduser("~")]
    files = [os.environ.get("XAUTHORITY"), *(os.path.join(home, ".Xauthority") for home in homes)]
    return list(dict.fromkeys(filter(None, files)))


def _unix_socket(address: DisplayAddress) -> str:
    return f"/tmp/.X11-unix/X{address.number}"
