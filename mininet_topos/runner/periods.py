"""Sets of times, or of packet numbers, kept as sorted ranges."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator

FOREVER = 2**62


class Periods:
    """A union of ranges. As in Python, each range includes its start and excludes its stop."""

    def __init__(self, ranges: Iterable[tuple[int, int]] = ()) -> None:
        self._starts: list[int] = []
        self._stops: list[int] = []
        for start, stop in sorted(ranges):
            self.add(start, stop)

    def add(self, start: int, stop: int) -> None:
        """Adds a range, which must not start before any range that was added earlier."""
        if self._stops and start <= self._stops[-1]:
            self._stops[-1] = max(self._stops[-1], stop)
        elif start < stop:
            self._starts.append(start)
            self._stops.append(stop)

    def __bool__(self) -> bool:
        return bool(self._starts)

    def __contains__(self, point: int) -> bool:
        return self.touches(point, point + 1)

    def start_of(self, point: int) -> int:
        """Returns the start of the range that holds the point, or the point itself if no range does."""
        return self._starts[bisect_right(self._stops, point)] if point in self else point

    def touches(self, start: int, stop: int) -> bool:
        return any(self.inside(start, stop))

    def inside(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Yields the parts of that range that are in the set."""
        index = bisect_right(self._stops, start)
        while start < stop and index < len(self._starts) and self._starts[index] < stop:
            yield max(start, self._starts[index]), min(stop, self._stops[index])
            index += 1

    def outside(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Yields the parts of that range that are not in the set."""
        for begins, ends in self.inside(start, stop):
            if start < begins:
                yield start, begins
            start = ends
        if start < stop:
            yield start, stop
