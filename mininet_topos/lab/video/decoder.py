"""Runs ffmpeg on a host, to decode the video packets that reach that host."""

import subprocess
import threading
import time
from base64 import b64encode
from collections.abc import Callable

from qoscast.mininet_topos.lab.commands import spawn
from qoscast.mininet_topos.lab.video.clip import decoder_command, read_pictures
from qoscast.mininet_topos.lab.video.frame_counter import FrameCounter
from qoscast.mininet_topos.lab.video.pictures import Picture


class Decoder:
    """One ffmpeg process in a host's network namespace, and the count of the frames that it has decoded.

    It listens on a port, and joins no group. So it gets packets exactly while its host is a member.
    """

    def __init__(
        self,
        names: tuple[str, str],
        counter: FrameCounter,
        pid: int,
        port: int,
        ipv6: bool,
        show: Callable[[Picture], None],
    ) -> None:
        """`names` are those of the channel and the host."""
        self.counter, self._names, self._show = counter, names, show
        address = f"udp://{'[::]' if ipv6 else '0.0.0.0'}:{port}?overrun_nonfatal=1"
        # It complains of every damaged frame, and those are counted here.
        self._process = spawn(
            decoder_command(address), pid, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
        if not counter.frames:
            show(Picture(*names))
        self._reader = threading.Thread(target=self._follow, daemon=True)
        self._reader.start()

    def stop(self) -> str:
        """Ends the process, and returns a line that says what it decoded."""
        status = self._process.poll()
        self._process.kill()
        self._process.wait()
        self._reader.join()
        (channel, host), counter = self._names, self.counter
        counts = f"{counter.frames:,} video frames; {counter.damaged:,} damaged, {counter.missing:,} missing"
        early = "" if status is None else f"; its ffmpeg ended early, with status {status}"
        return f"{channel}: {host} decoded {counts}{early}"

    def _follow(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as output:
            for jpeg in read_pictures(output):
                now, counter = time.monotonic_ns(), self.counter
                intact = counter.add(jpeg, now)
                if not counter.frames:
                    continue  # The host has joined between two key frames, which is no fault of the network.
                counts = counter.frames, counter.damaged, counter.missing
                self._show(Picture(*self._names, *counts, not intact, now, b64encode(jpeg).decode()))
