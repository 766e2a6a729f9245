"""Which of a channel's sources have gone silent. Only by comparison: if all pause, none has failed."""

from controller.model.channel import Channel
from controller.model.network import Host


class Liveness:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._last_seen: dict[Host, int] = {}

    def saw(self, source: Host, now: int) -> None:
        if not self._last_seen or now - max(self._last_seen.values()) > self._channel.silence_limit:
            # After a common pause, every source that was sending gets time to start again.
            self._last_seen.update({each: now for each in self._channel.sources if self.is_sending(each)})
        self._last_seen[source] = now

    def is_sending(self, source: Host) -> bool:
        newest = max(self._last_seen.values(), default=0)
        return newest - self._last_seen.get(source, newest) <= self._channel.silence_limit
