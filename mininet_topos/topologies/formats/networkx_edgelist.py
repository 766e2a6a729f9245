"""What networkx's `write_edgelist` writes: two nodes, then their edge's attributes as a Python dictionary.

networkx's own reader skips a line that it cannot split, and cannot read back the numpy numbers that it wrote.
"""

import ast
import re
import warnings
from itertools import islice
from typing import Any

from qoscast.controller.model.errors import InputError, error_context
from qoscast.controller.model.network import MAX_LINKS
from qoscast.mininet_topos.parsing.decoding import DecodedText
from qoscast.mininet_topos.topologies.formats.attributes import read_edge
from qoscast.mininet_topos.topologies.formats.builder import TopologyBuilder, check_size
from qoscast.mininet_topos.topologies.formats.rows import DELIMITERS

MAX_LINE = 10_000
_NUMPY_NUMBER = re.compile(r"\b(?:np|numpy)\.\w+\(([^()]*)\)")
_NOT_A_NUMBER = re.compile(r"(?<=: )nan\b")
_TUPLE = re.compile(r"\(([^()]*)\)")


def fits(saved: DecodedText) -> bool:
    _, first = next(saved.lines(), ("", ""))
    return bool(re.match(r"""[^{]+[ \t,;|]\{\s*(\}|["'].*\})""", first[:MAX_LINE]))


def read(saved: DecodedText) -> TopologyBuilder:
    builder = TopologyBuilder()
    lines = list(islice(saved.lines(), 2 * MAX_LINKS + 2))
    with error_context(saved.name):
        check_size(links=len(lines) // 2)
    ends = []
    for place, line in lines:
        with error_context(place):
            if len(line) > MAX_LINE:
                raise InputError(f"longer than the limit of {MAX_LINE:,} characters")
            ends.append(_ends(line.partition("{")[0]))
    one_way = builder.are_directions(ends, "row")
    with error_context(saved.name):
        check_size(len({end for pair in ends for end in pair}), len(ends) // (2 if one_way else 1))
    for (place, line), (a, b) in zip(lines, ends, strict=True):
        with error_context(place):
            builder.add_edge(read_edge(builder, a, b, _attributes(line), one_way, {}), with_nodes=True)
    return builder


def _ends(text: str) -> tuple[str, str]:
    # The node (0, 1) of a grid is called 0-1, as in a graph that is given in Python.
    text = _TUPLE.sub(lambda node: "-".join(part.strip(" '") for part in node[1].split(",")), text)
    for delimiter in DELIMITERS:
        names = [name.strip() for name in text.split(delimiter) if name.strip()]
        # A comma may be part of a name, unless one also comes before the attributes.
        if len(names) == 2 and (delimiter.isspace() or text.rstrip().endswith(delimiter)):
            return names[0], names[1]
    raise InputError(
        "write a link as two names and its attributes, like s1 s2 {'delay': 5};"
        " if names have spaces, put tabs between the three"
    )


def _attributes(line: str) -> dict[Any, Any]:
    if "{" not in line:
        return {}
    text = _NOT_A_NUMBER.sub("None", _NUMPY_NUMBER.sub(r"\1", line[line.index("{") :]))
    try:
        with warnings.catch_warnings(action="ignore"):
            values = ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        values = None
    if not isinstance(values, dict):
        raise InputError(f"cannot read the attributes {text[:60]}; write them like {{'delay': 5}}")
    return values
