"""SteinLib's STP format. Switches are named by their numbers, and an edge's weight is its cost."""

from qoscast.controller.model.errors import InputError, error_context
from qoscast.mininet_topos.parsing.decoding import DecodedText
from qoscast.mininet_topos.topologies.formats.builder import TopologyBuilder, check_size, read_number
from qoscast.mininet_topos.topologies.formats.elements import Edge

_FORMS = {
    "nodes": "Nodes COUNT",
    "edges": "Edges COUNT",
    "arcs": "Arcs COUNT",
    "terminals": "Terminals COUNT",
    "e": "E NODE NODE WEIGHT",
    "a": "A NODE NODE WEIGHT",
    "t": "T NODE",
    "tp": "TP NODE PRIZE",
    "root": "Root NODE",
    "rootp": "RootP NODE",
    "dd": "DD NODE X Y",
}


def read(saved: DecodedText) -> TopologyBuilder:
    builder, section = TopologyBuilder(), ""
    declared: dict[str, int] = {}
    terminals = 0
    for place, line in saved.lines():
        keyword, *words = line.lower().split()
        if keyword == "eof":
            break
        if keyword in ("section", "end"):
            section = " ".join(words) if keyword == "section" else ""
        elif section in ("graph", "terminals", "coordinates") and keyword in _FORMS:
            with error_context(place):
                if len(words) < _FORMS[keyword].count(" "):
                    raise InputError(f"write it as {_FORMS[keyword]}")
                if _FORMS[keyword].endswith("COUNT"):
                    declared[keyword] = int(read_number(words[0], least=0))
                    _declare(builder, keyword, declared[keyword])
                else:
                    _add(builder, keyword, words)
                    terminals += keyword in ("t", "tp")
        elif section in ("graph", "terminals"):
            raise InputError(f"{place}: cannot read {line[:40]!r} in the {section} section")
    with error_context(saved.name):
        if section:
            raise InputError(f"the {section[:40]} section has no END; is the file cut short?")
        arcs = sum(edge.one_way for edge in builder.edges)
        for what, count in ("edges", len(builder.edges) - arcs), ("arcs", arcs):
            if declared.get(what, count) != count:
                raise InputError(f"declares {declared[what]:,} {what}, but lists {count:,}")
        # Some sets count the root among the terminals without listing it as one.
        marked = sum(node.terminal for node in builder.nodes.values())
        if declared.get("terminals", terminals) not in (terminals, marked):
            raise InputError(f"declares {declared['terminals']:,} terminals, but lists {terminals:,}")
    return builder


def _declare(builder: TopologyBuilder, what: str, count: int) -> None:
    if what == "nodes":
        check_size(switches=count)
        for number in range(1, count + 1):
            builder.add_node(str(number))
    elif what != "terminals":
        check_size(links=count // 2 if what == "arcs" else count)


def _add(builder: TopologyBuilder, keyword: str, words: list[str]) -> None:
    if keyword in ("e", "a"):
        builder.add_edge(
            Edge(words[0], words[1], cost=read_number(words[2], least=0), one_way=keyword == "a")
        )
        return
    node = builder.node(words[0])
    if keyword == "dd":
        node.point = read_number(words[1]), read_number(words[2])
        return
    node.terminal = True
    node.root |= keyword.startswith("root")
    if keyword == "tp":
        builder.note("ignored the terminals' prizes")
