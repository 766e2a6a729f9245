"""A scenario's `video` key: which channels carry a video, and which hosts decode it."""

from collections.abc import Sequence
from pathlib import Path

from qoscast.controller.model.errors import InputError
from qoscast.controller.model.network import Network
from qoscast.controller.model.units import MBIT, SECOND, format_delay, format_rate
from qoscast.mininet_topos.parsing.documents import Document
from qoscast.mininet_topos.scenarios.scenario import (
    ClipSettings,
    Stream,
    Video,
    choose_channel,
    receiving_host,
)
from qoscast.mininet_topos.scenarios.schema import MAX_PICTURES, VideoEntry

LEAST_BITRATE, MOST_BITRATE = MBIT // 5, 2 * MBIT
LONGEST_KEY_FRAME_INTERVAL = 10 * SECOND


def wire_rate(bitrate: int) -> int:
    """Returns what a video needs on the wire, with the headers and tables of MPEG-TS, UDP and IP."""
    return bitrate * 11 // 10 + MBIT // 10


def read_videos(
    document: Document,
    entries: Sequence[VideoEntry],
    network: Network,
    streams: Sequence[Stream],
    folder: Path,
) -> tuple[Video, ...]:
    channels = {stream.channel.name: stream.channel for stream in streams}
    videos: dict[str, Video] = {}
    for index, entry in enumerate(entries):
        with document.at("video", index, "channel"):
            channel = choose_channel(channels, entry.channel)
            if channel.name in videos:
                raise InputError(f"{channel.name} already has a video")
        with document.at("video", index, "watch"):
            hosts = tuple(dict.fromkeys(receiving_host(network, channel, name) for name in entry.watch))
            if len(hosts) + sum(len(video.watch) for video in videos.values()) > MAX_PICTURES:
                raise InputError(f"over the limit of {MAX_PICTURES} watching hosts in all")
        with document.at("video", index, "file"):
            file = None if entry.file is None else _existing_file(folder / entry.file)
        with document.at("video", index, "bitrate"):
            if not LEAST_BITRATE <= entry.bitrate <= MOST_BITRATE:
                raise InputError(f"must be from {format_rate(LEAST_BITRATE)} to {format_rate(MOST_BITRATE)}")
        with document.at("video", index, "key_frame_interval"):
            if entry.key_frame_interval > LONGEST_KEY_FRAME_INTERVAL:
                raise InputError(f"must be at most {LONGEST_KEY_FRAME_INTERVAL // SECOND} s")
        with document.at("video", index):
            _require_room(next(each for each in streams if each.channel is channel), entry.bitrate)
        clip = ClipSettings(file, entry.bitrate, entry.key_frame_interval)
        videos[channel.name] = Video(channel.name, hosts, clip)
    return tuple(videos.values())


def video_keys(video: Video) -> dict[str, object]:
    """Returns the entry that `read_videos` reads as this video."""
    clip = video.clip
    return {
        "channel": video.channel,
        "watch": [host.name for host in video.watch],
        **({"file": str(clip.file)} if clip.file else {}),
        "bitrate": format_rate(clip.bitrate),
        "key_frame_interval": format_delay(clip.key_frame_interval),
    }


def _existing_file(path: Path) -> Path:
    try:
        if path.is_file():
            return path.resolve()
    except OSError as error:
        raise InputError(f"cannot read {str(path)[:200]}: {error.strerror}") from None
    raise InputError(f"there is no file {str(path)[:200]!r}")


def _require_room(stream: Stream, bitrate: int) -> None:
    """Without room in the reservation, the channel's meter would damage the picture all the time."""
    name, rate, needed = stream.channel.name, stream.channel.rate, wire_rate(bitrate)
    test_rate = (stream.send_rate or rate) if stream.traffic else 0
    if rate and needed + test_rate > rate:
        problem = (
            f"{name} reserves {format_rate(rate)}, but the video needs {format_rate(needed)} with its headers"
        )
        if needed >= rate:
            raise InputError(f"{problem}; raise the channel's rate, or lower bitrate")
        raise InputError(
            f"{problem}, and the lab's test stream takes {format_rate(test_rate)}; "
            f"give the channel a send_rate of at most {format_rate(rate - needed)}, or traffic: false"
        )
