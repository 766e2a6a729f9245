"""The BRITE generator's own format. Switches are named by their numbers."""

import re

from qoscast.controller.model.errors import InputError, error_context
from qoscast.controller.model.units import parse_delay, parse_rate
from qoscast.mininet_topos.parsing.decoding import DecodedText
from qoscast.mininet_topos.topologies.formats.builder import (
    MAX_KM,
    TopologyBuilder,
    check_declared,
    check_size,
    read_number,
)
from qoscast.mininet_topos.topologies.formats.elements import Edge, Node

LEAST_MBIT = 0.001
_HEADING = re.compile(r"(nodes|edges)\s*:\s*\(\s*([0-9]{1,15})\s*\)\s*:?", re.IGNORECASE)


def read(saved: DecodedText) -> TopologyBuilder:
    builder, section = TopologyBuilder(), ""
    declared: dict[str, int] = {}
    for place, line in saved.lines():
        with error_context(place):
            if heading := _HEADING.fullmatch(line):
                section = heading[1].lower()
                declared[section] = int(heading[2])
                check_size(declared.get("nodes", 0), declared.get("edges", 0) // 2)
            elif section == "nodes":
                _read_node(builder, line.split())
            elif section == "edges":
                _read_edge(builder, line.split())
    for what, count in ("nodes", len(builder.nodes)), ("edges", len(builder.edges)):
        if what not in declared:
            raise InputError(f"{saved.name}: has no line like `{what.title()}: ( 100 )`")
        check_declared(saved.name, what, declared[what], count)
    return builder


def _read_node(builder: TopologyBuilder, words: list[str]) -> None:
    if len(words) < 3:
        raise InputError("a node starts with ID X Y")
    builder.add_node(words[0], Node(point=(read_number(words[1]), read_number(words[2]))))


def _read_edge(builder: TopologyBuilder, words: list[str]) -> None:
    if len(words) < 6:
        raise InputError("an edge starts with ID FROM TO LENGTH DELAY BANDWIDTH")
    edge = Edge(words[1], words[2], one_way=words[-1].upper() == "D")
    length, delay, mbit = map(read_number, words[3:6])
    # BRITE writes -1 for what its model does not give.
    if delay >= 0:
        edge.delay = parse_delay(delay)
    elif length >= 0:
        edge.km = read_number(length, most=MAX_KM)
    if mbit >= 0:
        edge.bandwidth = parse_rate(max(mbit, LEAST_MBIT))
        if mbit < LEAST_MBIT:
            builder.note("raised bandwidths below 1 kbit/s to that")
    builder.add_edge(edge)
