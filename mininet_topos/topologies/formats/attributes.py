"""What the attributes of nodes and edges mean, in formats that leave their names to the author."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from contextlib import suppress
from difflib import get_close_matches
from functools import lru_cache
from typing import Any, NamedTuple

from qoscast.controller.model.errors import InputError, error_context
from qoscast.controller.model.units import MBIT, SECOND, parse_delay, parse_rate
from qoscast.mininet_topos.parsing.numbers import with_decimal_point
from qoscast.mininet_topos.topologies.formats.builder import MAX_KM, TopologyBuilder, read_number
from qoscast.mininet_topos.topologies.formats.elements import Coordinates, Edge, Node, Point

EDGE_KEYS = {
    "delay": ("delay", "latency", "propagationdelay"),
    "bandwidth": ("bandwidth", "bw", "capacity", "linkspeedraw", "speed", "rate"),
    "cost": ("cost", "weight", "metric"),
    "km": ("distance", "dist", "length", "km"),
}
"""Where an edge has several keys for one quantity, the first here counts."""
_QUANTITIES = {key: (quantity, keys.index(key)) for quantity, keys in EDGE_KEYS.items() for key in keys}
_KEY = re.compile(rf"(?:link)??({'|'.join(sorted(_QUANTITIES, key=len, reverse=True))})(?:in)?(.*)")
_KM_PER_UNIT = {"km": 1, "m": 0.001, "mi": 1.609344, "miles": 1.609344}
_UNLIKELY = {
    "delay": (SECOND, "ms", "delay_us"),
    "bandwidth": (500_000 * MBIT, "Mbit/s", "bandwidth_kbps"),
}
"""A bare number from this size on was probably meant in a smaller unit than the one that we assume."""
_ABSENT = ("", "-", "na", "n/a", "#n/a", "nan", "none", "null")
_COORDINATES = (
    ("longitude", "latitude", Coordinates.GLOBE),
    ("lon", "lat", Coordinates.GLOBE),
    ("lng", "lat", Coordinates.GLOBE),
    ("long", "lat", Coordinates.GLOBE),
    ("x", "y", Coordinates.PLANE),
)


class AttributeRole(NamedTuple):
    """What an edge attribute's key stands for. Of two keys for one quantity, the lower `preference` wins."""

    quantity: str
    preference: int
    unit: str


@lru_cache(maxsize=1024)
def fold(key: Hashable) -> str:
    return re.sub(r"[\s_()\[\]\u200b\ufeff-]", "", str(key)[:200].casefold())


@lru_cache(maxsize=1024)
def role_of(key: str) -> AttributeRole | None:
    """Recognises a key such as `delay`, `Latency (us)` or `bw_gbps`. An unknown key gives None."""
    if not (match := _KEY.fullmatch(fold(key))) or "B/s" in key:  # That may be bytes.
        return None
    found = AttributeRole(*_QUANTITIES[match[1]], "bit" if match[1] == "linkspeedraw" else match[2])
    for sample in "1", "1000":
        with suppress(InputError):
            _read_quantity(found, sample)
            return found
    return None


@lru_cache(maxsize=1024)
def near_miss(key: str) -> tuple[str, str] | None:
    """If an unknown key looks like a misspelling, returns the quantity and the key that were likely meant."""
    word = re.split(r"[\s_(\[]", key.strip().casefold()[:60])[0]
    close = get_close_matches(word, [each for each in _QUANTITIES if len(each) > 3], n=1, cutoff=0.8)
    return (_QUANTITIES[close[0]][0], close[0]) if close and not word.startswith("link") else None


def is_absent(value: object) -> bool:
    return str(value).strip().lower() in _ABSENT


