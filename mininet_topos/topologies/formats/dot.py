"""Graphviz's DOT language.

pydot, which networkx uses, reads `delay=4us` as 4, fails on an attribute called `name` and on semicolons
between attributes, and takes twice as long for each level of braces. pygraphviz brings 110 MB of libraries.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice, pairwise, product
from typing import Any, NamedTuple

from qoscast.controller.model.errors import InputError, error_context
from qoscast.controller.model.network import MAX_LINKS
from qoscast.mininet_topos.parsing.decoding import DecodedText
from qoscast.mininet_topos.parsing.limits import MAX_VALUES, check_depth
from qoscast.mininet_topos.topologies.formats.attributes import add_nodes, is_absent, read_edge, role_of
from qoscast.mininet_topos.topologies.formats.builder import TopologyBuilder, check_size

MAX_ATTRIBUTES = 100
_TOKEN = re.compile(
    r"""(?:\s|//.*|\#.*|```.*|/\*(?s:.*?)\*/)*+ (?: (?P<sign>--|->|[{}\[\];,=:+]) | (?P<end>\Z)
        | "(?P<quoted>(?:[^"\\]|\\(?s:.))*+)" | (?P<html><)
        | (?P<word>(?:(?<!\w)-(?=[0-9.]))?(?:[0-9.]++[eE][-+](?=[0-9]))?(?:[\w.]|[^\0-\x7f\s])++) | )""",
    re.VERBOSE,
)
_ANGLE_BRACKET = re.compile("[<>]")
_KEYWORDS = ("strict", "graph", "digraph", "subgraph", "node", "edge")
_NAME, _END = "a name", "the end of the file"

Attributes = dict[str, str]


class _Token(NamedTuple):
    kind: str
    """This is _NAME, _END, or the keyword or sign itself."""
    text: str
    line: int


@dataclass
class _Scope:
    """A graph or subgraph: the default attributes that hold in it, and the nodes that it names."""

    defaults: dict[str, Attributes]
    members: dict[str, None] = field(default_factory=dict)
    depth: int = 1


def read(saved: DecodedText) -> TopologyBuilder:
    with error_context(saved.name):
        _check_size_roughly(saved.text)
    parser, builder = _Parser(saved.text), TopologyBuilder()
    try:
        graph = parser.graph()
    except InputError as error:
        raise InputError(f"{saved.name}:{parser.line}: {error}") from None
    nodes = ((f"{saved.name}:{line}", key, _node(values)) for key, (line, values) in parser.nodes.items())
    add_nodes(builder, nodes)
    for (a, b, _), (line, values) in parser.edges.items():
        with error_context(f"{saved.name}:{line}"):
            one_way = parser.directed and values.get("dir") not in ("both", "none")
            builder.add_edge(read_edge(builder, a, b, values, one_way, graph))
        if re.search("[0-9]", values.get("label", "")) and not any(map(role_of, values)):
            builder.note('ignored the links\' labels; give a value as an attribute, like delay="4ms"')
    builder.pair_undirected_edges()
    return builder


def _check_size_roughly(text: str) -> None:
    """Refuses an oversized file long before the parser could."""
    if text.count("--") + text.count("->") > MAX_LINKS:
        undirected, directed = (len(re.findall(rf"(?<!-){sign}(?!-)", text)) for sign in ("--", "->"))
        check_size(links=undirected + directed // 2)
    if next(islice(re.finditer(r'"[^"]*"|\w+|[;,{]', text), MAX_VALUES, None), None):
        raise InputError(f"more than the limit of {MAX_VALUES:,} values")


def _node(values: Attributes) -> dict[str, Any]:
    found: dict[str, Any] = dict(values)
    if "label" in values:
        # \N stands for the node's own name, and \n, \l and \r end a line.
        found["label"] = "" if r"\N" in values["label"] else re.sub(r"\\[nlr]", " ", values["label"])
    if not is_absent(position := values.get("pos", "")):
        found["pos"] = position.strip("()[]! ").split(",")[:2]
    return found


class _Parser:
    """Collects the nodes and edges of one graph, each with its line and its attributes."""

    def __init__(self, text: str) -> None:
        self.nodes: dict[str, tuple[int, Attributes]] = {}
        self.edges: dict[tuple[str, str, int], tuple[int, Attributes]] = {}
        self.line = 1
        self.directed = self._strict = False
        self._work = 0
        self._subgraphs: dict[str, dict[str, None]] = {}
        self._tokens = self._split(text)
        self._next = _Token("", "", 1)

    def graph(self) -> Attributes:
        """Reads the whole text, and returns the graph's own attributes."""
        self._take("")
        self._strict = self._take("strict")
        self.directed = self._take("digraph")
        if not self.directed:
            self._expect("graph")
        self._take(_NAME)
        scope = _Scope({"graph": {}, "node": {}, "edge": {}})
        self._block(scope)
        self._take(";")
        self._expect(_END)
        return scope.defaults["graph"]

    def _split(self, text: str) -> Iterator[_Token]:
        position, counted, line = 0, 0, 1
        while match := _TOKEN.match(text, position):
            kind, position = match.lastgroup, match.end()
            start = match.start(kind) if kind else position
            line, counted = line + text.count("\n", counted, start), start
            value = match[kind] if kind else ""
            if kind == "sign" or (kind == "word" and value.lower() in _KEYWORDS):
                yield _Token(value.lower(), value, line)
            elif kind == "end":
                yield _Token(_END, "", line)
            elif kind == "quoted":
                yield _Token(_NAME, value.replace("\\\n", "").replace('\\"', '"'), line)
            elif kind == "html" and (position := _end_of_html(text, start)):
                yield _Token(
                    _NAME, " ".join(re.sub("<[^<>]*>", " ", text[start + 1 : position - 1]).split()), line
                )
            elif kind == "word":
                yield _Token(_NAME, value, line)
            else:
                self.line, found = line, text[start : start + 30].split("\n")[0]
                if found.startswith(('"', "<", "/*")):
                    raise InputError(f"the {found[: 1 + found.startswith('/')]} here is never closed")
                raise InputError(
                    f"not valid DOT at {found!r}; put a name or value with such signs in double quotes"
                )

    def _count(self, values: int) -> None:
        """Subgraphs and defaults let a short text stand for many values."""
        self._work += values
        if self._work > MAX_VALUES:
            raise InputError(f"more than the limit of {MAX_VALUES:,} values")

    def _take(self, *kinds: str) -> bool:
        """Moves past the next token if it is of one of these kinds."""
        if self._next.kind not in kinds:
            return False
        self.line = self._next.line
        self._next = next(self._tokens)
        return True

    def _expect(self, kind: str) -> str:
        token = self._next
        if not self._take(kind):
            self.line = token.line
            found = f"{_END}; is it cut short?" if token.kind == _END else repr(token.text[:40])
            raise InputError(f"not valid DOT: expected {kind}, but found {found}")
        return token.text

    def _name(self) -> str:
        parts = [self._expect(_NAME)]
        while self._take("+"):
            parts.append(self._expect(_NAME))
        return "".join(parts)

    def _block(self, scope: _Scope) -> None:
        check_depth(scope.depth)
        self._expect("{")
        while self._next.kind not in ("}", _END):
            if self._take(";"):
                continue
            if (kind := self._next.kind) in scope.defaults:
                self._take(kind)
                scope.defaults[kind] = self._attributes(scope.defaults[kind])
            else:
                self._statement(scope)
        self._expect("}")

    def _statement(self, scope: _Scope) -> None:
        line, first = self._next.line, self._name() if self._next.kind == _NAME else None
        if first is not None and self._take("="):
            scope.defaults["graph"] = _merged(scope.defaults["graph"], {first: self._name()})
            return
        groups = [self._nodes(scope, first)]
        while self._take("--", "->"):
            groups.append(self._nodes(scope, None))
        given = self._attributes({})
        if len(groups) == 1:
            for key in groups[0] if first is not None else ():
                self.nodes[key] = self.nodes[key][0], _merged(self.nodes[key][1], given)
        values = _merged(scope.defaults["edge"], given)
        for tails, heads in pairwise(groups):
            if len(self.edges) + len(tails) * len(heads) > 2 * MAX_LINKS:
                check_size(links=MAX_LINKS + 1)
            self._count(len(tails) * len(heads) * (1 + len(values)))
            for a, b in product(tails, heads):
                self._add_edge(a, b, line, values, given)

    def _add_edge(self, a: str, b: str, line: int, values: Attributes, given: Attributes) -> None:
        if not self._strict:
            self.edges[a, b, len(self.edges)] = line, values
            return
        # A strict graph has no parallel edges, so a repeated edge adds its attributes to the first.
        key = (b, a, 0) if not self.directed and (b, a, 0) in self.edges else (a, b, 0)
        self.edges[key] = line, _merged(self.edges[key][1], given) if key in self.edges else values

    def _nodes(self, scope: _Scope, name: str | None) -> list[str]:
        """Reads one end of an edge: a subgraph, or nodes with commas between them. `name` is read already."""
        if name is None and self._next.kind in ("subgraph", "{"):
            inner = _Scope(dict(scope.defaults), depth=scope.depth + 1)
            if self._take("subgraph") and self._next.kind == _NAME:
                inner.members = self._subgraphs.setdefault(self._name(), {})
            self._block(inner)
            self._count(len(inner.members))
            scope.members |= inner.members
            return list(inner.members)
        names: list[str] = []
        while not names or self._take(","):
            names.append(key := self._name() if name is None or names else name)
            while self._take(":"):  # A port only says where the line is drawn.
                self._name()
            self.nodes.setdefault(key, (self.line, scope.defaults["node"]))
            scope.members[key] = None
            check_size(switches=len(self.nodes))
        return names

    def _attributes(self, before: Attributes) -> Attributes:
        found = {}
        while self._take("["):
            while not self._take("]"):
                key = self._name()
                self._expect("=")
                found[key] = self._name()
                self._take(",", ";")
        return _merged(before, found)


def _merged(before: Attributes, added: Attributes) -> Attributes:
    """Never changes `before`, which many nodes or edges may share."""
    merged = before | added if added else before
    if len(merged) > MAX_ATTRIBUTES:
        raise InputError(f"more than the limit of {MAX_ATTRIBUTES} attributes")
    return merged


def _end_of_html(text: str, start: int) -> int:
    """Returns the position after the bracket that closes the one at `start`, or 0 if none does."""
    depth = 0
    for bracket in _ANGLE_BRACKET.finditer(text, start):
        depth += 1 if bracket[0] == "<" else -1
        if not depth:
            return bracket.end()
    return 0
