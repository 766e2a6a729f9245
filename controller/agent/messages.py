"""What agents say to each other. Each protocol adds its own messages; these are the envelopes.

What is made anew at every hop is a named tuple, which takes a third of the time of a frozen dataclass.
"""

import re
from dataclasses import dataclass
from typing import ClassVar, NamedTuple


@dataclass(frozen=True)
class Message:
    types: ClassVar[dict[str, type["Message"]]] = {}
    name: ClassVar[str]
    wire_name: ClassVar[str]
    """Several papers have a `setup` or a `join`."""
    transit_only: ClassVar[bool] = False
    """It changes nothing except at a switch that waits to be served, so no review need follow it."""

    def __init_subclass__(cls) -> None:
        cls.name = re.sub("(?<=.)(?=[A-Z])", "-", cls.__name__).lower()
        cls.wire_name = f"{cls.__module__.rpartition('.protocols.')[2]}.{cls.name}"
        Message.types[cls.wire_name] = cls

    @property
    def label(self) -> str:
        """What it is counted as."""
        return self.name


class Envelope(NamedTuple):
    """A message for the neighbour or, with `to`, for a switch that others relay it to unread."""

    channel: str
    message: Message
    to: str | None = None
    hops: int = 0
    epoch: int = 0
    """A deleted channel's letters must not reach a new channel of that name."""


class Segment(NamedTuple):
    """What crosses one link. Without a letter it only acknowledges."""

    session: int
    acknowledged: int
    number: int = 0
    envelope: Envelope | None = None
