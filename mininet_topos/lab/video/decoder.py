"""Runs ffmpeg on a host, to decode the video packets that reach that host."""

import subprocess
import threading
import time
from base64 import b64encode
from collections.abc import Callable
from dataclasses import replace

from qoscast.mininet_topos.lab.commands import spawn
from qoscast.mininet_topos.lab.video.clip import Clip, decoder_command, read_pictures
from qoscast.mininet_topos.lab.video.pictures import Picture


class Decoder:
    """One ffmpeg process in a host's network namespace, and the count of the frames that it has decoded.

    It listens on a port, and joins no group. So it gets packets exactly while its host is a member.
    """

    def __init__(
        self, picture: Picture, clip: Clip, pid: int, port: int, ipv6: bool, show: Callable[[Picture], None]
    ) -> None:
        self.picture, self._clip, self._show = picture, clip, show
        address = f"udp://{'[::]' if ipv6 else '0.0.0.0'}:{port}?overrun_nonfatal=1"
        # It complains of every damaged frame, and those are counted here.
        self._process = spawn(decoder_command(address), pid, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        show(picture)
        self._reader = threading.Thread(target=self._follow, daemon=True)
        self._reader.start()

    def stop(self) -> str:
        """Ends the process, and returns a line that says what it decoded."""
        status = self._process.poll()
        self._process.kill()
        self._process.wait()
        self._reader.join()
        picture = self.picture
        counts = f"{picture.frames:,} video frames, {picture.damaged_frames:,} of them damaged"
        early = "" if status is None else f"; its ffmpeg ended early, with status {status}"
        return f"{picture.channel}: {picture.host} decoded {counts}{early}"

    def _follow(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as output:
            for jpeg in read_pictures(output):
                damaged = not self._clip.is_intact(jpeg)
                if damaged and not self.picture.frames:
                    continue  # The host has joined between two key frames, which is no fault of the network.
                self.picture = replace(
                    self.picture,
                    frames=self.picture.frames + 1,
                    damaged_frames=self.picture.damaged_frames + damaged,
                    damaged=damaged,
                    time=time.monotonic_ns(),
                    jpeg=b64encode(jpeg).decode(),
                )
                self._show(self.picture)
