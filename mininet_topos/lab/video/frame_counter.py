"""Compares the frames that a host decodes with the frames that were sent."""

import zlib
from collections import defaultdict

from qoscast.controller.model.units import SECOND
from qoscast.mininet_topos.lab.video.clip import FRAME_RATE, Clip


class FrameCounter:
    """Counts decoded, damaged and missing frames.

    An intact frame is known by its checksum, which also gives its place in the clip. So missing frames are
    counted when the next intact one comes. Counting begins at the first intact frame.
    """

    def __init__(self, clip: Clip) -> None:
        self.frames = self.damaged = self.missing = 0
        self._length = len(clip.checksums)
        self._places: defaultdict[int, list[int]] = defaultdict(list)
        for place, checksum in enumerate(clip.checksums):
            self._places[checksum].append(place)
        self._last_place = self._last_time = self._frames_then = 0

    def add(self, jpeg: bytes, time: int) -> bool:
        """Counts a frame, and returns whether it is intact."""
        if not (places := self._places.get(zlib.crc32(jpeg))):
            if self.frames:
                self.frames += 1
                self.damaged += 1
            return False
        self.frames += 1
        decoded = self.frames - self._frames_then
        expected = self._last_place + decoded
        # A still picture has the same frame in several places.
        skipped = min((place - expected) % self._length for place in places)
        if self._frames_then:
            by_the_clock = (time - self._last_time) * FRAME_RATE / SECOND - decoded
            if skipped or by_the_clock > FRAME_RATE:
                # Only the clock tells how often the clip has started again meanwhile.
                repeats = round((by_the_clock - skipped) / self._length)
                self.missing += max(0, skipped + repeats * self._length)
        self._last_place, self._last_time, self._frames_then = expected + skipped, time, self.frames
        return True