def read_edge(
    builder: TopologyBuilder,
    a: str,
    b: str,
    values: Mapping[Any, Any],
    one_way: bool,
    graph: Mapping[Any, Any],
) -> Edge:
    """`graph` holds the whole graph's attributes, which may name units, as in `delay_unit`."""
    edge = Edge(a, b, one_way=one_way)
    given = [(role_of(str(key)), str(key), value) for key, value in values.items() if not is_absent(value)]
    for found, key, value in sorted((each for each in given if each[0]), key=lambda each: each[0] or ()):
        assert found is not None
        if getattr(edge, found.quantity) is None:
            unit = found.unit or str(graph.get(f"{key}_unit", ""))
            if key.lower() == "linkspeed":  # The Zoo's, where LinkSpeedRaw has been removed.
                unit = str(values.get("LinkSpeedUnits", values.get("linkspeedunits", "")))
            with error_context(key[:60]):
                setattr(edge, found.quantity, _read_quantity(found._replace(unit=unit), str(value)))
            if not unit and str(value).strip()[-1].isdigit():
                _note_unlikely_size(builder, edge, found.quantity)
    for found, key, _ in given:
        miss = None if found else near_miss(key)
        if miss and getattr(edge, miss[0]) is None and len(builder.notes) < 10:
            builder.note(f"ignored the links' {key[:60]!r}; did you mean {miss[1]!r}?")
    return edge


def _note_unlikely_size(builder: TopologyBuilder, edge: Edge, quantity: str) -> None:
    if quantity in _UNLIKELY and getattr(edge, quantity) >= _UNLIKELY[quantity][0]:
        _, unit, example = _UNLIKELY[quantity]
        builder.note(
            f"assumed {unit} for a {quantity} with no unit, which makes some very large;"
            f" for another unit, use a name like {example}"
        )


def _read_quantity(found: AttributeRole, text: str) -> float:
    text = with_decimal_point(text).strip()
    if text.removesuffix(".")[-1:].isdigit():  # Fortran and numpy write 5.0 as "5."
        text += found.unit
    if found.quantity == "delay":
        return parse_delay(text)
    if found.quantity == "bandwidth":
        return parse_rate(text)
    if found.quantity == "cost":
        return read_number(text, least=0)
    unit = next((unit for unit in _KM_PER_UNIT if text.lower().endswith(unit)), "")
    scale = _KM_PER_UNIT.get(unit, 1)
    return read_number(text[: len(text) - len(unit)], least=0, most=MAX_KM / scale) * scale


def add_nodes(
    builder: TopologyBuilder, nodes: Iterable[tuple[str, str, Mapping[Any, Any]]], labels: bool = True
) -> None:
    """Adds nodes, each given as its place in the file, its identifier and its attributes."""
    points: dict[Coordinates, dict[str, Point]] = {coordinates: {} for coordinates in Coordinates}
    for place, key, given in nodes:
        folded = {fold(name): value for name, value in given.items() if value is not None}
        label = folded.get("label", folded.get("name", ""))
        values = {name: value for name, value in folded.items() if not is_absent(value)}
        with error_context(place):
            builder.add_node(
                key, Node(str(label), None, is_true(values.get("terminal")), is_true(values.get("root")))
            )
            if located := _locate(values):
                points[located[0]][key] = located[1]
    builder.coordinates = next(
        (coordinates for coordinates in Coordinates if points[coordinates]), Coordinates.PLANE
    )
    for key, point in points[builder.coordinates].items():
        builder.nodes[key].point = point
    # Labels become the names only if the identifiers are serial numbers, and not names that someone chose.
    if not (labels and all(re.fullmatch("n?[0-9]+(::n[0-9]+)*", key) for key in builder.nodes)):
        for node in builder.nodes.values():
            node.label = ""


def is_true(value: object) -> bool:
    return str(value).strip().lower() in ("true", "1")


def _locate(values: Mapping[str, Any]) -> tuple[Coordinates, Point] | None:
    def point(*both: object) -> Point:
        with error_context("coordinates"):
            x, y = (read_number(str(each).replace(",", ".")) for each in both)
        return x, y

    for x, y, coordinates in _COORDINATES:
        if x in values and y in values:
            return coordinates, point(values[x], values[y])
    position = values.get("pos")
    if isinstance(position, Collection) and not isinstance(position, str | Mapping) and len(position) == 2:
        return Coordinates.PLANE, point(*position)
    drawing = values.get("graphics")
    if isinstance(drawing, Mapping) and "x" in drawing and "y" in drawing:
        return Coordinates.SCREEN, point(drawing["x"], drawing["y"])
    return None
