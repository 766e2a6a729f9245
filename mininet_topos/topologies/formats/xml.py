"""The two XML formats, told apart by their outermost element."""

from qoscast.controller.model.errors import InputError
from qoscast.mininet_topos.parsing.decoding import DecodedText
from qoscast.mininet_topos.topologies.formats import graphml, sndlib
from qoscast.mininet_topos.topologies.formats.builder import TopologyBuilder
from qoscast.mininet_topos.topologies.formats.xml_tree import parse_xml


def read(saved: DecodedText) -> TopologyBuilder:
    root = parse_xml(saved)
    if root.tag == "graphml":
        return graphml.read_xml(saved.name, root)
    if root.all("networkStructure"):
        return sndlib.read_xml(saved.name, root)
    raise InputError(f"{saved.name}: <{root.tag[:40]}> is neither GraphML nor an SNDlib network")
