"""What the controller remembers across a restart. Trees are not here: the switches hold those."""

import logging
import os
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from controller.model.network import Endpoint

LOG = logging.getLogger(__name__)
VERSION = 1


@dataclass(frozen=True)
class State:
    version: int
    members: dict[str, list[Endpoint]] = field(default_factory=dict)
    """Those who are refused or stand by included."""
    silent_sources: list[tuple[str, Endpoint]] = field(default_factory=list)
    background: list[tuple[Endpoint, int]] = field(default_factory=list)


class Store:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._codec = TypeAdapter(State)
        self._written: State | None = None

    def load(self) -> State | None:
        """None on a first start. A file that cannot be used is set aside, and counts as empty."""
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

    def save(self, state: State) -> None:
        if state != self._written:
            draft = self._path.with_name(self._path.name + ".new")
            with draft.open("wb") as file:
                file.write(self._codec.dump_json(state))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
            self._written = state

    def _set_aside(self, problem: str) -> State:
        names = (self._path.with_name(f"{self._path.name}.kept-{number}") for number in count(1))
        kept = self._path.rename(next(name for name in names if not name.exists()))
        LOG.warning(
            "%s %s; it is kept as %s, and members come from the switches", self._path, problem, kept.name
        )
        return State(VERSION)
