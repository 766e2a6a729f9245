"""The latest picture of each decoder, as files that the lab writes and the web process reads.

They do not go through the lab's socket, because that waits while a link is being cut. Every picture would
then freeze at the very moment that matters.
"""

from dataclasses import dataclass
from pathlib import Path

from pydantic import TypeAdapter

PICTURES_FOLDER = "pictures"


@dataclass(frozen=True)
class Picture:
    """What one host has decoded of one channel's video."""

    channel: str
    host: str
    frames: int = 0
    damaged_frames: int = 0
    missing_frames: int = 0
    damaged: bool = False
    """Whether the latest frame differs from the one that was sent."""
    time: int | None = None
    """When the latest frame was decoded, on the monotonic clock."""
    jpeg: str | None = None
    """The latest frame, in base64."""


_PICTURE = TypeAdapter(Picture)


def write_picture(folder: Path, number: int, picture: Picture) -> None:
    draft = folder / f"{number}.draft"
    draft.write_bytes(_PICTURE.dump_json(picture))
    draft.replace(folder / f"{number}.json")


def latest_pictures(folder: Path) -> list[Picture]:
    files = sorted(set(folder.glob("*.json")), key=lambda file: int(file.stem))
    return [_PICTURE.validate_json(file.read_bytes()) for file in files]
