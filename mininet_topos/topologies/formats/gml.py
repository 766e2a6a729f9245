"""GML, as the Topology Zoo, networkx and yEd write it.

networkx's reader refuses repeated labels, and parallel links in a file that does not declare them. Much
of the Zoo has one or the other.
"""

import html
import re
from dataclasses import dataclass, field
from typing import Any

from qoscast.controller.model.errors import InputError, error_context
from qoscast.mininet_topos.parsing.decoding import DecodedText
from qoscast.mininet_topos.parsing.limits import MAX_VALUES, check_depth
from qoscast.mininet_topos.topologies.formats.attributes import add_nodes, is_true, read_edge
from qoscast.mininet_topos.topologies.formats.builder import TopologyBuilder, check_size

_ITEM = re.compile(
    r"""(?:\s|\#.*)*+ (?: (?P<close>\]) | (?P<end>\Z) |
        (?P<key>[^\W\d][\w.-]*+) \s*+ (?: (?P<open>\[) | "(?P<text>[^"]*+)" | (?P<word>[^\s\[\]"]++) ) | )""",
    re.VERBOSE,
)
_ENTITY = re.compile(r"&(?:\w{1,32}|#[0-9]{1,7}|#[xX][0-9a-fA-F]{1,6});")


@dataclass
class _Block:
    """The contents of one `key [ ... ]`: its plain values and its nested blocks."""

    line: int
    values: dict[str, Any] = field(default_factory=dict)
    blocks: dict[str, list["_Block"]] = field(default_factory=dict)

    def flat(self) -> dict[str, Any]:
        return self.values | {key: blocks[0].values for key, blocks in self.blocks.items()}


def read(saved: DecodedText) -> TopologyBuilder:
    with error_context(saved.name):  # Refuse an oversized file before the slow parsing.
        per_link = 2 if re.search(r"directed\s+1", saved.text) else 1
        check_size(links=saved.text.count("edge [") // per_link)
    graphs = _parse(saved).blocks.get("graph", [])
    if len(graphs) != 1:
        raise InputError(f"{saved.name}: must hold one `graph [ ... ]`, but holds {len(graphs)}")
    graph, builder = graphs[0], TopologyBuilder()

    def required(block: _Block, key: str) -> str:
        if key not in block.values:
            raise InputError(f"{saved.name}:{block.line}: {key} is required")
        return str(block.values[key])

    nodes = graph.blocks.get("node", [])
    add_nodes(builder, ((f"{saved.name}:{node.line}", required(node, "id"), node.flat()) for node in nodes))
    one_way = is_true(graph.values.get("directed"))
    for edge in graph.blocks.get("edge", []):
        a, b = required(edge, "source"), required(edge, "target")
        with error_context(f"{saved.name}:{edge.line}"):
            builder.add_edge(read_edge(builder, a, b, edge.values, one_way, graph.values))
    if not is_true(graph.values.get("multigraph")):
        builder.pair_undirected_edges()
    return builder


def _parse(saved: DecodedText) -> _Block:
    text, name = saved.text, saved.name
    stack = [_Block(1)]
    line, counted = 1, 0
    for count, item in enumerate(_ITEM.finditer(text)):
        kind = item.lastgroup
        if count > MAX_VALUES:
            raise InputError(f"{name}: more than the limit of {MAX_VALUES:,} values")
        if kind in ("word", "text"):
            value = item[kind]
            if "&" in value:
                value = _ENTITY.sub(lambda entity: html.unescape(entity[0]), value)
            values, key = stack[-1].values, item["key"].lower()
            # networkx writes a list, such as a position, by repeating its key.
            values[key] = (values[key], value) if key == "pos" and isinstance(values.get(key), str) else value
            if value == "_networkx_list_start":
                del values[key]
            continue
        line, counted = line + text.count("\n", counted, item.end()), item.end()
        if kind == "open":
            key = item["key"].lower()
            siblings = stack[-1].blocks.setdefault(key, [])
            siblings.append(_Block(line))
            stack.append(siblings[-1])
            with error_context(f"{name}:{line}"):
                check_depth(len(stack) - 1)
                check_size(len(siblings) * (key == "node"), len(siblings) // 2 * (key == "edge"))
        elif kind == "close" and len(stack) > 1:
            stack.pop()
        elif kind == "end":
            break
        else:
            found = "]" if kind else text[counted:][:40].split("\n")[0]
            raise InputError(f"{name}:{line}: not valid GML: expected a key and its value, found {found!r}")
    if len(stack) > 1:
        raise InputError(f"{name}:{stack[-1].line}: this [ is never closed; is the file cut short?")
    return stack[0]
