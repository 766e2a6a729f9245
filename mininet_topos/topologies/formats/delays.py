"""Delays for links whose file gives none: from their length, or from where their switches are."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from qoscast.controller.model.units import MS, format_delay
from qoscast.mininet_topos.topologies.formats.elements import Coordinates, Edge, Point

NS_PER_KM = 5000
"""Light in fibre covers about 200 km in a millisecond."""
EARTH_RADIUS_KM = 6372.8
"""This is topohub's value, so that a network has the same delays from there as from its file."""
LEAST_DELAY = MS // 20
"""No estimate is smaller than this, since switches in one city often have the same coordinates."""
LONGEST_DRAWN_DELAY = 10 * MS
UNKNOWN_DELAY = MS
SMOOTHING_ROUNDS = 20

Vector = tuple[float, ...]


def on_globe(point: Point) -> bool:
    return abs(point[0]) <= 180 and abs(point[1]) <= 90


def fibre_delay(km: float) -> int:
    return round(km * NS_PER_KM / 1000) * 1000


def some_links(count: int, total: int) -> str:
    return "every link" if count == total else f"{count:,} of {total:,} links"


def estimate_delays(
    links: Sequence[tuple[Edge, Edge]], points: Mapping[str, Point], coordinates: Coordinates
) -> list[str]:
    """Fills in every missing delay, and returns what it assumed."""
    for there, back in links:
        for edge, other in (there, back), (back, there):
            if edge.delay is None and edge.km is None:
                edge.delay, edge.km = other.delay, other.km
    total = len(links)
    missing = [link for link in links if any(edge.delay is None for edge in link)]
    unmeasured = [link for link in missing if link[0].delay is None and link[0].km is None]
    # A drawing has no scale, so it cannot be mixed with true delays.
    drawn = coordinates is not Coordinates.GLOBE and len(unmeasured) == total
    places: dict[str, Vector] = {}
    if unmeasured and len(points) > 1 and (drawn or coordinates is Coordinates.GLOBE):
        places = {key: point if drawn else _direction(point) for key, point in points.items()}
        _place_among_neighbours(places, [link[0] for link in links])
    placed = [link for link in unmeasured if link[0].a in places]
    measure = math.dist if drawn else _great_circle
    lengths = [measure(places[edge.a], places[edge.b]) for edge, _ in placed]
    if drawn and not any(length > 1e-9 for length in lengths):
        placed, lengths = [], []
    scale = LONGEST_DRAWN_DELAY / NS_PER_KM / max(lengths) if drawn and lengths else 1
    for (there, back), length in zip(placed, lengths, strict=True):
        there.km = back.km = length * scale
    notes = []
    if measured := [link for link in missing if any(e.delay is None and e.km is not None for e in link)]:
        rule = "1 ms per 200 km of distance"
        if drawn:
            longest = format_delay(LONGEST_DRAWN_DELAY)
            rule = f"that the coordinates are a drawing's, with delays in proportion up to {longest}"
        notes.append(f"assumed {rule}, on {some_links(len(measured), total)}")
        short = 0
        for link in measured:
            delays = [(edge, fibre_delay(edge.km or 0)) for edge in link if edge.delay is None]
            short += any(delay < LEAST_DELAY for _, delay in delays)
            for edge, delay in delays:
                edge.delay = max(LEAST_DELAY, delay)
        if placed and (guessed := len(places) - len(points)):
            notes.append(f"placed switches without coordinates among their neighbours: {guessed:,}")
        if short:
            least = format_delay(LEAST_DELAY)
            notes.append(f"assumed {least} on {some_links(short, total)}, with ends at about one place")
    if rest := [link for link in missing if link[0].delay is None]:
        known = sorted(edge.delay for link in links for edge in link if edge.delay is not None)
        usual = known[(len(known) - 1) // 2] if known else UNKNOWN_DELAY
        for there, back in rest:
            there.delay = back.delay = usual
        which = ", the median of the others," if known else ""
        where = some_links(len(rest), total)
        notes.append(f"assumed {format_delay(usual)}{which} on {where}, for want of a delay or a distance")
    return notes


def _direction(point: Point) -> Vector:
    """Returns the unit vector from the Earth's centre. Unlike longitudes, such vectors can be averaged across
    the date line."""
    longitude, latitude = map(math.radians, point)
    ring = math.cos(latitude)
    return ring * math.cos(longitude), ring * math.sin(longitude), math.sin(latitude)


def _great_circle(a: Vector, b: Vector) -> float:
    cross = (a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1)))
    return EARTH_RADIUS_KM * math.atan2(math.hypot(*cross), sum(p * q for p, q in zip(a, b, strict=True)))


def _place_among_neighbours(places: dict[str, Vector], edges: Iterable[Edge]) -> None:
    """Puts each switch without coordinates at the mean of its neighbours, working outwards from the known
    places. The result does not depend on the order of the edges."""
    neighbours: defaultdict[str, set[str]] = defaultdict(set)
    for edge in edges:
        neighbours[edge.a].add(edge.b)
        neighbours[edge.b].add(edge.a)

    def middle(key: str) -> Vector:
        around = [places[other] for other in neighbours[key] if other in places]
        return tuple(math.fsum(axis) / len(around) for axis in zip(*around, strict=True))

    known, frontier = set(places), set(places)
    while frontier := {other for key in frontier for other in neighbours[key] if other not in places}:
        places.update({key: middle(key) for key in frontier})
    for _ in range(SMOOTHING_ROUNDS):
        places.update({key: middle(key) for key in places.keys() - known})
