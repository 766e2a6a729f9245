"""The base class of all protocol messages, and the two layers that carry a message across links.

`Envelope` and `Segment` are made anew at every hop. So they are named tuples, which take a third of the time
of a frozen dataclass.
"""

import re
from dataclasses import dataclass
from typing import ClassVar, NamedTuple


@dataclass(frozen=True)
class Message:
    """Every protocol message derives from this class.

    A subclass is named as in the papers: `JoinReq` becomes `join-req`. `message_text.py` has the
    sentence that a replay shows for it, and the API also gives the first paragraph of its docstring.
    """

    types: ClassVar[dict[str, type["Message"]]] = {}
    name: ClassVar[str]
    wire_name: ClassVar[str]
    """It includes the module, because several papers have a `setup` or a `join`."""
    transit_only: ClassVar[bool] = False
    """Such a message changes state only at a switch that waits to be served, so others skip `review`."""

    def __init_subclass__(cls) -> None:
        cls.name = re.sub("(?<=.)(?=[A-Z])", "-", cls.__name__).lower()
        cls.wire_name = f"{cls.__module__.rpartition('.protocols.')[2]}.{cls.name}"
        Message.types[cls.wire_name] = cls

    @property
    def label(self) -> str:
        """Returns the name under which the message is counted and shown."""
        return self.name


class Envelope(NamedTuple):
    """Addresses a message to the neighbour or, with `to`, to a switch that others relay it to unread."""

    channel: str
    message: Message
    to: str | None = None
    hops: int = 0
    epoch: int = 0
    """It keeps a deleted channel's messages from reaching a new channel of the same name."""


class Segment(NamedTuple):
    """Carries an envelope across one link, with a sequence number. Without one it only acknowledges."""

    session: int
    acknowledged: int
    number: int = 0
    envelope: Envelope | None = None
