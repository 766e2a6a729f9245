"""SNDlib networks, in its native format and in XML. Demands and admissible paths are not read."""

import re
from collections.abc import Sequence

from controller.model.errors import InputError, naming
from controller.model.units import parse_rate
from mininet_topos.reading.saved_text import SavedText
from mininet_topos.topologies.formats.delays import Surface
from mininet_topos.topologies.formats.sketch import Edge, Node, Sketch, read_number
from mininet_topos.topologies.formats.xml_tree import Element

_SECTION = re.compile(r"(\w+)\s*\(")
_NODE = re.compile(r"([^\s()]+)\s*(?:\(\s*([^\s()]+)\s+([^\s()]+)\s*\))?")
_LINK = re.compile(r"[^\s()]+\s*\(\s*([^\s()]+)\s+([^\s()]+)\s*\)([^()]*)\(([^()]*)\)")


def read(saved: SavedText) -> Sketch:
    # This form does not mark pixel coordinates. They show by being out of range.
    sketch, section = Sketch(surface=Surface.GLOBE), ""
    seen = set()
    for place, whole in saved.lines():
        line = whole.partition(" #")[0].strip()
        if section not in ("NODES", "LINKS"):
            if opening := _SECTION.fullmatch(line):
                seen.add(section := opening[1].upper())
        elif line == ")":
            section = ""
        else:
            with naming(place):
                (_read_node if section == "NODES" else _read_link)(sketch, line)
    if section in ("NODES", "LINKS") or "LINKS" not in seen:
        raise InputError(f"{saved.name}: needs whole NODES and LINKS sections; is the file cut short?")
    return _with_costs(sketch)


def _read_node(sketch: Sketch, line: str) -> None:
    if not (node := _NODE.fullmatch(line)):
        raise InputError("write a node as NAME ( LONGITUDE LATITUDE )")
    _add_node(sketch, *node.groups())


def _read_link(sketch: Sketch, line: str) -> None:
    if not (link := _LINK.fullmatch(line)) or len(numbers := link[3].split()) != 4:
        raise InputError("write a link as NAME ( A B ) CAPACITY ITS_COST ROUTING_COST SETUP_COST ( MODULES )")
    _add_link(sketch, link[1], link[2], numbers[0], numbers[2], link[4].split()[::2])


def read_xml(name: str, root: Element) -> Sketch:
    kinds = {nodes.attributes.get("coordinatesType") for nodes in root.all("networkStructure", "nodes")}
    sketch = Sketch(surface=Surface.SCREEN if "pixel" in kinds else Surface.GLOBE)
    for node in root.all("networkStructure", "nodes", "node"):
        with naming(f"{name}:{node.line}"):
            _add_node(sketch, node.required("id"), *(node.text_at("coordinates", axis) for axis in "xy"))
    for link in root.all("networkStructure", "links", "link"):
        with naming(f"{name}:{link.line}"):
            if not (a := link.text_at("source")) or not (b := link.text_at("target")):
                raise InputError("a link needs a <source> and a <target>")
            installed, cost = link.text_at("preInstalledModule", "capacity"), link.text_at("routingCost")
            modules = [each.text for each in link.all("additionalModules", "addModule", "capacity")]
            _add_link(sketch, a, b, installed or "0", cost or "0", modules)
    return _with_costs(sketch)


def _add_node(sketch: Sketch, name: str, x: str | None, y: str | None) -> None:
    sketch.add_node(name, Node(point=(read_number(x), read_number(y)) if x and y else None))


def _add_link(sketch: Sketch, a: str, b: str, installed: str, cost: str, modules: Sequence[str]) -> None:
    capacity = read_number(installed, least=0)
    if not capacity and (capacity := max((read_number(each, least=0) for each in modules), default=0)):
        sketch.note("assumed that a link with no installed capacity has that of its largest module")
    with naming("capacity"):
        bandwidth = parse_rate(capacity) if capacity else None
    sketch.add_edge(Edge(a, b, cost=read_number(cost, least=0), bandwidth=bandwidth))


def _with_costs(sketch: Sketch) -> Sketch:
    """Routing costs that are all 0 mean that the network has none."""
    if not any(edge.cost for edge in sketch.edges):
        for edge in sketch.edges:
            edge.cost = None
    return sketch
