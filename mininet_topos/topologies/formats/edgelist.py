"""Edge lists: tables with a row for each link."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import chain, islice

from qoscast.controller.model.errors import InputError, error_context
from qoscast.controller.model.network import MAX_LINKS
from qoscast.mininet_topos.parsing.decoding import DecodedText
from qoscast.mininet_topos.parsing.numbers import with_decimal_point
from qoscast.mininet_topos.topologies.formats.attributes import fold, is_absent, near_miss, read_edge, role_of
from qoscast.mininet_topos.topologies.formats.builder import TopologyBuilder, check_size
from qoscast.mininet_topos.topologies.formats.counts import leading_counts, without_counts
from qoscast.mininet_topos.topologies.formats.detection import unsupported
from qoscast.mininet_topos.topologies.formats.rows import DELIMITERS, Row, decimal_mark_of, rows_of, top_rows

MAX_CELLS = 20_000_000
_ENDS = (
    ("a", "b"),
    ("source", "target"),
    ("source", "destination"),
    ("from", "to"),
    ("src", "dst"),
    ("src", "dest"),
    ("u", "v"),
    ("src", "tgt"),
    ("source", "dest"),
    ("origin", "destination"),
    ("start", "end"),
    *((f"{thing}{x}", f"{thing}{y}") for thing in ("node", "switch") for x, y in ("12", "ab")),
)
_EXAMPLE = "a,b,delay,bandwidth,cost"
_NODE_WORDS = re.compile("node|switch|router|vertex|site|city|name|id$")
"""These may surround the name of an end, as in src_node_id."""


@dataclass(frozen=True)
class _Layout:
    """How a file is laid out: its delimiter, its header, and the two columns that name a link's ends."""

    delimiter: str
    header_line: int
    titles: list[str]
    ends: tuple[int, int]
    ends_by_position: bool = False


