"""Rocketfuel's `latencies.intra`: a line for each direction of a link, with its delay in ms."""

from itertools import islice
from pathlib import PurePath

from qoscast.controller.model.errors import InputError, error_context
from qoscast.controller.model.network import MAX_LINKS
from qoscast.controller.model.units import parse_delay
from qoscast.mininet_topos.parsing.decoding import DecodedText
from qoscast.mininet_topos.parsing.numbers import with_decimal_point
from qoscast.mininet_topos.topologies.formats.builder import TopologyBuilder, check_size, read_number
from qoscast.mininet_topos.topologies.formats.elements import Edge


def read(saved: DecodedText) -> TopologyBuilder:
    builder = TopologyBuilder()
    # Its `weights.intra` looks the same.
    weights = "weights" in PurePath(saved.name).name.lower()
    lines = list(islice(saved.lines(), 2 * MAX_LINKS + 2))
    with error_context(saved.name):
        check_size(links=len(lines) // 2)
    for place, line in lines:
        with error_context(place):
            if len(words := line.split()) != 3:
                raise InputError("write a link as FROM TO DELAY")
            edge, value = Edge(words[0], words[1], one_way=True), with_decimal_point(words[2])
            if weights:
                edge.cost = read_number(value, least=0)
            else:
                edge.delay = parse_delay(value)
            builder.add_edge(edge, with_nodes=True)
    return builder
