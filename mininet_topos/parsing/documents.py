"""Checks a document against its schema, and turns any fault into one error that names the place."""

import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from qoscast.controller.model.errors import InputError, unknown_name_error
from qoscast.controller.model.units import parse_delay, parse_loss, parse_rate, parse_size, parse_time
from qoscast.mininet_topos.parsing.limits import MAX_NAME
from qoscast.mininet_topos.parsing.numbers import with_decimal_point

FORMAT_VERSION = 1

Where = tuple[str | int, ...]
ModelT = TypeVar("ModelT", bound=BaseModel)

_CAUSES = {
    "missing": "is required",
    "model_type": "must be a mapping of keys to values",
    "dict_type": "must be a mapping of keys to values",
    "list_type": "must be a list, like [a, b]",
    "bool_parsing": "must be true or false",
    "bool_type": "must be true or false",
    "int_parsing": "must be a whole number",
    "float_parsing": "must be a number",
    "string_type": "must be text",
}


def _name(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError("must be a name")
    if len(value) > MAX_NAME or re.search("[\x00-\x1f\x7f-\x9f\ud800-\udfff]", value.strip()):
        raise InputError(f"a name has at most {MAX_NAME} characters, and no control characters")
    return unicodedata.normalize("NFC", value.strip())  # macOS keeps accents apart from their letters.


def _version(value: object) -> int:
    if str(value).removesuffix(".0") != str(FORMAT_VERSION):
        raise InputError(f"this release reads version {FORMAT_VERSION}; upgrade qoscast to read {value!r}")
    return FORMAT_VERSION


def _number(value: object) -> object:
    return with_decimal_point(value) if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(_number)]
Name = Annotated[str, BeforeValidator(_name)]
Delay = Annotated[int, BeforeValidator(lambda value: parse_delay(_number(value)))]
Time = Annotated[int, BeforeValidator(lambda value: parse_time(_number(value)))]
Rate = Annotated[int, BeforeValidator(lambda value: parse_rate(_number(value)))]
Size = Annotated[int, BeforeValidator(lambda value: parse_size(_number(value)))]
Loss = Annotated[float, BeforeValidator(lambda value: parse_loss(_number(value)))]
Version = Annotated[int, BeforeValidator(_version)]


class _KeyProblem(InputError):
    """An error about one key of a mapping. It carries the key, so that the message can give its line."""

    def __init__(self, key: str, cause: object) -> None:
        super().__init__(str(cause))
        self.key = key


class Schema(BaseModel):
    """The base class for a mapping in a file. An unknown key is an error, and a key with no value counts as
    absent."""

    model_config = ConfigDict(defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        known, numbers = _keys_of(cls)
        found: dict[str, Any] = {}
        for key, value in data.items():
            proper = key if key in known else str(key).strip().lower()
            if proper not in known:
                raise _KeyProblem(key, _unknown_key(str(key), value, known))
            if proper in found:
                raise _KeyProblem(key, f"the key {proper!r} appears twice")
            found[proper] = value
        for name in numbers:
            if name in found:
                try:
                    found[name] = _number(found[name])
                except InputError as error:
                    raise _KeyProblem(name, error) from None
        return {key: value for key, value in found.items() if value is not None}


@cache
def _keys_of(schema: type[Schema]) -> tuple[list[str], list[str]]:
    """Returns all the schema's keys, and those whose values are plain numbers."""
    fields = {info.alias or name: info for name, info in schema.model_fields.items()}
    return list(fields), [key for key, info in fields.items() if info.annotation in (float, float | None)]


def _unknown_key(key: str, value: object, known: list[str]) -> InputError:
    before, colon, after = key.partition(":")
    if colon and value is None and before.lower() in known:
        return InputError(f"put a space after the colon, as in {before}: {after[:40].strip()}")
    return unknown_name_error("key", key, known)


@dataclass(frozen=True)
class Document:
    """The parsed values of a YAML or JSON file, with the line numbers that error messages need. `base` is the
    path to these values, if they are only a part of the file."""

    name: str
    data: Any
    lines: dict[Where, int] = field(default_factory=dict)
    base: Where = ()

    def part(self, key: str) -> "Document":
        key = next((each for each in self.data if each.strip().lower() == key), key)
        return Document(self.name, self.data[key], self.lines, (*self.base, key))

    def error(self, where: Where, cause: object) -> InputError:
        where = self.base + where
        enclosing = (where[:length] for length in range(len(where), 0, -1))
        line = next((f":{self.lines[each]}" for each in enclosing if each in self.lines), "")
        path = "".join(f"[{step}]" if isinstance(step, int) else f".{step[:60]}" for step in where).lstrip(
            "."
        )
        return InputError(": ".join(filter(None, [self.name + line, path, str(cause)])))

    @contextmanager
    def at(self, *where: str | int) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise self.error(where, error) from None

    def validate(self, model: type[ModelT]) -> ModelT:
        try:
            return model.model_validate(self.data)
        except ValidationError as errors:
            first = errors.errors()[0]
        where, cause = (
            tuple(step for step in first["loc"] if step != "[key]"),
            first.get("ctx", {}).get("error"),
        )
        if isinstance(cause, _KeyProblem):
            where += (cause.key,)
        fallback = first["msg"].replace("Input should", "must")
        raise self.error(where, cause or _CAUSES.get(first["type"], fallback))
