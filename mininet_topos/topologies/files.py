"""Detects a topology file's format, and reads it. Each reader is imported only when it is needed."""

import re
import unicodedata
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from qoscast.controller.model.errors import InputError, error_context
from qoscast.controller.model.network import MAX_LINKS, Network
from qoscast.mininet_topos.parsing.decoding import DecodedText, read_text
from qoscast.mininet_topos.parsing.yaml_json import parse_document
from qoscast.mininet_topos.topologies.native import read_native

_NATIVE = "native"
_BY_SUFFIX = {
    ".json": _NATIVE,
    ".yaml": _NATIVE,
    ".yml": _NATIVE,
    ".stp": "steinlib",
    ".gml": "gml",
    ".graphml": "xml",
    ".xml": "xml",
    ".brite": "brite",
    ".intra": "rocketfuel",
    ".csv": "edgelist",
    ".tsv": "edgelist",
}
_BY_CONTENT = {
    r"33D32945|section +(comments?|graph) *$": "steinlib",
    r"<(\?xml|graphml|network)\b": "xml",
    r"\?SNDlib|nodes *\( *$": "sndlib",
    r"topology: *\( *[0-9]+ nodes": "brite",
    r"graph\s*\[": "gml",
    r"""[{\[]|---|["']?(links|switches|hosts|version|nodes|topology)["']? *:""": _NATIVE,
}
"""A file with an unknown suffix has the first format whose pattern starts a line near its top."""


def read_topology_file(path: Path) -> Network:
    saved = read_text(path)
    reader = _BY_SUFFIX.get(path.suffix.lower()) or _by_content(saved)
    if reader == _NATIVE:
        # Counting the links' first keys refuses an oversized file long before the parser could.
        if sum(map(saved.text.count, ("{a: ", " a: ", '"a":'))) > MAX_LINKS:
            raise InputError(f"{path}: more than the limit of {MAX_LINKS:,} links")
        document = parse_document(saved)
        if not isinstance(document.data, dict) or "nodes" not in document.data:
            return read_native(document)
        builder = import_module(f"{__package__}.formats.graphs").read_node_link(document)
    else:
        saved = replace(saved, text=unicodedata.normalize("NFC", saved.text))
        with saved.blaming_the_encoding():
            builder = import_module(f"{__package__}.formats.{reader}").read(saved)
        saved.require_readable(lambda: "".join(node.label or key for key, node in builder.nodes.items()))
    with error_context(saved.name):
        network: Network = builder.network()
    return network


def _by_content(saved: DecodedText) -> str:
    top = saved.text[:65536]
    fitting = (name for start, name in _BY_CONTENT.items() if re.search(rf"(?im)^[ \t]*(?:{start})", top))
    return next(fitting, "edgelist")
