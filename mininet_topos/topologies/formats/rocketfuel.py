"""Rocketfuel's `latencies.intra`: a line for each direction of a link, with its delay in ms."""

from itertools import islice
from pathlib import PurePath

from controller.model.errors import InputError, naming
from controller.model.network import MAX_LINKS
from controller.model.units import parse_delay
from mininet_topos.reading.numbers import with_decimal_point
from mininet_topos.reading.saved_text import SavedText
from mininet_topos.topologies.formats.sketch import Edge, Sketch, check_size, read_number


def read(saved: SavedText) -> Sketch:
    sketch = Sketch()
    # Its `weights.intra` looks the same.
    weights = "weights" in PurePath(saved.name).name.lower()
    lines = list(islice(saved.lines(), 2 * MAX_LINKS + 2))
    with naming(saved.name):
        check_size(links=len(lines) // 2)
    for place, line in lines:
        with naming(place):
            if len(words := line.split()) != 3:
                raise InputError("write a link as FROM TO DELAY")
            edge, value = Edge(words[0], words[1], one_way=True), with_decimal_point(words[2])
            if weights:
                edge.cost = read_number(value, least=0)
            else:
                edge.delay = parse_delay(value)
            sketch.add_edge(edge, with_nodes=True)
    return sketch
