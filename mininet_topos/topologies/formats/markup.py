"""The two XML formats, told apart by their outermost element."""

from controller.model.errors import InputError
from mininet_topos.reading.saved_text import SavedText
from mininet_topos.topologies.formats import graphml, sndlib
from mininet_topos.topologies.formats.sketch import Sketch
from mininet_topos.topologies.formats.xml_tree import parse_xml


def read(saved: SavedText) -> Sketch:
    root = parse_xml(saved)
    if root.tag == "graphml":
        return graphml.read_xml(saved.name, root)
    if root.all("networkStructure"):
        return sndlib.read_xml(saved.name, root)
    raise InputError(f"{saved.name}: <{root.tag[:40]}> is neither GraphML nor an SNDlib network")
