"""A channel in a request has the keys of a channel in a scenario, and is read by the same code."""

from collections.abc import Mapping
from typing import Any

from qoscast.controller.model.errors import InputError, unknown_name_error
from qoscast.controller.model.network import Network
from qoscast.controller.model.units import parse_delay
from qoscast.controller.protocols.registry import PROTOCOLS
from qoscast.mininet_topos.parsing.documents import Document
from qoscast.mininet_topos.scenarios.reader import read_streams
from qoscast.mininet_topos.scenarios.scenario import Stream
from qoscast.mininet_topos.scenarios.schema import ChannelEntry
from qoscast.mininet_topos.scenarios.writer import LAB_KEYS, quantities

LATE_SILENCE_LIMIT = "1.5s"
"""Only the switches of sources that the lab knew at its start keep their counters fresh."""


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
    for key, write in quantities().items():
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
