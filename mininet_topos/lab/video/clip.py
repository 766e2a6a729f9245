"""Encodes a clip with ffmpeg, and cuts it into frames that a source can send."""

import subprocess
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from io import BytesIO
from typing import IO

from qoscast.controller.model.errors import InputError, MachineError
from qoscast.controller.model.units import SECOND
from qoscast.mininet_topos.lab.commands import PATIENCE_SECONDS
from qoscast.mininet_topos.scenarios.scenario import ClipSettings

FRAME_RATE, WIDTH, HEIGHT = 25, 320, 180
TEST_PICTURE_SECONDS, LONGEST_FILE_SECONDS = 12, 60
BUFFER_BITS = 200_000
"""The encoder may run ahead of its bitrate by this much, and by twice as much where the clip starts again.
That is within a channel's default burst."""
TS_PACKET, VIDEO_PID = 188, 0x100

_FFMPEG = ["ffmpeg", "-nostdin", "-v", "error", "-threads", "1", "-filter_threads", "1"]
# The pattern moves sideways, and its frame counter is enlarged and stays in the middle.
_TEST_PICTURE = (
    f"testsrc2=size={WIDTH}x{HEIGHT}:rate={FRAME_RATE},split[pattern][corner];"
    "[corner]crop=30:16:73:18,scale=90:48:flags=neighbor[counter];"
    f"[pattern]crop={WIDTH}:{HEIGHT - 40}:0:40,scale={WIDTH}:{HEIGHT},scroll=horizontal=0.01[moving];"
    "[moving][counter]overlay=(W-w)/2:(H-h)/2"
)
_FIT = (
    f"fps={FRAME_RATE},scale=iw*sar:ih,"
    f"scale={WIDTH}:{HEIGHT}:force_original_aspect_ratio=decrease:force_divisible_by=2,"
    f"pad={WIDTH}:{HEIGHT}:-1:-1,setsar=1"
)


@dataclass(frozen=True)
class Clip:
    """An encoded video, as MPEG-2 in an MPEG transport stream (MPEG-TS)."""

    frames: tuple[bytes, ...]
    """The transport stream's packets, frame by frame."""
    checksums: tuple[int, ...]
    """Those of the pictures that a decoder gives when no packet is lost."""


def encode(settings: ClipSettings) -> Clip:
    if settings.file is None:
        source = ["-f", "lavfi", "-i", _TEST_PICTURE, "-t", str(TEST_PICTURE_SECONDS)]
    else:
        # A playlist may name other inputs, and none of them may be on a network.
        source = ["-protocol_whitelist", "file", "-i", f"file:{settings.file}", "-map", "0:v:0"]
        source += ["-t", str(LONGEST_FILE_SECONDS), "-vf", _FIT]
    key_frames = max(1, settings.key_frame_interval * FRAME_RATE // SECOND)
    codec = f"-c:v mpeg2video -threads 1 -pix_fmt yuv420p -bf 0 -g {key_frames} -sc_threshold 1000000000"
    rate = f"-b:v {settings.bitrate} -maxrate {settings.bitrate} -bufsize {BUFFER_BITS}"
    container = f"-f mpegts -mpegts_start_pid {VIDEO_PID} -"
    try:
        stream = _output_of([*_FFMPEG, *source, *f"{codec} {rate} {container}".split()])
        if not (frames := tuple(_split_frames(stream))):
            raise MachineError("it has no frames")
    except MachineError as error:
        if settings.file is None:
            raise MachineError(f"ffmpeg cannot make the test picture: {error}") from None
        raise InputError(f"ffmpeg cannot read a video from {settings.file}: {error}") from None
    pictures = read_pictures(BytesIO(_output_of(decoder_command("pipe:0"), stream)))
    return Clip(frames, tuple(map(zlib.crc32, pictures)))


def decoder_command(address: str) -> list[str]:
    """Returns the command that decodes a transport stream, and writes each frame at once as JPEG."""
    source = "-f mpegts -scan_all_pmts 0 -fpsprobesize 0 -analyzeduration 20M -flags low_delay"
    # The frames are numbered anew, since the clip's own times start again each time that it repeats.
    output = f"-vf setpts=N/{FRAME_RATE}/TB -vsync passthrough -threads 1 -q:v 5 -huffman default -f mpjpeg -"
    return [*_FFMPEG, *source.split(), "-i", address, "-max_error_rate", "1", *output.split()]


def read_pictures(output: IO[bytes]) -> Iterator[bytes]:
    """Yields the pictures in a decoder's output, where each follows a header that gives its length."""
    while line := output.readline():
        if line.lower().startswith(b"content-length:"):
            output.readline()
            length = int(line.partition(b":")[2])
            if len(picture := output.read(length)) == length:
                yield picture


def _split_frames(stream: bytes) -> Iterator[bytes]:
    """A frame ends with its last video packet. The tables that follow go with the next frame."""
    start = end = 0
    for offset in range(0, len(stream), TS_PACKET):
        header = int.from_bytes(stream[offset + 1 : offset + 3])
        if header & 0x1FFF == VIDEO_PID:
            starts_a_frame = header & 0x4000
            if starts_a_frame and end:
                yield stream[start:end]
                start = end
            end = offset + TS_PACKET
    if end:
        yield stream[start:end]


def _output_of(command: list[str], given: bytes = b"") -> bytes:
    try:
        result = subprocess.run(command, input=given, capture_output=True, timeout=PATIENCE_SECONDS)
    except subprocess.TimeoutExpired:
        raise MachineError(f"ffmpeg took more than {PATIENCE_SECONDS} s") from None
    if result.returncode:
        lines = result.stderr.decode(errors="replace").strip().splitlines()
        raise MachineError("; ".join(lines[-2:])[:400] or f"ffmpeg ended with status {result.returncode}")
    return result.stdout
