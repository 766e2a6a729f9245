"""Tells a topology file's format from its suffix or its content. A format is named after its reader."""

import re
from pathlib import PurePath

from qoscast.controller.model.errors import InputError
from qoscast.mininet_topos.parsing.decoding import DecodedText

NATIVE = "native"
TABLE = "tables"
PYTHON = "mininet_python"
SUPPORTED = (
    "native YAML and JSON, Mininet's Python files, MiniEdit, GML, GraphML, GEXF, DOT, Pajek, node-link JSON,"
    " edge lists, adjacency matrices, SNDlib, REPETITA, BRITE, Inet, Rocketfuel and SteinLib"
)
_BY_SUFFIX = {
    ".json": NATIVE,
    ".yaml": NATIVE,
    ".yml": NATIVE,
    ".mn": NATIVE,
    ".py": PYTHON,
    ".stp": "steinlib",
    ".gml": "gml",
    ".graphml": "xml",
    ".gexf": "xml",
    ".xml": "xml",
    ".dot": "dot",
    ".gv": "dot",
    ".brite": "brite",
    ".intra": "rocketfuel",
    ".inet": "inet",
    ".csv": TABLE,
    ".tsv": TABLE,
}
_LOOK_LIKE_EDGE_LISTS = {".adjlist": "an adjacency list", ".metis": "METIS", ".mtx": "Matrix Market"}
_BY_CONTENT = {
    r"33D32945|section +(comments?|graph) *$": "steinlib",
    r"<(\?xml|graphml|network|gexf)\b": "xml",
    r"\?SNDlib|nodes *\( *$": "sndlib",
    r"topology: *\( *[0-9]+ nodes": "brite",
    r"\*vertices\b": "pajek",
    r'(strict\s+)?(di)?graph\b\s{0,9}("[^"]{0,200}"|[\w.]{0,200})\s{0,99}\{': "dot",
    r"graph\s*\[": "gml",
    r"(from|import) +mininet\b": PYTHON,
    r"""["']?(links|switches|hosts|version|nodes|topology)["']? *:""": NATIVE,
}
"""A file with an unknown suffix has the first format whose pattern starts a line near its top."""
_DOCUMENT_START = re.compile(r"(?:\s|#.*)*+(?:\{|\[\s*[{\[]|---\s)")


def detect_format(saved: DecodedText) -> str:
    suffix = PurePath(saved.name).suffix.lower()
    if suffix in _LOOK_LIKE_EDGE_LISTS:
        raise unsupported(saved.name, _LOOK_LIKE_EDGE_LISTS[suffix])
    top = saved.text[:65536]
    fitting = (name for start, name in _BY_CONTENT.items() if re.search(rf"(?im)^[ \t]*(?:{start})", top))
    return _BY_SUFFIX.get(suffix) or next(fitting, NATIVE if _DOCUMENT_START.match(top) else TABLE)


def unsupported(name: str, what: str = "this file's format", advice: str = "") -> InputError:
    return InputError(
        f"{name}: {what} is not supported. qoscast reads {SUPPORTED}" + (advice and f". {advice}")
    )
