"""The numbers of nodes and links, with which many edge lists start in place of a header."""

import re

from qoscast.controller.model.errors import InputError
from qoscast.mininet_topos.topologies.formats.builder import TopologyBuilder, check_declared
from qoscast.mininet_topos.topologies.formats.rows import Row


def leading_counts(rows: list[Row]) -> list[Row]:
    """Returns the first rows if they may be counts: two numbers on one line, or one on each of up to two."""

    def has_numbers(position: int, count: int) -> bool:
        cells = rows[position][1] if position < len(rows) else []
        return len(cells) == count and all(re.fullmatch("[0-9]{1,15}", cell) for cell in cells)

    if has_numbers(0, 1):
        return rows[: 1 + has_numbers(1, 1)]
    return rows[: has_numbers(0, 2)]


def without_counts(name: str, rows: list[Row], builder: TopologyBuilder) -> list[Row]:
    """Returns the rows that are links."""
    leading = leading_counts(rows)
    links = rows[len(leading) :]
    if not leading or not links:
        return rows
    place, counts = f"{name}:{leading[0][0]}", [int(cell) for _, cells in leading for cell in cells]
    pairs = {frozenset(cells[:2]) for _, cells in links}
    nodes = {node for pair in pairs for node in pair}
    if len(leading[0][1]) == len(links[0][1]) and not _are_counts(place, leading[0][1], len(links), pairs):
        return rows
    link_counts = _link_counts(len(links), pairs)
    if len(counts) == 1 and counts[0] != len(nodes) and counts[0] in link_counts:
        builder.note(f"assumed that the {counts[0]} on line {leading[0][0]} is the number of links")
        return links
    if len(counts) == 2 and counts[1] not in link_counts:
        check_declared(place, "links", counts[1], len(links))
    if counts[0] < len(nodes):
        check_declared(place, "switches", counts[0], len(nodes))
    things = " and ".join(
        f"{count} {thing}" for count, thing in zip(counts, ("switches", "links"), strict=False)
    )
    builder.note(f"assumed that the file starts with counts: {things}")
    if counts[0] > len(nodes):
        builder.note(f"left out switches that no link names: {counts[0] - len(nodes):,}")
    return links


def _link_counts(rows: int, pairs: set[frozenset[str]]) -> list[int]:
    """A file may count a link once and list both its directions."""
    return [rows, len(pairs)] if rows == 2 * len(pairs) else [rows]


def _are_counts(place: str, first: list[str], rows: int, pairs: set[frozenset[str]]) -> bool:
    """Tells two counts above other pairs from one more link. Raises if both are likely."""
    switches, links = map(int, first)
    nodes = {node for pair in pairs for node in pair}
    if links in _link_counts(rows, pairs) and switches >= len(nodes):
        new_link = frozenset(first) not in pairs and switches != links
        # Of N nodes that are numbered from 0, none is called N.
        joins_the_rest = nodes.issuperset(first) or nodes.issuperset(["0", first[0]])
        if switches == len(nodes) and not (new_link and joins_the_rest):
            return True
    elif not (switches == len(nodes) and links > switches + 1 and first[1] not in nodes):
        return False
    raise InputError(
        f"{place}: this line may be a link from {first[0]} to {first[1]}, or count {switches} switches and"
        f" {links} links, of which {rows:,} follow; for a link, put the header a b above it; for counts,"
        " remove the line"
    )
