"""Encodes segments as bytes, in fragments that fit the MTU.

A fragment is a header (version, segment id, index, count, length) and a part of the segment as JSON. Decoding
checks every field against the message's dataclass; nothing is unpickled or evaluated.
"""

import struct
from collections.abc import Iterable
from functools import cache
from itertools import count
from typing import Any

from pydantic import TypeAdapter

from qoscast.controller.agent.messages import Envelope, Message, Segment
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import DEFAULT_MTU
from qoscast.controller.protocols.registry import load, protocol_for

VERSION = 2
HEADER = struct.Struct("!BIHHH")
FRAGMENT = 1400
MAX_FRAGMENTS = 4096

_EnvelopeFields = tuple[str, str | None, int, int, str, dict[str, Any]]
_SEGMENT: TypeAdapter[tuple[int, int, int, _EnvelopeFields | None]] = TypeAdapter(
    tuple[int, int, int, _EnvelopeFields | None]
)


@cache
def _adapter(name: str) -> TypeAdapter[Message]:
    return TypeAdapter(Message.types[name])


def prepare(channels: Iterable[Channel]) -> None:
    """Builds the codecs of these channels' messages now, so that the first join does not wait for that."""
    load("auto")
    for channel in channels:
        protocol_for(channel)
    for name in Message.types:
        _adapter(name)


class Encoder:
    """Turns a segment into fragments, which share an id that tells them from those of other segments."""

    def __init__(self) -> None:
        self._ids = count()

    def encode(self, segment: Segment, mtu: int = DEFAULT_MTU) -> list[bytes]:
        body = None
        if envelope := segment.envelope:
            fields = _adapter(envelope.message.wire_name).dump_python(envelope.message, mode="json")
            body = (
                envelope.channel,
                envelope.to,
                envelope.hops,
                envelope.epoch,
                envelope.message.wire_name,
                fields,
            )
        data = _SEGMENT.dump_json((segment.session, segment.acknowledged, segment.number, body))
        size = min(FRAGMENT, mtu - HEADER.size)
        parts = [data[start : start + size] for start in range(0, len(data), size)]
        segment_id = next(self._ids) % 2**32
        return [
            HEADER.pack(VERSION, segment_id, i, len(parts), len(part)) + part for i, part in enumerate(parts)
        ]


class Decoder:
    """Reassembles the fragments from one port. An incomplete segment is dropped; its sender repeats it."""

    def __init__(self) -> None:
        self._segment_id: int | None = None
        self._parts: dict[int, bytes] = {}

    def decode(self, fragment: bytes) -> Segment | None:
        """Returns the segment that this fragment completes. Raises ValueError for anything malformed."""
        if len(fragment) < HEADER.size:
            raise ValueError("too short")
        version, segment_id, index, total, length = HEADER.unpack_from(fragment)
        if version != VERSION:
            raise ValueError(f"version {version}")
        if not index < total <= MAX_FRAGMENTS or length > min(FRAGMENT, len(fragment) - HEADER.size):
            raise ValueError("bad header")
        if segment_id != self._segment_id:
            self._segment_id, self._parts = segment_id, {}
        self._parts[index] = fragment[HEADER.size : HEADER.size + length]
        if len(self._parts) < total:
            return None
        parts, self._parts = self._parts, {}
        session, acknowledged, number, body = _SEGMENT.validate_json(
            b"".join(parts[i] for i in sorted(parts))
        )
        if body is None:
            return Segment(session, acknowledged, number)
        channel, to, hops, epoch, name, fields = body
        if name not in Message.types:
            raise ValueError("unknown message")
        return Segment(
            session,
            acknowledged,
            number,
            Envelope(channel, _adapter(name).validate_python(fields), to, hops, epoch),
        )
