"""The `parameters` that a scenario gives to a protocol file.

A channel holds them as JSON text with sorted keys, so that it stays immutable and has a stable digest.
"""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from typing import Any

from qoscast.controller.model.errors import InputError, unknown_name_error

MOST_BYTES = 10_000
_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)?(\.[0-9]+)?([eE][-+]?[0-9]+)?")


def parameters_text(given: object) -> str:
    if not isinstance(given, dict):
        raise InputError("must be a mapping of names to values, like {wait_ms: 20}")
    if len(text := json.dumps(given, sort_keys=True)) > MOST_BYTES:
        raise InputError(f"over the limit of {MOST_BYTES:,} bytes")
    return text if given else ""


def parameter_values(text: str, defaults: Mapping[str, Any] | None) -> dict[str, Any]:
    """Gives the values that the file sees. If it has defaults, they decide the names and the types."""
    values = deepcopy(dict(defaults or {}))
    for name, written in json.loads(text or "{}").items():
        if defaults is not None and name not in defaults:
            raise unknown_name_error("parameter", name, map(str, defaults))
        default = values.get(name)
        value = values[name] = written if isinstance(default, str) else _typed(written)
        if default is not None and _kind(value) != _kind(default):
            raise InputError(f"{name} must be {_kind(default)}, but is {str(written)[:40]!r}")
    return values


def _typed(value: Any) -> Any:
    """A scenario's reader leaves every scalar as text."""
    if isinstance(value, dict):
        return {key: _typed(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_typed, value))
    if isinstance(value, str) and _NUMBER.fullmatch(value):
        with suppress(ValueError):
            return int(value) if value.lstrip("-").isdigit() else float(value)
    return {"true": True, "false": False}.get(str(value).lower(), value)


def _kind(value: object) -> str:
    kinds = (bool, "true or false"), (int | float, "a number"), (str, "text"), (dict, "a mapping")
    return next((name for kind, name in kinds if isinstance(value, kind)), "a list")
