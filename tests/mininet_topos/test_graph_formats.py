"""The formats of graph tools, tables without a header, and what is said when a reading is a guess."""

import io

import networkx as nx
import numpy as np
import pytest

from qoscast.controller.model.errors import InputError
from qoscast.controller.model.units import MS
from qoscast.mininet_topos.topologies import load_topology
from qoscast.mininet_topos.topologies.formats.graphs import from_networkx
from tests.mininet_topos.samples import DOT, GEXF, INET, MATRIX, NETWORKX, PAJEK, REPETITA, SAMPLES, links

WHOLE = [("Oslo", "Umeå", 2.5, 40, 7), ("Turku", "Umeå", 4, 2500, 3)]
DELAYS = [("Oslo", "Umeå", 2.5, 100, 1), ("Turku", "Umeå", 4, 100, 1)]


@pytest.fixture
def load(write):
    return lambda content, name="net.txt": load_topology(str(write(content, name)))


def ends(network):
    return " ".join("-".join(link.switches) for link in network.links)


@pytest.mark.parametrize(
    ("name", "expected", "note"),
    [
        ("north.graph", WHOLE, "microseconds"),
        ("north.dot", WHOLE, ""),
        ("north.gexf", WHOLE, ""),
        ("north.edgelist", WHOLE, ""),
        ("north.net", [("Oslo", "Umeå", 10, 100, 7), ("Turku", "Umeå", 8, 100, 3)], "values are costs"),
        ("matrix.csv", DELAYS, "matrix of delays in ms"),
        ("inet.txt", [("0", "1", 10, 100, 7), ("1", "2", 2, 100, 3)], "Inet's format"),
        ("counted.txt", DELAYS, "counts: 3 switches and 2 links"),
    ],
)
def test_each_format_with_any_name_and_encoding(load, name, expected, note):
    network = load(SAMPLES[name], name)
    assert links(network) == expected and note in "".join(network.notes)
    assert load(("\n" + SAMPLES[name]).replace("\n", " \r\n").encode("utf-16"), "download") == network


def test_places_and_marks(load):
    assert load(REPETITA).attributes["Oslo"] == {"x": 10.75, "y": 59.91}
    assert load(DOT).attributes == {"Turku": {"x": 3, "y": 4}}
    assert load(GEXF).attributes == {"Oslo": {"x": 1, "y": 2}, "Turku": {"terminal": True}}


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph])
@pytest.mark.parametrize("save", [nx.write_gexf, nx.write_edgelist, nx.write_pajek])
def test_what_networkx_writes(load, kind, save):
    graph = kind([("x", "y", {"weight": 2, "delay": "3ms"}), ("y", "z", {"weight": 4, "delay": "1ms"})])
    if kind is nx.DiGraph:
        graph.add_edges_from([("y", "x", {"weight": 9, "delay": "5ms"}), ("z", "y", graph["y"]["z"])])
    save(graph, file := io.BytesIO())
    assert load(file.getvalue()).links == from_networkx(graph).links


def test_networkx_lists_with_tuples_and_with_spaces_in_names(load):
    assert ends(load("\n".join(nx.generate_edgelist(nx.grid_2d_graph(1, 2))))) == "0-0-0-1"
    assert ends(load("New York\tReno, NV\t{}\n")) == "New York-Reno, NV"
    assert ends(load("a b {}\nb c {}\n")) == "a-b b-c"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("graph { a -- b -- c; d }", "a-b b-c"),
        ("digraph { a -> {b c}; b -> a }", "a-b a-c"),
        ("graph { a, b -- c }", "a-c b-c"),
        ("graph{subgraph s{a--b} c--subgraph s{}}", "a-b a-c b-c"),
        ("strict graph { a -- b; b -- a; a -- b }", "a-b"),
        ("graph { a -- b; a -- b }", "a-b a-b"),
        ('graph { 1 [label="New\\nYork"]; 2 [label=<<b>Reno</b>>]; 1--2 }', "New York-Reno"),
        ('graph { node [label="\\N"]; graph [rankdir=LR]; size="1,2"; 1 -- -2.5 }', "1--2.5"),
        ('graph { "a\\"" + "b" -- "node" }', 'a"b-node'),
        ("*Vertices 3\n*Edgeslist\n1 2 3\n", "1-2 1-3"),
        ("*Vertices 2\n*Matrix\n0 1\n1 0\n*Partition p\n*Vertices 2\n1\n1\n", "1-2"),
        ('*Vertices 2\n1 "x"\n2 "x"\n*Arcs\n1 2\n2 1\n', "x#1-x#2"),
    ],
)
def test_the_grammars_of_dot_and_pajek(load, text, expected):
    assert ends(load(text)) == expected


