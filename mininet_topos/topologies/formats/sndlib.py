"""SNDlib networks, in its native format and in XML. Demands and admissible paths are not read."""

import re
from collections.abc import Sequence

from qoscast.controller.model.errors import InputError, error_context
from qoscast.controller.model.units import parse_rate
from qoscast.mininet_topos.parsing.decoding import DecodedText
from qoscast.mininet_topos.topologies.formats.builder import TopologyBuilder, read_number
from qoscast.mininet_topos.topologies.formats.elements import Coordinates, Edge, Node
from qoscast.mininet_topos.topologies.formats.xml_tree import Element

_SECTION = re.compile(r"(\w+)\s*\(")
_NODE = re.compile(r"([^\s()]+)\s*(?:\(\s*([^\s()]+)\s+([^\s()]+)\s*\))?")
_LINK = re.compile(r"[^\s()]+\s*\(\s*([^\s()]+)\s+([^\s()]+)\s*\)([^()]*)\(([^()]*)\)")


def read(saved: DecodedText) -> TopologyBuilder:
    # This form does not mark pixel coordinates. They show by being out of range.
    builder, section = TopologyBuilder(coordinates=Coordinates.GLOBE), ""
    seen = set()
    for place, whole in saved.lines():
        line = whole.partition(" #")[0].strip()
        if section not in ("NODES", "LINKS"):
            if opening := _SECTION.fullmatch(line):
                seen.add(section := opening[1].upper())
        elif line == ")":
            section = ""
        else:
            read_line = _read_node if section == "NODES" else _read_link
            with error_context(place):
                read_line(builder, line)
    if section in ("NODES", "LINKS") or "LINKS" not in seen:
        raise InputError(f"{saved.name}: needs whole NODES and LINKS sections; is the file cut short?")
    return _with_costs(builder)


def _read_node(builder: TopologyBuilder, line: str) -> None:
    if not (node := _NODE.fullmatch(line)):
        raise InputError("write a node as NAME ( LONGITUDE LATITUDE )")
    _add_node(builder, *node.groups())


def _read_link(builder: TopologyBuilder, line: str) -> None:
    if not (link := _LINK.fullmatch(line)) or len(numbers := link[3].split()) != 4:
        raise InputError("write a link as NAME ( A B ) CAPACITY ITS_COST ROUTING_COST SETUP_COST ( MODULES )")
    _add_link(builder, link[1], link[2], numbers[0], numbers[2], link[4].split()[::2])


def read_xml(name: str, root: Element) -> TopologyBuilder:
    kinds = {nodes.attributes.get("coordinatesType") for nodes in root.all("networkStructure", "nodes")}
    builder = TopologyBuilder(coordinates=Coordinates.SCREEN if "pixel" in kinds else Coordinates.GLOBE)
    for node in root.all("networkStructure", "nodes", "node"):
        with error_context(f"{name}:{node.line}"):
            _add_node(builder, node.required("id"), *(node.text_at("coordinates", axis) for axis in "xy"))
    for link in root.all("networkStructure", "links", "link"):
        with error_context(f"{name}:{link.line}"):
            if not (a := link.text_at("source")) or not (b := link.text_at("target")):
                raise InputError("a link needs a <source> and a <target>")
            installed, cost = link.text_at("preInstalledModule", "capacity"), link.text_at("routingCost")
            modules = [each.text for each in link.all("additionalModules", "addModule", "capacity")]
            _add_link(builder, a, b, installed or "0", cost or "0", modules)
    return _with_costs(builder)


def _add_node(builder: TopologyBuilder, name: str, x: str | None, y: str | None) -> None:
    builder.add_node(name, Node(point=(read_number(x), read_number(y)) if x and y else None))


def _add_link(
    builder: TopologyBuilder, a: str, b: str, installed: str, cost: str, modules: Sequence[str]
) -> None:
    capacity = read_number(installed, least=0)
    if not capacity and (capacity := max((read_number(each, least=0) for each in modules), default=0)):
        builder.note("assumed that a link with no installed capacity has that of its largest module")
    with error_context("capacity"):
        bandwidth = parse_rate(capacity) if capacity else None
    builder.add_edge(Edge(a, b, cost=read_number(cost, least=0), bandwidth=bandwidth))


def _with_costs(builder: TopologyBuilder) -> TopologyBuilder:
    """Routing costs that are all 0 mean that the network has none."""
    if not any(edge.cost for edge in builder.edges):
        for edge in builder.edges:
            edge.cost = None
    return builder
