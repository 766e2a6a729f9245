"""The news of members, for several readers that each keep their own place."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from controller.model.channel import Notice, Standing
from controller.model.network import Endpoint

KEPT = 100_000


class NoticeLog:
    """Like a list, except that a controller that runs for months forgets the oldest."""

    def __init__(self) -> None:
        self.latest: defaultdict[str, dict[Endpoint, Notice]] = defaultdict(dict)
        """By channel: of each member that has not left."""
        self._kept: list[Notice] = []
        self._forgotten = 0

    def extend(self, notices: Iterable[Notice]) -> None:
        for notice in notices:
            self._kept.append(notice)
            own = self.latest[notice.channel]
            own[notice.switch, notice.port] = notice
            if notice.standing is Standing.LEFT:
                del own[notice.switch, notice.port]
        if len(self._kept) > 2 * KEPT:
            self._forgotten += len(self._kept) - KEPT
            del self._kept[:-KEPT]

    def clear(self) -> None:
        self._forgotten += len(self._kept)
        self._kept.clear()

    def __len__(self) -> int:
        return self._forgotten + len(self._kept)

    def __iter__(self) -> Iterator[Notice]:
        return iter(self._kept)

    def __getitem__(self, since: slice) -> list[Notice]:
        return self._kept[max(0, since.start - self._forgotten) :]
