"""The news of members, for several readers that each keep their own place."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from qoscast.controller.model.channel import MemberEvent, MemberState
from qoscast.controller.model.network import SwitchPort

KEPT = 100_000


class MemberEventLog:
    """Like a list, except that a controller that runs for months forgets the oldest."""

    def __init__(self) -> None:
        self.latest: defaultdict[str, dict[SwitchPort, MemberEvent]] = defaultdict(dict)
        """By channel: of each member that has not left."""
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