def test_dot_defaults_hold_in_their_own_subgraph_and_from_their_own_line(load):
    network = load("graph { a--b [delay=1]; edge [delay=2]; { edge [delay=3]; b--c } c--d }")
    assert [link[2] for link in links(network)] == [1, 3, 2]
    assert "ignored the links' labels" in load('graph { a -- b [label="5 ms"] }').notes[0]


@pytest.mark.parametrize(
    "saved",
    [
        MATRIX.replace(",", ";").replace(".", ","),
        MATRIX.replace(",", "\t"),
        MATRIX.replace(",", "  "),
        "Delays in the north,,,\n\n" + MATRIX.replace(",0", ","),
        "from/to" + MATRIX.replace("2.5,0\n", "2.5,inf\n").replace("Turku,0", "Turku,-"),
        "Delay (us)" + MATRIX.replace("2.5", "2500").replace("4", "4000"),
        ",Oslo,Umeå,Turku\nTurku,0,4,0\nOslo,0,2.5,0\nUmeå,2.5,0,4\n",
        ",Oslo,Umeå,Turku\nOslo\nUmeå,2.5\nTurku,,4\n",
        "Oslo,Umeå,Turku\n0,2.5,0\n2.5,0,4\n0,4,0\n",
        MATRIX.partition("\n")[2],
        "ms" + MATRIX.replace("\nOslo", "\nOSLO").replace("\nTurku", "\nturku"),
    ],
    ids=range(11),
)
def test_a_matrix_as_people_save_it(load, saved):
    assert links(load(saved, "net.csv")) == DELAYS


@pytest.mark.parametrize("size", [3, 4, 12, 60])
def test_a_matrix_of_ones_without_names(load, size):
    np.savetxt(file := io.BytesIO(), nx.to_numpy_array(graph := nx.path_graph(size)))
    network = load(file.getvalue())
    assert network.links == from_networkx(graph).links and "1 is a link" in network.notes[0]
    for above in f"{size}\n", "The network\n\n":
        assert load(above.encode() + file.getvalue()) == network


def test_a_matrix_may_hold_costs_and_differ_by_direction(load):
    assert [link[4] for link in links(load("cost" + MATRIX))] == [2.5, 4]
    (link,) = load(",0,1\n0,0,5\n1,7,0\n").links
    assert (link.forward.delay, link.back.delay) == (5 * MS, 7 * MS)


