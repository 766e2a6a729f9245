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
        self._places: defaultdict[int, set[int]] = defaultdict(set)
        for place, checksum in enumerate(clip.checksums):
            self._places[checksum].add(place)
        self._last_places: set[int] = set()
        """Where in the clip the last intact frame may be. A still picture has one frame in many places."""
        self._last_time = self._frames_then = 0

    def add(self, jpeg: bytes, time: int) -> bool:
        """Counts a frame, and returns whether it is intact."""
        if not (places := self._places.get(zlib.crc32(jpeg))):
            if self.frames:
                self.frames += 1
                self.damaged += 1
            return False
        self.frames += 1
        decoded = self.frames - self._frames_then
        expected = {(place + decoded) % self._length for place in self._last_places}
        if expected:
            self.missing += self._count_missing(expected, places, time - self._last_time, decoded)
        self._last_places, self._last_time, self._frames_then = expected & places or places, time, self.frames
        return True

    def _count_missing(self, expected: set[int], places: set[int], elapsed: int, decoded: int) -> int:
        by_the_clock = elapsed * FRAME_RATE / SECOND - decoded
        if expected.isdisjoint(places):
            skipped = min((place - each) % self._length for place in places for each in expected)
        elif by_the_clock > FRAME_RATE:
            skipped = 0
        else:
            return 0
        # Only the clock tells how often the clip has started again meanwhile.
        return max(0, skipped + round((by_the_clock - skipped) / self._length) * self._length)
