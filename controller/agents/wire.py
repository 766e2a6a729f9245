"""Frames as bytes, in pieces that fit the MTU.

A piece is a header (version, frame id, index, count, length) and a part of the frame as JSON. Decoding checks
every field against the message's dataclass; nothing is unpickled or evaluated.
"""

import struct
from collections.abc import Iterable
from functools import cache
from itertools import count
from typing import Any

from pydantic import TypeAdapter

from controller.model.channel import Channel
from controller.protocols.registry import load, protocol_for
from controller.station.messages import Frame, Letter, Message

VERSION = 2
HEADER = struct.Struct("!BIHHH")
PIECE = 1400
MAX_PIECES = 4096

_Letter = tuple[str, str | None, int, int, str, dict[str, Any]]
_ENVELOPE: TypeAdapter[tuple[int, int, int, _Letter | None]] = TypeAdapter(
    tuple[int, int, int, _Letter | None]
)


@cache
def _adapter(name: str) -> TypeAdapter[Message]:
    return TypeAdapter(Message.types[name])


def prepare(channels: Iterable[Channel]) -> None:
    """Build their codecs now, rather than during the first join."""
    load("auto")
    for channel in channels:
        protocol_for(channel)
    for name in Message.types:
        _adapter(name)


class Encoder:
    def __init__(self) -> None:
        self._ids = count()

    def encode(self, frame: Frame) -> list[bytes]:
        body = None
        if letter := frame.letter:
            fields = _adapter(letter.message.wire_name).dump_python(letter.message, mode="json")
            body = letter.channel, letter.to, letter.hops, letter.edition, letter.message.wire_name, fields
        data = _ENVELOPE.dump_json((frame.session, frame.acknowledged, frame.number, body))
        parts = [data[start : start + PIECE] for start in range(0, len(data), PIECE)]
        frame_id = next(self._ids) % 2**32
        return [
            HEADER.pack(VERSION, frame_id, i, len(parts), len(part)) + part for i, part in enumerate(parts)
        ]


class Decoder:
    """For one port. A frame that misses a piece is dropped, and its sender repeats it."""

    def __init__(self) -> None:
        self._frame_id: int | None = None
        self._parts: dict[int, bytes] = {}

    def decode(self, piece: bytes) -> Frame | None:
        """The frame that this piece completes. Raises ValueError for anything malformed."""
        if len(piece) < HEADER.size:
            raise ValueError("too short")
        version, frame_id, index, total, length = HEADER.unpack_from(piece)
        if version != VERSION:
            raise ValueError(f"version {version}")
        if not index < total <= MAX_PIECES or length > min(PIECE, len(piece) - HEADER.size):
            raise ValueError("bad header")
        if frame_id != self._frame_id:
            self._frame_id, self._parts = frame_id, {}
        self._parts[index] = piece[HEADER.size : HEADER.size + length]
        if len(self._parts) < total:
            return None
        parts, self._parts = self._parts, {}
        session, acknowledged, number, body = _ENVELOPE.validate_json(
            b"".join(parts[i] for i in sorted(parts))
        )
        if body is None:
            return Frame(session, acknowledged, number)
        channel, to, hops, edition, name, fields = body
        if name not in Message.types:
            raise ValueError("unknown message")
        return Frame(
            session,
            acknowledged,
            number,
            Letter(channel, _adapter(name).validate_python(fields), to, hops, edition),
        )