@pytest.mark.parametrize(
    ("text", "expected", "note"),
    [
        ("4 5\n1 2\n2 3\n3 4\n4 1\n2 4\n", "1-2 1-4 2-3 2-4 3-4", "counts: 4 switches and 5 links"),
        ("3 2\n0 1\n0 2\n", "0-1 0-2", "counts"),
        ("3 2\n1 2\n2 3\n", "1-2 2-3", "counts"),
        ("3\n2\nx y\ny z\n", "x-y y-z", "counts: 3 switches and 2 links"),
        ("2\n1 2 5\n2 3 5\n", "1-2 2-3", "number of links"),
        ("3 3\n0 1 5\n1 2 5\n2 0 5\n", "0-1 0-2 1-2", "counts"),
        ("1 2\n2 3\n3 1\n", "1-2 1-3 2-3", ""),
        ("1 2 3\n2 3 5\n3 1 4\n", "1-2 1-3 2-3", "third column"),
        ("8 9\n1 2\n", "1-2 8-9", ""),
        ("r1 r2\nr3 r4\n", "r1-r2 r3-r4", ""),
        ("no,Source Node,Target Node,delay\n1,x,y,5\n", "x-y", "ignored the columns 'no'"),
        ("link,delay,from_switch_id,to_switch_id\n1,5,x,y\n", "x-y", ""),
        ("Von,Nach,delay\nx,y,5\n", "x-y", "'Von' and 'Nach' are the ends"),
        ("a,b\nRome,Bari\nBari,ROME\n", "Bari-ROME Bari-Rome", "'ROME' and 'Rome'"),
        ("links: [{a: x, b: y, delay: 1}, {a: Y, b: z, delay: 1}]", "x-y Y-z", "'Y' and 'y'"),
        (REPETITA.replace("00\n", "\n"), "Oslo-Umeå Turku-Umeå", "if the file means ms"),
        ("a,b,bw\nx,y,1000000\n", "x-y", "assumed Mbit/s for a bandwidth with no unit"),
        ("a,b,delay\nx,y,2500\n", "x-y", "assumed ms for a delay with no unit"),
    ],
)
def test_a_guess_is_said(load, text, expected, note):
    network = load(text)
    assert ends(network) == expected and note in "".join(network.notes)


def test_opposite_edges_are_one_link_unless_the_file_declares_parallel_ones(load):
    data = {"nodes": ["x", "y"], "links": [{"source": a, "target": b} for a, b in ("xy", "yx")]}
    gml = "graph [ node [ id 1 ] node [ id 2 ] edge [ source 1 target 2 ] edge [ source 2 target 1 ] ]"
    for network in load(data, "net.json"), load(gml), load("graph { x -- y; y -- x }"):
        assert len(network.links) == 1 and "listed both ways" in network.notes[0]
    assert len(load(data | {"multigraph": True}, "net.json").links) == 2


