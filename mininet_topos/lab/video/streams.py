"""Sends each of a scenario's videos from its channel's sources, and runs its decoders."""

import socket
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.groups import is_ipv6
from qoscast.controller.model.network import Host
from qoscast.controller.model.units import SECOND
from qoscast.mininet_topos.lab.hosts import require_family
from qoscast.mininet_topos.lab.namespaces import network_of
from qoscast.mininet_topos.lab.video.clip import FRAME_RATE, TS_PACKET, Clip, encode
from qoscast.mininet_topos.lab.video.decoder import Decoder
from qoscast.mininet_topos.lab.video.frame_counter import FrameCounter
from qoscast.mininet_topos.lab.video.pictures import PICTURES_FOLDER, write_picture
from qoscast.mininet_topos.scenarios.scenario import Video

FIRST_PORT = 5004
"""Each video has a port of its own, so that a host can decode several."""
DATAGRAM = 7 * TS_PACKET


@dataclass
class _Sender:
    """A socket on one of a channel's sources."""

    sock: socket.socket
    destination: tuple[str, int]
    clip: Clip
    sending: bool = True


class VideoStreams:
    """Encodes the clips, and then repeats them until it is stopped. One thread sends the same frame number on
    every channel, so that the pictures can be compared."""

    def __init__(self, videos: Sequence[Video], scratch: Path, pid_of: Callable[[Host], int]) -> None:
        self._videos = {video.channel: video for video in videos}
        self._ports = {video.channel: FIRST_PORT + 2 * index for index, video in enumerate(videos)}
        self._clips = {settings: encode(settings) for settings in {video.clip for video in videos}}
        self._places = [(video.channel, host) for video in videos for host in video.watch]
        self._folder, self._pid_of = scratch / PICTURES_FOLDER, pid_of
        self._folder.mkdir()
        self._senders: dict[tuple[str, Host], _Sender] = {}
        self._decoders: dict[tuple[str, Host], Decoder] = {}
        self._lock, self._stopped = threading.Lock(), threading.Event()

    def add(self, channel: Channel) -> None:
        """Opens the senders and starts the decoders of a channel, if the scenario gives it a video."""
        if (video := self._videos.get(channel.name)) is None:
            return
        require_family(channel.group)
        clip, port, ipv6 = self._clips[video.clip], self._ports[channel.name], is_ipv6(channel.group)
        for host in video.watch:
            key, counter = (channel.name, host), FrameCounter(clip)
            if earlier := self._decoders.get(key):  # The group may now be of the other IP version.
                earlier.stop()
                counter = earlier.counter
            show = partial(write_picture, self._folder, self._places.index(key))
            self._decoders[key] = Decoder(
                (channel.name, host.name), counter, self._pid_of(host), port, ipv6, show
            )
        for host in channel.sources:
            with network_of(self._pid_of(host)):
                sock = socket.socket(socket.AF_INET6 if ipv6 else socket.AF_INET, socket.SOCK_DGRAM)
            sock.setblocking(False)
            with self._lock:
                self._senders[channel.name, host] = _Sender(sock, (channel.group, port), clip)

    def remove(self, channel: Channel) -> None:
        """Closes a channel's senders. Its decoders keep their last picture."""
        with self._lock:
            for key in [key for key in self._senders if key[0] == channel.name]:
                self._senders.pop(key).sock.close()

    def set_sending(self, channel: Channel, host: Host, sending: bool) -> None:
        with self._lock:
            if sender := self._senders.get((channel.name, host)):
                sender.sending = sending

    def sending_hosts(self, channel: Channel) -> list[Host]:
        return [host for (name, host), each in self._senders.items() if name == channel.name and each.sending]

    def start(self, zero: int) -> None:
        if self._videos:
            threading.Thread(target=self._keep_sending, args=(zero,), daemon=True).start()

    def stop_sending(self) -> None:
        self._stopped.set()

    def stop(self) -> list[str]:
        """Returns a line for each decoder, which says what it decoded."""
        self.stop_sending()
        decoders, self._decoders = self._decoders, {}
        return [decoder.stop() for decoder in decoders.values()]

    def _keep_sending(self, zero: int) -> None:
        for number in count():
            due = zero + number * SECOND // FRAME_RATE
            # After a stall, the frames that are overdue keep a distance, or the meters would drop them.
            if self._stopped.wait(max(0.75 / FRAME_RATE, (due - time.monotonic_ns()) / SECOND)):
                return
            with self._lock:
                for sender in self._senders.values():
                    frame = sender.clip.frames[number % len(sender.clip.frames)] if sender.sending else b""
                    for start in range(0, len(frame), DATAGRAM):
                        with suppress(OSError):  # With its link down, a source's packets are simply lost.
                            sender.sock.sendto(frame[start : start + DATAGRAM], sender.destination)
