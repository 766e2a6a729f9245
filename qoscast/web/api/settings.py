"""A channel in a request has the keys of a channel in a scenario, and is read by the same code."""

import json
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any, get_args

from pydantic import BeforeValidator

from qoscast.controller.model.errors import InputError, unknown_name_error
from qoscast.controller.model.network import Network
from qoscast.controller.model.units import format_delay, format_rate, parse_delay
from qoscast.controller.protocols.registry import PROTOCOLS
from qoscast.mininet_topos.parsing.documents import Delay, Document, Rate
from qoscast.mininet_topos.scenarios.reader import read_streams
from qoscast.mininet_topos.scenarios.scenario import Stream
from qoscast.mininet_topos.scenarios.schema import HITLESS, ChannelEntry

LAB_KEYS = ("members", "traffic", "packet_size", "send_rate")
LATE_SILENCE_LIMIT = "1.5s"
"""Only the switches of sources that the lab knew at its start keep their counters fresh."""

_FORMATS: dict[object, Callable[[int], str]] = {
    get_args(Delay)[1]: format_delay,
    get_args(Rate)[1]: format_rate,
}
"""How to write a quantity, by the validator that reads it."""


@cache
def _quantities() -> dict[str, Callable[[int], str]]:
    """Returns the keys that take units, each with the function that writes it."""

    def parts(annotation: object) -> Iterator[object]:
        yield annotation
        for each in get_args(annotation):
            yield from parts(each)

    return {
        key: _FORMATS[part]
        for key, field in ChannelEntry.model_fields.items()
        for part in (*field.metadata, *parts(field.annotation))
        if isinstance(part, BeforeValidator) and part in _FORMATS
    }


def settings_of(stream: Stream, in_lab: bool) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for key in ChannelEntry.model_fields:
        if key == "sources":
            settings[key] = [source.name for source in stream.channel.sources]
        elif key == "protect" and stream.channel.hitless:
            settings[key] = HITLESS
        elif key == "parameters":
            if stream.channel.parameters:
                settings[key] = json.loads(stream.channel.parameters)
        elif key != "members" and (in_lab or key not in LAB_KEYS):
            value = getattr(stream if key in LAB_KEYS else stream.channel, key, None)
            if value is not None and (key, value) != ("rate", 0):
                settings[key] = _quantities()[key](value) if key in _quantities() else value
    return settings


def read_settings(settings: Mapping[str, Any], network: Network, in_lab: bool) -> Stream:
    # This check comes first, because the scenario reader would take a path for a program to run.
    protocol = settings.get("protocol")
    if protocol is not None and str(protocol).strip().casefold() not in PROTOCOLS:
        raise InputError(f"protocol: {unknown_name_error('protocol', str(protocol), PROTOCOLS)}")
    for key in () if in_lab else LAB_KEYS:
        if settings.get(key) is not None:
            raise InputError(f"{key}: only a lab has senders and receivers of its own")
    document = Document("", dict(settings))
    entry = document.validate(ChannelEntry)
    if len(set(entry.sources or ())) > 1 and entry.silence_limit is None:
        entry.silence_limit = parse_delay(LATE_SILENCE_LIMIT)
    try:
        return read_streams(document, network, [entry])[0]
    except InputError as error:
        raise InputError(str(error).removeprefix("channels[0]").lstrip(".: ")) from None


def patched(
    settings: Mapping[str, Any], changes: Mapping[str, Any], network: Network, in_lab: bool
) -> dict[str, Any]:
    """Applies a PATCH. A key that has its default value is dropped, so that it follows the changed keys."""
    kept = dict(settings)
    for key, field in ChannelEntry.model_fields.items():
        if field.default is None and key in kept and kept.get("protocol") in PROTOCOLS:
            without = {other: value for other, value in kept.items() if other != key}
            try:
                if read_settings(without, network, in_lab) == read_settings(kept, network, in_lab):
                    kept = without
            except InputError:
                continue  # It cannot do without that key.
    return kept | dict(changes)


def settings_schema(partial: bool) -> dict[str, Any]:
    schema = ChannelEntry.model_json_schema(ref_template="#/components/schemas/{model}")
    properties = schema["properties"]
    for key, write in _quantities().items():
        properties[key] = {"type": ["string", "number"], "examples": [write(2_000_000)]}
    properties["protocol"] = {"type": "string", "enum": list(PROTOCOLS)}
    properties["parameters"] = {"type": "object", "description": "Only a protocol file reads them."}
    for key in LAB_KEYS:
        properties[key]["description"] = "Only in a lab."
    if partial:
        schema["properties"] = {key: {"anyOf": [own, {"type": "null"}]} for key, own in properties.items()}
        schema["required"] = []
    about = "The keys to change; null resets one." if partial else "The keys of a channel in a scenario."
    title = "ChannelChanges" if partial else "ChannelSettings"
    return schema | {"title": title, "description": about, "additionalProperties": False}
