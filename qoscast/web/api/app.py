"""The web application: static files, the API's operations, the event stream and metrics."""

import json
import time
import unicodedata
from collections.abc import Callable, Collection, Iterator
from importlib.resources import files
from typing import Any

from flask import Flask, Response, abort, request
from pydantic import TypeAdapter
from werkzeug.exceptions import HTTPException
from werkzeug.routing import PathConverter

from qoscast.controller.model.errors import InputError, QoscastError
from qoscast.web.api.auth import protect
from qoscast.web.api.metrics import exposition
from qoscast.web.api.openapi import PREFIX, answer_type, describe
from qoscast.web.api.operations import OPERATIONS, ConflictError, Operation
from qoscast.web.api.views import NotFoundError, Views
from qoscast.web.collector.event_stream import EventStream
from qoscast.web.collector.poller import NoLabError, Poller

MAX_LISTENERS = 64
EVENTS_AT_ONCE, LISTEN_SECONDS, HEARTBEAT_SECONDS = 500, 0.05, 2
_MEDIA_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_STATUSES = {NotFoundError: 404, ConflictError: 409, NoLabError: 409, InputError: 400}


class _AnyName(PathConverter):
    """Matches a channel's name in a URL, even one with slashes."""

    regex = ".+"
    part_isolating = False

    def to_python(self, value: str) -> str:
        """Strips spaces, so that "..%20" reaches a channel called "..", which browsers take for a step up."""
        return unicodedata.normalize("NFC", value.strip())


def create_app(poller: Poller, token: str, names: Collection[str]) -> Flask:
    app = Flask(__name__, static_folder=None)
    app.url_map.merge_slashes = False
    app.url_map.converters["name"] = _AnyName
    protect(app, token, names, public=["static_file"])
    # Read now, so that no request ever names a file.
    pages = {each.name: each.read_bytes() for each in (files("qoscast.web") / "static").iterdir()}
    listeners: set[object] = set()

    @app.get("/")
    @app.get("/static/<name>")
    def static_file(name: str = "index.html") -> Response:
        if name not in pages:
            abort(404)
        return Response(pages[name], mimetype=_MEDIA_TYPES.get(name.rpartition(".")[2]))

    for each in OPERATIONS:
        rule = PREFIX + each.path.replace("{name}", "<name:name>").replace("{id}", "<int:id>")
        app.add_url_rule(rule, each.handler.__name__, _view(poller, each), methods=[each.method])

    @app.get(f"{PREFIX}/openapi.json")
    def description() -> Response:
        return Response(json.dumps(describe()), mimetype="application/json")

    @app.get("/metrics")
    def metrics() -> Response:
        return Response(
            exposition(Views(poller).state()), content_type="text/plain; version=0.0.4; charset=utf-8"
        )

    @app.get(f"{PREFIX}/events")
    def events() -> Response:
        latest = poller.event_stream.last_id
        after = request.headers.get("Last-Event-ID") or request.args.get("after", str(latest))
        if not (after.isascii() and after.isdigit() and len(after) < 20):
            raise InputError("after: must be the id of an event, or 0")
        if len(listeners) >= MAX_LISTENERS:
            abort(503, f"over the limit of {MAX_LISTENERS} event streams")
        listeners.add(listener := object())
        request.environ["eventlet.minimum_write_chunk_size"] = 0
        response = Response(
            _follow(poller.event_stream, min(int(after), latest)), mimetype="text/event-stream"
        )
        response.call_on_close(lambda: listeners.discard(listener))
        return response

    @app.errorhandler(QoscastError)
    def refuse(error: QoscastError) -> Response:
        return _problem(str(error), next((_STATUSES[k] for k in _STATUSES if isinstance(error, k)), 503))

    @app.errorhandler(HTTPException)
    def fail(error: HTTPException) -> Response:
        unknown_route = f"there is no route {request.path[:100]}; {PREFIX}/openapi.json lists them"
        text = unknown_route if error.code == 404 else error.description or error.name
        response = _problem(text, error.code or 500)
        response.headers.extend((key, value) for key, value in error.get_headers() if key == "Allow")
        return response

    return app


def _view(poller: Poller, operation: Operation) -> Callable[..., Response]:
    codec = TypeAdapter(answer_type(operation))

    def view(**arguments: Any) -> Response:
        for name, required in operation.query.items():
            arguments[name] = request.args.get(name)
            if required and arguments[name] is None:
                raise InputError(f"{name}: is required")
        answer = operation.handler(poller, **arguments)
        body = b"" if answer is None else codec.dump_json(answer)
        return Response(body, operation.status, mimetype="application/json")

    return view


def _problem(text: str, status: int) -> Response:
    return Response(json.dumps({"error": text}), status, mimetype="application/json")


def _follow(event_stream: EventStream, last_id: int) -> Iterator[str]:
    """Yields events for one listener. It has no queue of its own, so nothing piles up if it is slow."""
    heartbeat = 0.0
    while True:
        lines, last_id = event_stream.lines_after(last_id, EVENTS_AT_ONCE)
        if lines or time.monotonic() >= heartbeat:
            heartbeat = time.monotonic() + HEARTBEAT_SECONDS
            yield "".join(lines) or ":\n\n"  # Writing is how a vanished listener is noticed.
        time.sleep(0 if len(lines) == EVENTS_AT_ONCE else LISTEN_SECONDS)
