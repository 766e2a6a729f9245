"""Decides which of a channel's sources have gone silent."""

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import Host


def has_grown(before: dict[int, int], after: dict[int, int]) -> bool:
    """Whether any of a source's flows, which are keyed by priority and may come and go, has new packets."""
    return any(count > before.get(priority, 0) for priority, count in after.items())


class SourceActivity:
    """Remembers when each source of a channel last sent a packet.

    A source is silent only in comparison with the others. If all of them pause, none has failed.
    """

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._last_seen: dict[Host, int] = {}
        self._excused: set[Host] = set()

    def saw(self, source: Host, now: int) -> None:
        if not self._last_seen or now - max(self._last_seen.values()) > self._channel.silence_limit:
            # After a common pause, each source that was sending gets one chance to start again.
            paused = {each for each in self._channel.sources if self.is_sending(each)} - self._excused
            self._last_seen.update(dict.fromkeys(paused, now))
            self._excused |= paused
        self._last_seen[source] = now
        self._excused.discard(source)

    def assume_silent(self, source: Host, now: int) -> None:
        for each in self._channel.sources:
            self._last_seen.setdefault(each, now)
        self._last_seen[source] = now - 2 * self._channel.silence_limit - 1

    def is_sending(self, source: Host) -> bool:
        newest = max(self._last_seen.values(), default=0)
        return newest - self._last_seen.get(source, newest) <= self._channel.silence_limit
