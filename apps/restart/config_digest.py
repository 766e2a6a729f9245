"""Finds the stored channels whose configuration has been edited since their trees were built.

The state file holds a digest of each channel's settings. A new release must give the same digest for the same
settings, or an upgrade would take every tree down.
"""

import hashlib
from dataclasses import fields, is_dataclass, replace
from enum import Enum

from qoscast.apps.restart.store import StoredState
from qoscast.controller.config.standalone import ArcConfig, LinkConfig, StandaloneConfig
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import Host

_VERSION_1: dict[type, tuple[str, int]] = {
    ArcConfig: ("GivenArc", 4),
    LinkConfig: ("GivenLink", 5),
    Channel: ("Channel", 21),
    Host: ("Host", 7),
}
"""The name of each class in the text that is hashed, and how many fields it had in version 1 of the file."""


def config_digests(config: StandaloneConfig) -> dict[str, str]:
    common = hashlib.sha256(_text((config.links, config.bandwidth, config.allowance)).encode()).hexdigest()
    return {
        channel.name: hashlib.sha256(f"{common} {_text(channel)}".encode()).hexdigest()[:16]
        for channel in config.channels
    }


def _text(value: object) -> str:
    """Like `repr`, but a field that was added after version 1 is left out while it has its default."""
    if isinstance(value, tuple):
        return f"({', '.join(map(_text, value))}{',' if len(value) == 1 else ''})"
    if isinstance(value, Enum):
        return f"<{type(value).__name__}.{value.name}: {value.value!r}>"
    if not is_dataclass(value):
        return repr(value)
    name, count = _VERSION_1[type(value)]
    parts = [
        f"{field.name}={_text(getattr(value, field.name))}"
        for index, field in enumerate(fields(value))
        if index < count or getattr(value, field.name) != field.default
    ]
    return f"{name}({', '.join(parts)})"


def without_edited_channels(stored: StoredState, digests: dict[str, str]) -> StoredState:
    """Drops the stored state of each channel that was edited, since its old tree may no longer fit."""
    edited = {name for name in digests if stored.terms.get(name) != digests[name]}
    return replace(
        stored,
        channels=[channel for channel in stored.channels if channel.name not in edited],
        deleted=[name for name in stored.deleted if name in digests and name not in edited],
        numbers=stored.numbers | dict.fromkeys(edited, 0),
    )
