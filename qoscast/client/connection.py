"""Calls the API of a running lab or controller, and finds it first if need be."""

import json
import re
from http.client import HTTPConnection, HTTPException
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

from qoscast.controller.model.errors import InputError, MachineError
from qoscast.web import locator

PATIENCE_SECONDS = 60
_EXAMPLE = "give a port, or the address that was printed, like http://127.0.0.1:8653/#token=..."


class Client:
    """Sends requests to one dashboard's API, and raises its refusals as errors."""

    def __init__(self, url: str | None) -> None:
        """`url` is a whole address, one on this machine without its token, a port, or None."""
        self.address = _locate(url)
        parts = urlsplit(self.address)
        self._place, self._token = (parts.hostname or "", parts.port), parts.fragment.removeprefix("token=")

    def get(self, path: str, **query: str) -> Any:
        return self.call("GET", f"{path}?{urlencode(query, errors='replace')}" if query else path)

    def call(self, method: str, path: str, body: object = None) -> Any:
        connection = HTTPConnection(*self._place, timeout=PATIENCE_SECONDS)
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": "application/json"}
        where = self.address.partition("#")[0]
        try:
            connection.request(method, f"/api/v1{path}", None if body is None else json.dumps(body), headers)
            response = connection.getresponse()
            answer = json.loads(response.read() or "null")
        except (OSError, HTTPException) as error:
            raise MachineError(f"nothing answers at {where}: {error}") from None
        except ValueError:
            raise MachineError(f"what answers at {where} is not qoscast") from None
        finally:
            connection.close()
        if response.status == 401:
            raise InputError(f"{where} refuses the token; each run prints a new one")
        if response.status >= 300:
            cause = answer.get("error") if isinstance(answer, dict) else None
            raise (InputError if response.status < 500 else MachineError)(
                cause or f"status {response.status}"
            )
        return answer


def channel_path(name: str) -> str:
    return f"/channels/{quote(name, safe='', errors='replace')}"


def _locate(url: str | None) -> str:
    if not url:
        ports = locator.ports()
        if not ports:
            raise MachineError(
                "no lab or controller is running with --dashboard, and no simulator; start one, or give --url"
            )
        if len(ports) > 1:
            raise InputError(
                f"several are running; choose with {' or '.join(f'--url {port}' for port in ports)}"
            )
        return locator.address_at(ports[0], PATIENCE_SECONDS)
    url = url.strip()
    if re.fullmatch("[0-9]{1,5}", url):
        return locator.address_at(int(url), PATIENCE_SECONDS)
    try:
        parts = urlsplit(url if "//" in url else f"http://{url}")
        port = parts.port
    except ValueError:
        port = None
    if (
        port is None
        or parts.scheme != "http"
        or not re.fullmatch(r"[\w.:-]+", parts.hostname or "", re.ASCII)
    ):
        raise InputError(f"--url: cannot read {url[:100]!r}; {_EXAMPLE}")
    if re.fullmatch(r"token=[\w-]+", parts.fragment, re.ASCII):
        return parts.geturl()
    if parts.fragment or parts.hostname not in ("localhost", "127.0.0.1", "::1"):
        raise InputError(f"--url: it has no token; {_EXAMPLE}")
    return locator.address_at(port, PATIENCE_SECONDS)
