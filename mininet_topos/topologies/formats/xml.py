"""The XML formats, told apart by their outermost element."""

from qoscast.mininet_topos.parsing.decoding import DecodedText
from qoscast.mininet_topos.topologies.formats import gexf, graphml, sndlib
from qoscast.mininet_topos.topologies.formats.builder import TopologyBuilder
from qoscast.mininet_topos.topologies.formats.detection import unsupported
from qoscast.mininet_topos.topologies.formats.xml_tree import parse_xml


def read(saved: DecodedText) -> TopologyBuilder:
    root = parse_xml(saved)
    if root.tag == "graphml":
        return graphml.read_xml(saved.name, root)
    if root.tag == "gexf":
        return gexf.read_xml(saved.name, root)
    if root.all("networkStructure"):
        return sndlib.read_xml(saved.name, root)
    raise unsupported(saved.name, f"XML that starts with <{root.tag[:40]}>")