UNSUPPORTED = "is not supported. qoscast reads native YAML"
BAD = [
    ("x.txt", "4 3\n3 2\n2 1\n1 4\n", ":1: this line may be a link from 4 to 3, or count 4 switches and 3"),
    ("x.txt", "3 9\n1 2\n2 3\n", "count 3 switches and 9 links, of which 2 follow"),
    ("x.txt", "3 4\nx y 1\ny z 1\n", ":1: declares 4 links, but lists 2"),
    ("x.txt", "0 1 5\n2 0 4\n1 2 0\n", ":1: this may be a matrix of 3 switches, or a list of 3 links"),
    ("x.csv", "Von,Nach\nBonn,Ulm\n", ":1: 'Von' and 'Nach' may be a header or a link"),
    ("x.csv", "a,b,bw (MB/s)\nx,y,5\n", "may be in bytes or bits a second"),
    ("x.csv", MATRIX.rpartition("Turku")[0], "no row for 'Turku'"),
    ("x.csv", MATRIX.replace("0,4\n", "0,far\n"), ":3: column Turku: delay: cannot read 'far'"),
    ("x.csv", MATRIX.replace("\nTurku", "\nTurk"), ":4: the row 'Turk' has no column of that name"),
    ("x.csv", MATRIX + "Total,2.5,6.5,4\n", ":5: a matrix with 3 columns has as many rows"),
    ("x.txt", (" ".join("1" * 700) + "\n") * 700, "limit of 200,000 links"),
    ("x.graph", REPETITA.rpartition("e3")[0], "declares 4 edges, but lists 3"),
    ("x.graph", REPETITA.replace("e2 1 2", "e2 1 3"), ":11: unknown node '3'"),
    ("x.graph", REPETITA.replace("bw delay", "delay bw"), ":8: the columns of an edge must be"),
    ("x.graph", REPETITA.replace("NODES 3", "NODES 20001"), ":1: more than the limit of 20,000 switches"),
    ("x.txt", INET.replace("3 2", "3 4"), "declares 4 links, but lists 2"),
    ("x.inet", "5 200001\n", ":1: more than the limit of 200,000 links"),
    ("x.txt", NETWORKX + "a b {'delay': open('x')}\n", ":3: cannot read the attributes"),
    ("x.txt", NETWORKX + "New York Reno {}\n", ":3: write a link as two names"),
    ("x.net", PAJEK.replace("2 3 3", "2 4 3"), ":10: unknown node '4'"),
    ("x.net", PAJEK.replace("2 3 3", "2 3 far"), ":10: weight: 'far' is not a number"),
    ("x.net", PAJEK.partition("*Arcs")[0], "cut short"),
    ("x.net", "*Vertices 999999999\n", ":1: more than the limit of 20,000 switches"),
    ("x.dot", DOT[:-2], ":8: not valid DOT: expected }, but found the end of the file"),
    ("x.dot", DOT.replace("4 ms", "soon"), ":7: delay: cannot read 'soon'"),
    ("x.dot", 'graph {\n a -- "b }', ':2: the " here is never closed'),
    ("x.dot", "graph { a-1 -- b-x }", ":1: not valid DOT at '-1 -- b-x }'"),
    ("x.dot", DOT + DOT, ":10: not valid DOT: expected the end of the file"),
    ("x.dot", "graph " + "{" * 100_000, "nested deeper than the limit of 32"),
    ("x.dot", "graph {{ N } -- { N }}".replace("N", " ".join(map(str, range(999)))), "200,000 links"),
    ("x.gexf", GEXF.replace('target="2"', 'target="9"'), ":9: unknown node '9'"),
    ("x.gexf", '<!DOCTYPE g [<!ENTITY e "ha">]><gexf>&e;</gexf>', ":1: entities"),
    ("x.ned", "network Ring\n{\n    submodules:\n        a: Node;\n}\n", UNSUPPORTED),
    ("x.conf", "[nodes]\na: _\nb: _\n[links]\na:b delay=10ms\n", UNSUPPORTED),
    ("x.tcl", "set ns [new Simulator]\n$ns duplex-link $a $b 2Mb 10ms DropTail\n", UNSUPPORTED),
    ("x.graph", "4 4\n2 3\n1 3 4\n1 2\n2\n", UNSUPPORTED),
    ("x.adjlist", "0 1 2\n1 2 3\n", UNSUPPORTED),
    ("x.json", '{"type": "FeatureCollection", "features": []}', UNSUPPORTED),
    ("x.json", "[[0, 1], [1, 0]]", UNSUPPORTED),
    ("x.yml", "name: lab\ntopology: {nodes: {}}\n", UNSUPPORTED),
    ("x.yaml", "lnks: []\n", "did you mean 'links'"),
    ("x.yaml", "topology: ring.yaml\nchannels: []\n", "is a scenario or a configuration, not a topology"),
]


@pytest.mark.parametrize(("name", "content", "message"), BAD, ids=[f"{n} {m}" for n, _, m in BAD])
def test_a_bad_or_ambiguous_file_names_the_place_and_the_cause(load, name, content, message):
    with pytest.raises(InputError) as error:
        load(content, name)
    assert message in str(error.value) and name in str(error.value)


def test_a_topology_in_a_scenarios_place_gets_a_hint(qoscast, write):
    others = {"g.json": '{"nodes": [], "edges": []}', "g.gml": "graph [ ]", "g.yaml": "Links: []"}
    files = [write(text, name) for name, text in (SAMPLES | others).items()]
    for given in *files, f"{write('x = 1', 'a.py')}:ring,3", "waxman:nodes=5", "topohub:topozoo/Abilene":
        assert "give it to --topology" in qoscast("sim", given).stderr, given
    for name in "faulty.yaml", "faulty.txt":
        assert ":2: not valid YAML" in qoscast("sim", write("topology: x\nseed:1\nchannels: []", name)).stderr