def read(saved: DecodedText) -> TopologyBuilder:
    builder = TopologyBuilder()
    layout = _find_header(saved) or _without_header(saved, builder)
    # The header comes again in files that were joined end to end.
    header = layout.titles if layout.header_line else None
    below = (
        row for row in rows_of(saved, layout.delimiter) if row[0] > layout.header_line and row[1] != header
    )
    rows = list(islice(below, 2 * MAX_LINKS + 4))
    with error_context(saved.name):
        check_size(links=len(rows) // 2 - 1)
    if header is None:
        rows = without_counts(saved.name, rows, builder)
        _check_first_row(saved.name, rows)
    if layout.ends_by_position:
        builder.note(
            f"assumed that the columns {layout.titles[0][:60]!r} and {layout.titles[1][:60]!r} are the ends"
        )
    if len(rows) * len(layout.titles) > MAX_CELLS:
        raise InputError(f"{saved.name}: more than the limit of {MAX_CELLS:,} cells")
    if rows and (with_units := _with_units(layout, rows[0][1])):
        layout, rows = with_units, rows[1:]
    with error_context(f"{saved.name}:{layout.header_line}"):
        columns = _quantity_columns(layout, builder)
    if hidden := re.search(rf"(?m)^#[^\s{layout.delimiter}]+[{layout.delimiter}].*[0-9]", saved.text):
        builder.note(f"rows such as {hidden[0][:40]!r} are comments; put a name that starts with # in quotes")
    for _, cells in rows:
        cells += [""] * (len(layout.titles) - len(cells))
    with error_context(saved.name):
        if not rows:
            raise InputError("has a header, but no links")
        first, second = layout.ends
        ends = [(cells[first], cells[second]) for _, cells in rows]
        one_way = builder.are_directions(ends, "row")
        check_size(len(set(chain.from_iterable(ends))), len(rows) // (2 if one_way else 1))
    mark = decimal_mark_of({cells[n] for _, cells in rows for n in columns}, layout.delimiter)
    for line, cells in rows:
        with error_context(f"{saved.name}:{line}"):
            a, b = _ends(layout, cells)
            values = {layout.titles[n]: with_decimal_point(cells[n], mark) for n in columns}
            builder.add_edge(read_edge(builder, a, b, values, one_way, {}), with_nodes=True)
    return builder


def _find_header(saved: DecodedText) -> _Layout | None:
    """Finds the header, which may be below title rows. Of several candidates, the one that names the most
    known columns wins."""
    found = []
    for delimiter in DELIMITERS:
        for line, cells in top_rows(saved, delimiter, comments=True):
            commented = cells[0].startswith("#")
            if commented:
                cells = [cell for cell in (cells[0].lstrip("# "), *cells[1:]) if cell]
            named = _named_ends(cells)
            known = [n for n, cell in enumerate(cells) if role_of(cell)]
            # Switches may be called A and B too, but then numbers follow.
            if any(re.match(r"[-+.,]?[0-9]", cell) for cell in cells) or _are_switches(
                saved, delimiter, cells
            ):
                continue
            if not (named or (known and known[0] == 2 and all(cells[:2]) and delimiter != " ")):
                continue
            prose = (commented or delimiter == " ") and len(cells) > 2 + 2 * len(known)
            if not prose:
                layout = _Layout(delimiter, line, cells, named or (0, 1), ends_by_position=not named)
                found.append((-len(known), not named, line, layout))
    return min(found, key=lambda each: each[:3])[3] if found else None


def _named_ends(cells: list[str]) -> tuple[int, int] | None:
    folded = list(map(fold, cells))
    for titles in folded, [_NODE_WORDS.sub("", title) for title in folded]:
        for a, b in _ENDS:
            if a in titles and b in titles:
                return titles.index(a), titles.index(b)
    return None


def _are_switches(saved: DecodedText, delimiter: str, cells: list[str]) -> bool:
    """Whether a row of two words names two switches. It does if other rows use those words too."""
    if len(cells) != 2:
        return False
    rows = top_rows(saved, delimiter, comments=False)
    return any(other != cells and not set(cells).isdisjoint(other) for _, other in rows if len(other) == 2)


def _without_header(saved: DecodedText, builder: TopologyBuilder) -> _Layout:
    """Guesses the layout of a file with no header. Only two ends and a delay are accepted, since any further
    column could be either a cost or a bandwidth."""
    tops = {delimiter: top_rows(saved, delimiter, comments=False) for delimiter in DELIMITERS}
    for delimiter, top in tops.items():
        rows = [cells for _, cells in top[len(leading_counts(top)) :]]
        if rows and all(
            len(cells) == 3 and re.fullmatch(r"[0-9.,]+(e-?[0-9]+)? ?\w*", cells[2]) for cells in rows
        ):
            builder.note("there is no header, so assumed that the third column is the delay")
            return _Layout(delimiter, 0, ["a", "b", "delay"], (0, 1))
    for delimiter, top in tops.items():
        rows = [cells for _, cells in top[len(leading_counts(top)) :] or top]
        # Lines such as `key: value` have two cells too, but do not name switches.
        if rows and all(len(cells) == 2 and not cells[0].endswith((":", "=")) for cells in rows):
            return _Layout(delimiter, 0, ["a", "b"], (0, 1))
    for top in tops.values():
        if len({len(cells) for _, cells in top}) == 1 and _may_be_link(top[-1][1]):
            raise InputError(
                f"{saved.name}:{top[0][0]}: found no header that names the columns; add a row like"
                f" {_EXAMPLE}. In a matrix, the first row and the first column must have the same names"
            )
    raise unsupported(saved.name, advice=f"An edge list starts with a header like {_EXAMPLE}")


def _may_be_link(cells: list[str]) -> bool:
    return len(cells) > 2 and any(re.match(r"[-+.]?[0-9]", cell) for cell in cells[2:])


def _check_first_row(name: str, rows: list[Row]) -> None:
    """Two words that no other row uses may be a header in words that we do not know."""
    if not rows or len(first := rows[0][1]) != 2:
        return
    others = {cell for _, cells in rows[1:] for cell in cells}
    forms = {re.sub("[0-9]+", "0", cell) for cell in others}
    if not any(cell.isdigit() or re.sub("[0-9]+", "0", cell) in forms for cell in first):
        raise InputError(
            f"{name}:{rows[0][0]}: {first[0][:40]!r} and {first[1][:40]!r} may be a header or a link;"
            " for a header, call the columns a and b; for a link, put such a header above it"
        )


def _with_units(layout: _Layout, cells: list[str]) -> _Layout | None:
    """If the row below the header holds units and no link, returns the layout with those units added."""
    if any(cell and (n in layout.ends or re.search("[0-9]", cell)) for n, cell in enumerate(cells)):
        return None
    titles = list(layout.titles)
    for n, unit in enumerate(cells[: len(titles)]):
        if not is_absent(unit) and (found := role_of(titles[n])) and found.quantity != "cost":
            titles[n] += f" ({unit})"
    return replace(layout, titles=titles)


def _quantity_columns(layout: _Layout, builder: TopologyBuilder) -> list[int]:
    others = {n: title for n, title in enumerate(layout.titles) if n not in layout.ends and title}
    known = {n: found for n, title in others.items() if (found := role_of(title))}
    uses = Counter([found[:2] for found in known.values()] + [fold(title) for title in layout.titles])
    for n, title in enumerate(layout.titles):
        if (n in known and uses[known[n][:2]] > 1) or (n in layout.ends and uses[fold(title)] > 1):
            raise InputError(f"the column {title[:60]!r} appears twice")
    ignored = [title for n, title in others.items() if n not in known]
    for title in ignored:
        if role_of(title.lower()):
            raise InputError(f"the column {title[:60]!r} may be in bytes or bits a second; give it in Mbit/s")
        miss = near_miss(title)
        if miss and all(found.quantity != miss[0] for found in known.values()):
            if fold(title).startswith(miss[1]) and fold(title) != f"{miss[1]}s":
                raise InputError(f"unknown unit in the column {title[:60]!r}; write it like Delay (ms)")
            raise InputError(f"unknown column {title[:60]!r}; did you mean {miss[1]!r}?")
    if ignored:
        builder.note(f"ignored the columns {', '.join(repr(title[:60]) for title in ignored[:12])}")
    return list(known)


def _ends(layout: _Layout, cells: list[str]) -> tuple[str, str]:
    if len(cells) > len(layout.titles) and not all(map(is_absent, cells[len(layout.titles) :])):
        hint = "; put a decimal comma, or a name with a comma, in quotes" if layout.delimiter == "," else ""
        raise InputError(f"has {len(cells)} cells, but there are {len(layout.titles)} columns{hint}")
    for n in layout.ends:
        if not cells[n]:
            hint = "; remove the row of totals" if fold(cells[0]) in ("total", "totals", "sum") else ""
            raise InputError(f"a link needs two switches, but {layout.titles[n][:60]!r} is empty{hint}")
    return cells[layout.ends[0]], cells[layout.ends[1]]
