"""Edge lists: CSV as spreadsheets save it, or columns with spaces between them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice

from qoscast.controller.model.errors import InputError, error_context
from qoscast.controller.model.network import MAX_LINKS
from qoscast.mininet_topos.parsing.decoding import DecodedText
from qoscast.mininet_topos.parsing.numbers import decimal_mark, with_decimal_point
from qoscast.mininet_topos.topologies.formats.attributes import fold, is_absent, near_miss, read_edge, role_of
from qoscast.mininet_topos.topologies.formats.builder import TopologyBuilder, check_size

TITLE_ROWS = 30
MAX_COLUMNS = 16_384
"""A spreadsheet can have this many columns."""
MAX_CELLS = 20_000_000
_DELIMITERS = ("\t", ";", ",", "|", " ")
_ENDS = (
    ("a", "b"),
    ("source", "target"),
    ("source", "destination"),
    ("from", "to"),
    ("src", "dst"),
    ("src", "dest"),
    ("u", "v"),
    *((f"{thing}{x}", f"{thing}{y}") for thing in ("node", "switch") for x, y in ("12", "ab")),
)
_EXAMPLE = "a,b,delay,bandwidth,cost"
_END = "\uffff"

Row = tuple[int, list[str]]
"""A line's number and its cells."""


@dataclass(frozen=True)
class _Layout:
    """How a file is laid out: its delimiter, its header, and the two columns that name a link's ends."""

    delimiter: str
    header_line: int
    titles: list[str]
    ends: tuple[int, int]


def read(saved: DecodedText) -> TopologyBuilder:
    builder = TopologyBuilder()
    saved = replace(saved, text=saved.text.replace("\u200b", "").replace("\ufeff", ""))
    layout = _find_header(saved) or _without_header(saved, builder)
    # The header comes again in files that were joined end to end.
    header = layout.titles if layout.header_line else None
    below = (
        row for row in _rows(saved, layout.delimiter) if row[0] > layout.header_line and row[1] != header
    )
    rows = list(islice(below, 2 * MAX_LINKS + 2))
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
        one_way = _are_directions(ends, builder)
        check_size(len(set(chain.from_iterable(ends))), len(rows) // (2 if one_way else 1))
    mark = decimal_mark({cells[n] for _, cells in rows for n in columns})
    if not mark and layout.delimiter != ";":
        mark = None  # Only those who write decimal commas, and so semicolons, write a thousand as 1.000.
    for line, cells in rows:
        with error_context(f"{saved.name}:{line}"):
            a, b = _ends(layout, cells)
            values = {layout.titles[n]: with_decimal_point(cells[n], mark) for n in columns}
            builder.add_edge(read_edge(builder, a, b, values, one_way, {}), with_nodes=True)
    return builder


def _are_directions(ends: list[tuple[str, str]], builder: TopologyBuilder) -> bool:
    listed = Counter(pair for pair in ends if pair[0] != pair[1])
    if listed and all(listed[b, a] == count for (a, b), count in listed.items()):
        builder.note("every link is listed both ways, so assumed that each row is one direction")
        return True
    if both := next(((a, b) for a, b in listed if (b, a) in listed), None):
        builder.note(f"assumed that rows such as {' - '.join(both)[:100]} and its reverse are parallel links")
    return False


def _rows(saved: DecodedText, delimiter: str, comments: bool = False, whole: bool = True) -> Iterator[Row]:
    """Yields the rows that are not empty, each without the empty cells at its end."""
    lines: Iterator[str] = io.StringIO(saved.text)
    if delimiter == " ":
        lines = (line.replace("\t", " ") for line in lines)
    lines = (
        (line.replace('"', "") if comments else "\n") if line.lstrip().startswith(("#", "```")) else line
        for line in lines
    )
    # Only a quotation mark that is still open makes the last line part of a cell.
    reader = csv.reader(
        chain(lines, ["\n", _END] if whole else []), delimiter=delimiter, skipinitialspace=True
    )
    line = 1
    try:
        for raw in reader:
            if raw and raw[-1].endswith(_END):
                if raw != [_END]:
                    raise InputError(f"{saved.name}:{line}: a quotation mark is never closed")
                return
            if len(raw) > MAX_COLUMNS:
                raise InputError(f"{saved.name}:{line}: more than the limit of {MAX_COLUMNS:,} columns")
            cells = list(map(str.strip, raw))
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{saved.name}:{line}: a cell is too long; is a quotation mark missing?") from None


def _top(saved: DecodedText, delimiter: str, comments: bool) -> list[Row]:
    start = DecodedText(
        saved.name, saved.text[:65536].rpartition("\n")[0] if saved.text[65536:] else saved.text
    )
    try:
        return list(islice(_rows(start, delimiter, comments, whole=False), TITLE_ROWS))
    except InputError:
        if delimiter == " ":
            return []
        raise


def _find_header(saved: DecodedText) -> _Layout | None:
    """Finds the header, which may be below title rows. Of several candidates, the one that names the most
    known columns wins."""
    found = []
    for delimiter in _DELIMITERS:
        for line, cells in _top(saved, delimiter, comments=True):
            commented = cells[0].startswith("#")
            if commented:
                cells = [cell for cell in (cells[0].lstrip("# "), *cells[1:]) if cell]
            folded = list(map(fold, cells))
            pair = next((pair for pair in _ENDS if set(pair) <= set(folded)), None)
            known = [n for n, cell in enumerate(cells) if role_of(cell)]
            # Switches may be called A and B too, but then numbers follow.
            if any(re.match(r"[-+.,]?[0-9]", cell) for cell in cells) or _are_switches(
                saved, delimiter, cells
            ):
                continue
            if pair:
                ends = folded.index(pair[0]), folded.index(pair[1])
            elif known and known[0] == 2 and all(cells[:2]) and delimiter != " ":
                ends = 0, 1
            else:
                continue
            prose = (commented or delimiter == " ") and len(cells) > 2 + 2 * len(known)
            if not prose:
                found.append((-len(known), pair is None, line, _Layout(delimiter, line, cells, ends)))
    return min(found, key=lambda each: each[:3])[3] if found else None


def _are_switches(saved: DecodedText, delimiter: str, cells: list[str]) -> bool:
    """Whether a row of two words names two switches. It does if other rows use those words too."""
    if len(cells) != 2:
        return False
    rows = _top(saved, delimiter, comments=False)
    return any(other != cells and not set(cells).isdisjoint(other) for _, other in rows if len(other) == 2)


def _without_header(saved: DecodedText, builder: TopologyBuilder) -> _Layout:
    """Guesses the layout of a file with no header. Only two ends and a delay are accepted, since any further
    column could be either a cost or a bandwidth."""
    for delimiter in _DELIMITERS:
        rows = [cells for _, cells in _top(saved, delimiter, comments=False)]
        if rows and all(len(cells) == 3 and re.fullmatch(r"[0-9.,]+ ?\w*", cells[2]) for cells in rows):
            builder.note("there is no header, so assumed that the third column is the delay")
            return _Layout(delimiter, 0, ["a", "b", "delay"], (0, 1))
    for delimiter in _DELIMITERS:
        rows = [cells for _, cells in _top(saved, delimiter, comments=False)]
        if rows and all(len(cells) == 2 for cells in rows) and _are_switches(saved, delimiter, rows[0]):
            return _Layout(delimiter, 0, ["a", "b"], (0, 1))
    raise InputError(f"{saved.name}: found no header that names the columns; add a row like {_EXAMPLE}")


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
