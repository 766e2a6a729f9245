"""The state that the controller keeps across a restart. Trees are read back from the switches instead."""

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from qoscast.controller.discovery.topology_db import TopologySnapshot
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import SwitchPort

LOG = logging.getLogger(__name__)
VERSION = 1


@dataclass(frozen=True)
class StoredState:
    """The content of the state file. The names of its fields are the file's keys."""

    version: int
    members: dict[str, list[SwitchPort]] = field(default_factory=dict)
    """The member ports of each channel, including those that are refused or are beyond the quorum."""
    silent_sources: list[tuple[str, SwitchPort]] = field(default_factory=list)
    background: list[tuple[SwitchPort, int]] = field(default_factory=list)
    channels: list[Channel] = field(default_factory=list)
    """The channels that were made, or changed, while the controller ran."""
    deleted: list[str] = field(default_factory=list)
    """The configured channels that were deleted, or changed, while it ran."""
    numbers: dict[str, int] = field(default_factory=dict)
    """Each channel's number, which its groups and meters in the switches carry."""
    chart: TopologySnapshot | None = None
    """The topology that the stand-alone controller has discovered."""
    terms: dict[str, str] = field(default_factory=dict)
    """For each of its configured channels, a digest of the settings that the tree was built under."""

    def channels_with(self, configured: Iterable[Channel]) -> list[Channel]:
        """Merges configured and stored channels. A configured one wins if they share a name or a group.

        Automatic channels may share its group. `AutomaticChannels` removes those of its own sources.
        """
        kept = [channel for channel in configured if channel.name not in self.deleted]
        names, groups = {each.name for each in kept}, {each.group for each in kept}
        return kept + [
            each
            for each in self.channels
            if each.name not in names and (each.automatic or each.group not in groups)
        ]


class Store:
    """Reads the state file, and replaces it atomically when the state has changed."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._codec = TypeAdapter(StoredState)
        self._written: StoredState | None = None

    def load(self) -> StoredState | None:
        """Returns None on a first start. A file that cannot be used is renamed, and counts as empty."""
        try:
            state = self._codec.validate_json(self._path.read_bytes())
        except FileNotFoundError:
            return None
        except ValidationError as errors:
            first = errors.errors()[0]
            return self._set_aside(f"is damaged ({': '.join([*map(str, first['loc']), first['msg']])})")
        if state.version != VERSION:
            return self._set_aside(f"has version {state.version}, and this release reads version {VERSION}")
        return state

    def save(self, state: StoredState) -> None:
        if state != self._written:
            draft = self._path.with_name(self._path.name + ".new")
            with draft.open("wb") as file:
                file.write(self._codec.dump_json(state))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
            self._written = state

    def _set_aside(self, problem: str) -> StoredState:
        names = (self._path.with_name(f"{self._path.name}.kept-{number}") for number in count(1))
        kept = self._path.rename(next(name for name in names if not name.exists()))
        LOG.warning(
            "%s %s; it is kept as %s, and members come from the switches", self._path, problem, kept.name
        )
        return StoredState(VERSION)
