"""The one log of what happened to members. The terminal, the reports and the API all read from it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from qoscast.controller.model.channel import MemberEvent, MemberState
from qoscast.controller.model.network import SwitchPort

KEPT = 100_000


class MemberEventLog:
    """Holds member events in order, and forgets the oldest so that a controller can run for months.

    Each reader remembers `len(log)`, and later asks for `log[that:]`. Forgotten events still count in the
    length, so those positions stay valid.
    """

    def __init__(self) -> None:
        self.latest: defaultdict[str, dict[SwitchPort, MemberEvent]] = defaultdict(dict)
        """The last event of each member that has not left, by channel and port."""
        self._kept: list[MemberEvent] = []
        self._forgotten = 0

    def extend(self, member_events: Iterable[MemberEvent]) -> None:
        for member_event in member_events:
            self._kept.append(member_event)
            own = self.latest[member_event.channel]
            own[member_event.switch, member_event.port] = member_event
            if member_event.state is MemberState.LEFT:
                del own[member_event.switch, member_event.port]
        if len(self._kept) > 2 * KEPT:
            self._forgotten += len(self._kept) - KEPT
            del self._kept[:-KEPT]

    def clear(self) -> None:
        self._forgotten += len(self._kept)
        self._kept.clear()

    def __len__(self) -> int:
        return self._forgotten + len(self._kept)

    def __iter__(self) -> Iterator[MemberEvent]:
        return iter(self._kept)

    def __getitem__(self, since: slice) -> list[MemberEvent]:
        return self._kept[max(0, since.start - self._forgotten) :]
