"""The Inet generator's output: two counts, a line ID X Y for each node, and FROM TO WEIGHT for each link."""

import re
from itertools import islice

from qoscast.controller.model.errors import InputError, error_context
from qoscast.mininet_topos.parsing.decoding import DecodedText
from qoscast.mininet_topos.parsing.numbers import with_decimal_point
from qoscast.mininet_topos.topologies.formats.builder import (
    TopologyBuilder,
    check_declared,
    check_size,
    read_number,
)
from qoscast.mininet_topos.topologies.formats.elements import Edge, Node

_COUNTS = re.compile(r"([0-9]{1,15})\s+([0-9]{1,15})")
_SAMPLE = 50


def fits(saved: DecodedText) -> bool:
    """An edge list may start with counts too, but then its rows are as many as its links."""
    lines = (line for _, line in saved.lines())
    if not (counts := _COUNTS.fullmatch(next(lines, ""))):
        return False
    nodes, links = map(int, counts.groups())
    sample = [line.split() for line in islice(lines, min(nodes, _SAMPLE))]
    numbers = [words[0] for words in sample if len(words) == 3]
    numbered = any(numbers == [str(n + first) for n in range(len(sample))] for first in (0, 1))
    return bool(sample) and numbered and len(sample) + sum(1 for _ in lines) not in (links, len(sample))


def read(saved: DecodedText) -> TopologyBuilder:
    builder, lines = TopologyBuilder(), saved.lines()
    place, first = next(lines, (saved.name, ""))
    with error_context(place):
        if not (counts := _COUNTS.fullmatch(first)):
            raise InputError("an Inet file starts with its numbers of nodes and links")
        nodes, links = map(int, counts.groups())
        check_size(nodes, links)
    for place, line in lines:
        with error_context(place):
            is_node = len(builder.nodes) < nodes
            if len(words := line.split()) != 3:
                raise InputError("write a node as ID X Y" if is_node else "write a link as FROM TO WEIGHT")
            if is_node:
                x, y = (read_number(with_decimal_point(word)) for word in words[1:])
                builder.add_node(words[0], Node(point=(x, y)))
            else:
                builder.add_edge(Edge(words[0], words[1], cost=read_number(with_decimal_point(words[2]), 0)))
    check_declared(saved.name, "nodes", nodes, len(builder.nodes))
    check_declared(saved.name, "links", links, len(builder.edges))
    builder.note("read it as Inet's format, with the weights as costs")
    return builder
