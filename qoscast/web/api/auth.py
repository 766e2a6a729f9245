"""Checks each request's token, host and origin.

This process may run as root, and any web page can make a browser send it a request.
"""

import hmac
from collections.abc import Collection
from contextlib import suppress
from ipaddress import ip_address
from urllib.parse import urlsplit

from flask import Flask, Response, abort, request

MAX_BODY = 64 * 1024
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def protect(app: Flask, token: str, names: Collection[str], public: Collection[str]) -> None:
    """`names` are this server's own, besides its address. Only the `public` endpoints need no token."""

    @app.before_request
    def admit() -> None:
        host = request.headers.get("Host", "")
        if not _is_own(host, names):
            abort(403, "the Host header names another server")
        if request.headers.get("Origin", f"http://{host}").lower() != f"http://{host}".lower():
            abort(403, "requests from another origin are refused")
        if (request.content_length or 0) > MAX_BODY:
            abort(413, f"the body is over the limit of {MAX_BODY // 1024} KiB")
        if "Transfer-Encoding" in request.headers:
            abort(411, "a body needs a Content-Length")
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        known = scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode(), token.encode())
        if not known and request.endpoint not in public:
            abort(
                401,
                "this needs the run's token, from the address that was printed: Authorization: Bearer TOKEN",
            )

    @app.after_request
    def harden(response: Response) -> Response:
        response.headers.update(HEADERS)
        if response.status_code == 401:
            response.headers["WWW-Authenticate"] = "Bearer"
        if response.status_code in (401, 403, 411, 413):
            response.headers["Connection"] = "close"  # Or the server would read the body to its end.
        return response


def _is_own(host: str, names: Collection[str]) -> bool:
    """Whether the Host header names this server. Any port is accepted, so that SSH tunnels work.

    Other names are refused, since whoever controls a name can point it at loopback (DNS rebinding).
    """
    with suppress(ValueError):
        parts = urlsplit(f"//{host}")
        if parts.netloc != host or parts.username is not None or not parts.hostname:
            return False
        if parts.hostname == "localhost" or parts.hostname in names:
            return True
        address = ip_address(parts.hostname)
        return address.is_loopback or address == ip_address(request.environ["SERVER_NAME"])
    return False
