"""Parses YAML and JSON, within the limits and with hints for common mistakes.

Every scalar arrives as text and the schema decides what it means, so a switch may be called `no` or `010`.
"""

import json
from collections.abc import Iterator, Mapping, Set
from pathlib import Path, PurePath
from typing import Any

import yaml

from qoscast.controller.model.errors import InputError
from qoscast.mininet_topos.parsing.decoding import DecodedText, read_text
from qoscast.mininet_topos.parsing.documents import Document, Where
from qoscast.mininet_topos.parsing.limits import MAX_DEPTH, MAX_ITEMS, MAX_VALUES, too_deep, too_long
from qoscast.mininet_topos.parsing.syntax_errors import explain_yaml_error, json_hint


def read_document(path: Path) -> Document:
    return parse_document(read_text(path))


def parse_document(saved: DecodedText) -> Document:
    parse = _parse_json if saved.name.lower().endswith((".json", ".mn")) else parse_yaml
    if max(map(saved.text.count, ",:")) > MAX_VALUES:  # Refuse it before the slow parsing.
        raise InputError(f"{saved.name}: more than the limit of {MAX_VALUES:,} values")
    with saved.blaming_the_encoding():
        document = parse(saved.name, saved.text)
    saved.require_readable(lambda: repr(document.data))
    return document


def document_from_values(name: str, values: Mapping[str, Any]) -> Document:
    """Reads Python values as if they had been saved as JSON, so that the same rules and limits apply."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return dict(value)
        if isinstance(value, PurePath):
            return str(value)
        if isinstance(value, Set):
            return sorted(value, key=str)
        if hasattr(value, "tolist"):  # numpy's numbers and arrays
            return value.tolist()
        raise TypeError(f"a value must be text, a number, a list or a mapping, not {type(value).__name__}")

    try:
        text = json.dumps(values, default=plain)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: {error}") from None
    except RecursionError:
        raise too_deep(name) from None
    return _parse_json(name, text)


def _parse_json(name: str, text: str) -> Document:
    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise InputError(f"{name}: the key {key!r} appears twice")
            found[key] = value
        return found

    try:
        data = json.loads(text, object_pairs_hook=mapping, parse_int=str, parse_float=str, parse_constant=str)
    except json.JSONDecodeError as error:
        hint = json_hint(text, error)
        raise InputError(
            f"{name}:{error.lineno}: not valid JSON: {error.msg}, in column {error.colno}{hint}"
        ) from None
    except RecursionError:
        raise too_deep(name) from None
    level = [data]
    for _ in range(MAX_DEPTH + 1):
        containers = [
            each.values() if isinstance(each, dict) else each
            for each in level
            if isinstance(each, (dict, list))
        ]
        if max(map(len, containers), default=0) > MAX_ITEMS:
            raise too_long(name)
        level = [inner for container in containers for inner in container]
    if level:
        raise too_deep(name)
    return Document(name, data)


def parse_yaml(name: str, text: str) -> Document:
    try:
        return _YamlBuilder(name, text).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        if "nesting depth" in str(error.problem):  # The scanner's own limit, met while it looks ahead.
            raise too_deep(f"{name}:{line}") from None
        line, cause = explain_yaml_error(text, error)
        raise InputError(f"{name}:{line}: not valid YAML: {cause}") from None
    except yaml.YAMLError:
        raise InputError(f"{name}: not a text file: it has control characters") from None


class _YamlBuilder:
    """Builds values from the parser's events, to keep line numbers and to stop at the limits early."""

    def __init__(self, name: str, text: str) -> None:
        self._name = name
        self._events = yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        self._lines: dict[Where, int] = {}
        self._anchors: dict[str, tuple[Any, int, int]] = {}
        self._count = 0
        self._deepest = 0

    def document(self) -> Document:
        values = [self._value(event, ()) for event in self._events if isinstance(event, yaml.NodeEvent)]
        values = [value for value in values if value is not None]
        if len(values) != 1:
            raise InputError(f"{self._name}: must hold one YAML document, but holds {len(values)}")
        return Document(self._name, values[0], self._lines)

    def _value(self, event: Any, where: Where) -> Any:
        line, before = event.start_mark.line + 1, self._count
        self._lines.setdefault(where, line)
        value: Any
        size, depth = 1, len(where)
        if depth > MAX_DEPTH:
            raise too_deep(f"{self._name}:{line}")
        deepest_before, self._deepest = self._deepest, depth
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise InputError(f"{self._name}:{line}: *{event.anchor} has no anchor before it")
            value, size, height = self._anchors[event.anchor]
            self._deepest += height
            if self._deepest > MAX_DEPTH:
                raise too_deep(f"{self._name}:{line}")
        elif isinstance(event, yaml.ScalarEvent):
            value = None if event.implicit[0] and event.value in ("", "~", "null") else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, (*where, index)) for index, item in enumerate(self._contents())]
        else:
            value = self._mapping(where)
        self._count += size
        if self._count > MAX_VALUES:
            raise InputError(f"{self._name}:{line}: more than the limit of {MAX_VALUES:,} values")
        if event.anchor:
            self._anchors[event.anchor] = value, self._count - before, self._deepest - depth
        self._deepest = max(self._deepest, deepest_before)
        return value

    def _mapping(self, where: Where) -> dict[str, Any]:
        found: dict[str, Any] = {}
        number: tuple[str, int] | None = None
        for key in self._contents():
            line, start = key.start_mark.line + 1, key.start_mark.index
            if not isinstance(key, yaml.ScalarEvent):
                raise InputError(f"{self._name}:{line}: a key must be plain text")
            self._lines.setdefault((*where, key.value), line)
            event: Any = next(self._events)
            value = self._value(event, (*where, key.value))
            # To YAML, {delay: 2,5ms} is a delay of 2 and a key 5ms.
            if value is None and number and start == number[1] + 1 and key.value[:1].isdigit():
                found[number[0]] += f",{key.value}"
                continue
            if key.value in found:
                raise InputError(f"{self._name}:{line}: the key {key.value!r} appears twice")
            found[key.value] = value
            number = (key.value, event.end_mark.index) if isinstance(value, str) and value.isdigit() else None
        merged = found.get("<<")
        merged = merged if isinstance(merged, list) else [merged]
        if all(isinstance(each, dict) for each in merged):
            del found["<<"]
            return {key: value for each in (*reversed(merged), found) for key, value in each.items()}
        return found

    def _contents(self) -> Iterator[Any]:
        for _ in range(MAX_ITEMS + 1):
            if isinstance(event := next(self._events), yaml.CollectionEndEvent):
                return
            yield event
        raise too_long(self._name)
