"""The OpenAPI description, from the same table and classes that answer requests."""

import json
import re
from collections.abc import Callable
from functools import cache
from inspect import getdoc
from typing import Any, get_type_hints

from pydantic import TypeAdapter

from qoscast.web import models
from qoscast.web.api.operations import OPERATIONS, Operation
from qoscast.web.api.settings import settings_schema

PREFIX = f"/api/v{models.API_VERSION}"
_SCHEMAS = "#/components/schemas/"
_RELEASED_NAMES = {"MemberState": "Standing", "ProtectionLevel": "Cover"}
"""Generated clients use the names of schemas, so these stay when a class is renamed."""


def answer_type(operation: Operation) -> Any:
    return get_type_hints(operation.handler)["return"]


@cache
def describe() -> dict[str, Any]:
    schemas: dict[str, Any] = {}

    def schema_of(kind: Any) -> dict[str, Any]:
        # As a list's item, so that a class is referred to by name.
        whole = TypeAdapter(list[kind]).json_schema(ref_template=_SCHEMAS + "{model}")
        whole = _with_released_names(whole)
        schemas.update(whole.get("$defs", {}))
        return dict(whole["items"])

    def responses(status: int, media_type: str | None, schema: dict[str, Any]) -> dict[str, Any]:
        content = {"content": {media_type: {"schema": schema}}} if media_type else {}
        problem = {"application/json": {"schema": schema_of(models.Problem)}}
        return {
            str(status): {"description": "Done", **content},
            "default": {"description": "Refused, or not possible now", "content": problem},
        }

    paths: dict[str, dict[str, Any]] = {}
    for each in OPERATIONS:
        answer = ("application/json", schema_of(answer_type(each))) if each.status != 204 else (None, {})
        entry = paths.setdefault(PREFIX + each.path, {})[each.method.lower()] = {
            "operationId": each.handler.__name__,
            **_prose(each.handler),
            "parameters": [
                *(_parameter(name, "path", True) for name in re.findall("{(.*?)}", each.path)),
                *(_parameter(name, "query", required) for name, required in each.query.items()),
            ],
            "responses": responses(each.status, *answer),
        }
        if each.body:
            content = {"application/json": {"schema": {"$ref": _SCHEMAS + each.body}}}
            entry["requestBody"] = {"required": True, "content": content}
    for path, name, media_type, summary in (
        (
            f"{PREFIX}/events",
            "follow_events",
            "text/event-stream",
            "Server-sent events; each holds an Event.",
        ),
        (f"{PREFIX}/openapi.json", "get_description", "application/json", "This description."),
        ("/metrics", "get_metrics", "text/plain", "Metrics for Prometheus."),
    ):
        schema = {"type": "object" if media_type == "application/json" else "string"}
        paths[path] = {
            "get": {"operationId": name, "summary": summary, "responses": responses(200, media_type, schema)}
        }
    paths[f"{PREFIX}/events"]["get"]["parameters"] = [
        _parameter("after", "query", False),
        _parameter("Last-Event-ID", "header", False),
    ]
    for kind in models.Event, models.Membership, models.Part, models.Failure, models.Speed:
        schema_of(kind)
    for settings in map(settings_schema, (False, True)):
        schemas.update(settings.pop("$defs", {}))
        schemas[settings["title"]] = settings
    for name, schema in schemas.items():
        if name not in {each.body for each in OPERATIONS}:
            schema.pop("additionalProperties", None)  # Answers may gain keys.
    return {
        "openapi": "3.1.0",
        "info": {"title": "qoscast", "version": str(models.API_VERSION)},
        "security": [{"token": []}],
        "paths": paths,
        "components": {
            "schemas": schemas,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _with_released_names(schema: dict[str, Any]) -> dict[str, Any]:
    pattern = rf"\b({'|'.join(_RELEASED_NAMES)})\b"
    return dict(json.loads(re.sub(pattern, lambda found: _RELEASED_NAMES[found[0]], json.dumps(schema))))


def _parameter(name: str, place: str, required: bool) -> dict[str, Any]:
    kind = "integer" if name in ("id", "after", "Last-Event-ID") else "string"
    return {"name": name, "in": place, "required": required, "schema": {"type": kind}}


def _prose(handler: Callable[..., Any]) -> dict[str, str]:
    """The first paragraph of a handler's docstring is its summary, and the rest its description."""
    summary, _, description = (getdoc(handler) or "").partition("\n\n")
    return {"summary": summary} | ({"description": description} if description else {})
