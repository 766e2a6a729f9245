"""Topologies in other people's formats."""

import csv
import json

import networkx as nx
import pytest

from qoscast.controller.model.errors import InputError
from qoscast.controller.model.network import datapath_ids
from qoscast.controller.model.units import MBIT, MS
from qoscast.mininet_topos.topologies import load_topology
from qoscast.mininet_topos.topologies.aliases import machine_aliases
from qoscast.mininet_topos.topologies.formats.graphs import from_networkx, switch_names
from qoscast.mininet_topos.topologies.native import to_native
from tests.mininet_topos.samples import links
from tests.public_data import DATA, needs_data

ZOO_GML = """\
Creator "someone [else]"
graph [
  # A comment.
  node [ id 0 label "A &amp; B" Longitude 0 Latitude 0 ]
  node [ id 1 label "Twin" Longitude 9 Latitude 0 ]
  node [ id 2 label "Twin" Longitude 9.0 Latitude 0 ]
  node [ id 3 label "None" hyperedge 1 ]
  node [ id 4 label "Island" Longitude 50 Latitude 5 ]
  edge [ source 0 target 1 LinkSpeed "10" LinkSpeedUnits "G" LinkSpeedRaw 10000000000.0 ]
  edge [ source 1 target 0 ]
  edge [ source 1 target 2 ]
  edge [ source 2 target 2 ]
  edge [ source 3 target 0 ]
  edge [ source 3 target 2 ]
]
"""
ZOO_GRAPHML = """\
<?xml version="1.0" encoding="utf-8"?><graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="n" for="node" attr.name="label"/><key id="s" for="edge" attr.name="LinkSpeedRaw"/>
<key id="x" for="node" attr.name="Longitude"/>
<key id="y" for="node" attr.name="Latitude"><default>0</default></key>
<graph edgedefault="undirected">
<edge source="2" target="3"/><edge source="0" target="3"/><edge source="2" target="2"/>
<edge source="2" target="1"/><edge source="0" target="1"/>
<edge source="0" target="1"><data key="s">1e10</data></edge>
<node id="4"><data key="n">Island</data><data key="x">50</data><data key="y">5</data></node>
<node id="0"><data key="n">A &amp; B</data><data key="x">0</data></node>
<node id="1"><data key="n">Twin</data><data key="x">9</data></node>
<node id="2"><data key="n">Twin</data><data key="x">9</data></node>
<node id="3"><data key="n">None</data></node>
</graph></graphml>
"""
SNDLIB = """\
?SNDlib native format; type: network; version: 1.0
NODES (
  N1 ( 100.00 200.00 )
  N2 ( 400.00 600.00 )
  N3 ( 400.00 500.00 )
)
LINKS (
  L1 ( N1 N2 ) 2500.00 0.00 7.50 0.00 ( 1000.00 5.00 )
  L2 ( N3 N2 ) 0.00 0.00 2.00 9.00 ( 155.00 5.00 622.00 8.00 )
)
ADMISSIBLE_PATHS (
  D1 (
    P_0 ( L1 )
  )
)
"""
SNDLIB_XML = """\
<network xmlns="http://sndlib.zib.de/network"><networkStructure><nodes coordinatesType="pixel">
<node id="N1"><coordinates><x>100</x><y>200</y></coordinates></node>
<node id="N2"><coordinates><x>400</x><y>600</y></coordinates></node>
<node id="N3"><coordinates><x>400</x><y>500</y></coordinates></node></nodes><links>
<link id="L1"><source>N1</source><target>N2</target><routingCost>7.5</routingCost>
<preInstalledModule><capacity>2500</capacity></preInstalledModule></link>
<link id="L2"><source>N3</source><target>N2</target><routingCost>2</routingCost><additionalModules>
<addModule><capacity>155</capacity></addModule><addModule><capacity>622</capacity></addModule>
</additionalModules></link></links></networkStructure>
<demands><demand id="D1"><source>N1</source><target>N3</target></demand></demands></network>
"""
STP = """\
33D32945 STP File, STP Format Version 1.0
SECTION Comment
Name "E 9 9"
END
Section Graph
Nodes 3
Edges 2
E 1 2 8
E 3 2 0.5
End
SECTION Terminals
Terminals 2
Root 3
T 1
T 3
END
SECTION Coordinates
DD 1 4 5
END
EOF
"""
BRITE = """\
Topology: ( 3 Nodes, 2 Edges )
Model (1 - RTWaxman):  3 1000 100 1  2  0.15 0.2 1 1 10.0 1024.0

Nodes: ( 3 )
30\t1\t2\t1\t1\t-1\tRT_NODE
31\t3\t4\t2\t2\t-1\tRT_NODE
32\t5\t6\t1\t1\t-1\tRT_NODE

Edges: ( 2 )
0\t31\t30\t672.4\t2.25\t10.5\t-1\t-1\tE_RT\tU
1\t31\t32\t600.0\t-1.0\t0.0002\t-1\t-1\tE_RT\tU
"""
ROCKETFUEL = "San+Jose,+CA1 Reno,+NV2 4\nReno,+NV2 San+Jose,+CA1 6\n"
CSV = "source,target,delay,bandwidth,cost\nZürich,010,2.5,1000,3\n010,no,1.25,155.5,1200\n"
CSV_LINKS = [("010", "no", 1.25, 155.5, 1200), ("010", "Zürich", 2.5, 1000, 3)]


@pytest.fixture
def load(write):
    return lambda content, name: load_topology(str(write(content, name)))


def test_the_zoos_traps_in_both_forms(load):
    network = load(ZOO_GML, "zoo.gml")
    assert network == load(ZOO_GRAPHML, "zoo.graphml")
    assert network == load(ZOO_GML.replace("LinkSpeedRaw", "Other"), "zoo.gml")
    assert network.switches == ("A & B", "Island", "None", "Twin#1", "Twin#2")
    # Nine degrees of the equator are 1,001 km.
    assert links(network) == [
        ("A & B", "None", 2.503, 100, 1),
        ("A & B", "Twin#1", 5.005, 10000, 1),
        ("A & B", "Twin#1", 5.005, 100, 1),
        ("None", "Twin#2", 2.503, 100, 1),
        ("Twin#1", "Twin#2", 0.05, 100, 1),
    ]
    assert network.attributes["Island"] == {"x": 50, "y": 5} and "None" not in network.attributes
    notes = "\n".join(network.notes)
    for said in "itself, at Twin#2", "200 km", "100 Mbit/s on 4 of 5", "0.05 ms on 1 of", "2 separate parts":
        assert notes.count(said) == 1


def test_a_junction_on_the_date_line_stays_in_the_pacific():
    graph = nx.path_graph(3)
    nx.set_node_attributes(graph, {0: {"lon": 175.5, "lat": 0}, 2: {"lon": -175.5, "lat": 0}})
    assert [link[2] for link in links(from_networkx(graph))] == [2.503, 2.503]


def test_sndlib_with_pixels_in_both_forms(load):
    network = load(SNDLIB, "net.txt")
    assert network == load(SNDLIB_XML, "net.xml")
    assert links(network) == [("N1", "N2", 10, 2500, 7.5), ("N2", "N3", 2, 622, 2)]
    assert network.attributes["N1"] == {"x": 100, "y": -200}


def test_steinlib_terminals_survive_the_native_format(load, qoscast, write):
    network = load(STP, "b.stp")
    assert links(network) == [("1", "2", 1, 100, 8), ("2", "3", 1, 100, 0.5)]
    marks = {"1": {"x": 4, "y": 5, "terminal": True}, "3": {"terminal": True, "root": True}}
    printed = qoscast("topo", write(STP, "b.stp"), "--json")
    assert load(printed.stdout, "b.json").attributes == load(printed.stdout, "b.yaml").attributes == marks
    assert printed.stderr.count("assumed 1 ms") == 1
    assert "terminals  2: 1, 3" in qoscast("topo", write(STP, "b.stp")).stdout


def test_brite(load):
    assert links(load(BRITE, "net.brite")) == [("30", "31", 2.25, 10.5, 1), ("31", "32", 3, 0.001, 1)]


@pytest.mark.parametrize("name", ["1.latencies.intra", "renamed.txt"])
def test_rocketfuel_lists_each_direction(load, name):
    (link,) = load(ROCKETFUEL, name).links
    assert [(arc.switch, arc.delay) for arc in link.arcs] == [
        ("Reno,+NV2", 6 * MS),
        ("San+Jose,+CA1", 4 * MS),
    ]


def test_rocketfuel_weights_are_no_delays(load):
    assert links(load(ROCKETFUEL, "1.weights.intra"))[0][2:] == (1, 100, 6)


@pytest.mark.parametrize("text", [ZOO_GML, ZOO_GRAPHML, SNDLIB, SNDLIB_XML, STP, BRITE, CSV], ids=len)
def test_the_format_shows_without_a_suffix_in_any_encoding(load, text):
    saved = load(("\n" + text).replace("\n", "\r\n").encode("utf-16"), "download")
    assert saved == load(text, "clean")
    again = load(to_native(saved), "again.json")
    assert (again.links, again.attributes) == (saved.links, saved.attributes)


def test_networkx_directions_and_nodes_of_any_kind():
    graph = nx.MultiDiGraph()
    graph.add_edge((0, 1), 1, delay="2ms", weight=3, bandwidth="1Gbit")
    graph.add_edge(1, (0, 1), delay=4.5, cost=7, weight=99, bw=10)
    graph.add_edge(1, "1", distance=600)
    network = from_networkx(graph)
    assert switch_names(graph) == {(0, 1): "0-1", 1: "1#1", "1": "1#2"}
    assert links(network) == [("0-1", "1#1", 2, 1000, 3), ("1#1", "1#2", 3, 100, 1)]
    back = network.links[0].back
    assert (back.delay, back.cost, back.bandwidth) == (4.5 * MS, 7, 10 * MBIT)
    assert "1 link given in one direction only" in network.notes[0]
    with pytest.raises(InputError, match="edge a - b: delay: must not be negative"):
        from_networkx(nx.Graph([("a", "b", {"delay": -1})]))


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
def test_whatever_networkx_writes_is_the_same_network(load, kind):
    graph = kind([("Köln", "b", {"delay": 2.5}), ("b", "Köln", {"delay": 3.0}), ("b", "c", {"cost": 4})])
    graph.add_node("alone", x=1.5, y=2.0, terminal=True)
    data = nx.node_link_data(graph, edges="edges")
    forms = {
        "g.gml": "\n".join(nx.generate_gml(graph)),
        "g.graphml": "\n".join(nx.generate_graphml(graph)),
        "g.json": json.dumps(data),
        "older.json": json.dumps(data).replace('"edges"', '"links"'),
    }
    for name, text in forms.items():
        assert load(text, name) == from_networkx(graph), name


def test_node_link_by_position_and_with_named_units(load):
    data = {"graph": {"delay_unit": "us"}, "nodes": [{"name": "x"}, {"name": "y"}]}
    network = load(data | {"links": [{"source": 0, "target": 1, "delay": 250, "bandwith": 5}]}, "d3.json")
    assert links(network) == [("x", "y", 0.25, 100, 1)] and "did you mean 'bandwidth'" in network.notes[0]


def test_labels_become_names_that_differ(load):
    labels = ["x", "x", "x#0", "two\nlines", "", "y" * 300, "y" * 301]
    nodes = "".join(f'node [ id {n} label "{label}" ]' for n, label in enumerate(labels))
    network = load(f"graph [ {nodes} ]", "g.gml")
    assert {"x#0", "x#1", "two lines", "4"} < set(network.switches)
    assert len(load(to_native(network), "again.json").switches) == len(labels)


@pytest.mark.parametrize(
    "saved",
    [
        CSV,
        CSV.encode("utf-8-sig"),
        CSV.replace(",", "\t").replace("\n", "\r").encode("utf-16"),
        CSV.replace(",", " "),
        CSV.replace("ü", "u\u0308"),
        "sep=;\n" + CSV.replace(",", ";").replace(".", ",").replace("1000", "1.000").replace("1200", "1 200"),
        CSV.replace("1000", '"1,000"'),
        "Links from A to B,,,,\n\n" + CSV.replace("\n", "\n,,,,\n\n"),
        "# " + CSV + "# a comment\n" + CSV.splitlines()[0],
        CSV.replace("source,target,delay", " From ,TO,Latency [MS]"),
        CSV.replace("source,target", "Von,Nach"),
        ",a,b,Delay (µs),bw_gbps,Weight,Note\n0,Zürich,010,2500,1,3,new\n1,010,no,1250,0.1555,1200\n",
        "a,b,delay,capacity,cost\n,,s,Gb/s,\nZürich,010,0.0025,1,3\n010,no,1.25ms,155.5 Mbit/s,1200\n",
        "Kosten für 2024\n".encode("cp1252") + CSV.encode(),
    ],
    ids=range(14),
)
def test_an_edge_list_as_people_save_it(load, saved):
    assert links(load(saved, "net.csv")) == CSV_LINKS


def test_switches_called_a_and_b_are_no_header(load):
    assert links(load("A,B,5\nB,C,7\n", "net.csv")) == [("A", "B", 5, 100, 1), ("B", "C", 7, 100, 1)]
    assert len(load("A,B\nB,C\n", "net.csv").links) == 2
    assert len(load("a,b\nA,B\nB,C\n", "net.csv").links) == 2


def test_a_row_that_starts_with_a_hash_is_a_comment_and_that_is_said(load):
    network = load('a,b,delay\n#1,x,5\n"#2",x,5\n', "net.csv")
    assert network.switches == ("#2", "x") and "'#1,x,5' are comments" in network.notes[0]


def test_repeated_rows_are_parallel_links(load):
    assert [link[2] for link in links(load("a,b,delay\nx,y,5\ny,x,7\ny,z,\n", "net.csv"))] == [5, 7, 5]


def test_a_code_page_is_named_and_never_guessed(load, monkeypatch):
    polish = CSV.replace("Zürich", "Łódź").encode("cp1250")
    with pytest.raises(InputError, match=r"net.csv:2: not UTF-8.*QOSCAST_ENCODING"):
        load(polish, "net.csv")
    declared = '<?xml version="1.0" encoding="windows-1250"?>' + SNDLIB_XML.replace("N1", "Łódź")
    assert "Łódź" in load(declared.encode("cp1250"), "net.xml").switches
    monkeypatch.setenv("QOSCAST_ENCODING", "cp1250")
    assert "Łódź" in load(polish, "net.csv").switches


LAUGHS = "".join(f'<!ENTITY e{n + 1} "' + f"&e{n};" * 10 + '">' for n in range(9))
BAD = [
    ("x.csv", "a;b;delay\nx;y;1,500\n", ":2: '1,500' may be 1500 or 1.500"),
    ("x.csv", "a;b;delay\nx;y;1.500\n", ":2: '1.500' may be 1500 or 1.500"),
    ("x.csv", "a,b,delay\nx,y,2,5\n", ":2: has 4 cells, but there are 3 columns; put a decimal comma"),
    (
        "x.csv",
        CSV.replace("bandwidth", "Bandwith"),
        ":1: unknown column 'Bandwith'; did you mean 'bandwidth'",
    ),
    ("x.csv", CSV.replace("delay", "delay (weeks)"), ":1: unknown unit"),
    ("x.csv", CSV.replace("cost", "Delay"), ":1: the column 'delay' appears twice"),
    ("x.csv", CSV + "Total,,3.75", ":4: a link needs two switches, but 'target' is empty; remove the row"),
    ("x.csv", CSV + 'x,"y,1\nz,w,2\n', ":4: a quotation mark is never closed"),
    ("x.csv", "x,y,5,100,3\n", "found no header"),
    ("x.csv", CSV.replace("2.5", "-2.5"), ":2: delay: must not be negative"),
    ("x.csv", b"PK\x03\x04", "save it as CSV"),
    ("x.gml", ZOO_GML[:-3], ":2: this [ is never closed"),
    ("x.gml", ZOO_GML.replace("id 4", "id 3"), ":8: the node '3' appears twice"),
    ("x.gml", ZOO_GML.replace("source 3 target 2", "source 3 target 7"), ":14: unknown node '7'"),
    ("x.gml", ZOO_GML.replace("Latitude 5", "Latitude north"), ":8: coordinates: 'north' is not a number"),
    ("x.gml", "edge [" * 200_001, "limit of 200,000 links"),
    ("x.yaml", "{a: " * 200_001, "limit of 200,000 links"),
    ("x.json", "[" + "1," * 400_000 + "1]", "limit of 400,000 items"),
    ("x.json", "," * 4_000_001, "limit of 4,000,000 values"),
    ("x.xml", "<" * 1_000_001, "limit of 1,000,000 elements"),
    ("x.csv", "a,b\n" + "".join(f"s{n},t{n}\n" for n in range(10_001)), "limit of 20,000 switches"),
    ("x.gml", "graph [ ]", "has no nodes"),
    ("x.gml", "a [ " * 100_000, "nested deeper than the limit of 32"),
    ("x.gml", "graph [" + "node [ id 1 ]" * 20_001, "limit of 20,000 switches"),
    ("x.xml", "<a>" * 100_000, "nested deeper than the limit of 32"),
    ("x.xml", f'<!DOCTYPE g [<!ENTITY e0 "ha">{LAUGHS}]><graphml>&e9;</graphml>', ":1: entities"),
    ("x.xml", '<!DOCTYPE g [<!ENTITY e SYSTEM "other.txt">]><graphml>&e;</graphml>', ":1: entities"),
    ("x.xml", '<!DOCTYPE g SYSTEM "other.dtd"><graphml>&e;</graphml>', "&e; is not defined"),
    ("x.xml", ZOO_GRAPHML.replace("&amp;", "&"), ":10: not valid XML"),
    ("x.xml", "<html/>", "<html> is not supported. qoscast reads"),
    ("x.txt", SNDLIB.partition("  L2")[0], "cut short"),
    ("x.stp", STP.replace("E 1 2 8\n", ""), "declares 2 edges, but lists 1"),
    ("x.stp", STP.replace("T 1", "T 9"), ":14: unknown node '9'"),
    ("x.stp", STP.replace("Nodes 3", "Nodes 999999999"), ":6: more than the limit of 20,000 switches"),
    ("x.stp", STP.replace("Edges 2", "Edges 200001"), ":7: more than the limit of 200,000 links"),
    ("x.brite", BRITE.rpartition("1\t31\t32")[0], "declares 2 edges, but lists 1"),
    ("x.intra", "a b\n", ":1: write a link as"),
    ("x.json", '{"nodes": ["a"], "links": [{"source": "a"}]}', "links[0]: needs a source and a target"),
]


@pytest.mark.parametrize(("name", "content", "message"), BAD, ids=[each[2] for each in BAD])
def test_a_bad_file_names_the_place_and_the_cause(load, name, content, message):
    with pytest.raises(InputError) as error:
        load(content, name)
    assert message in str(error.value) and name in str(error.value)


def test_the_file_for_mn_has_the_labs_ids_ports_and_shaping(qoscast, write):
    odd = 'x"); raise SystemExit #'
    links = [
        {"a": "eth0", "b": odd, "delay": 2.5, "bandwidth": 10, "back": {"delay": 4}},
        {"a": "eth0", "b": odd, "delay": 1, "bandwidth": "10Gbit"},
        {"a": "h1", "b": "eth0", "delay": 1},
    ]
    path, script = write({"links": links}), {}
    result = qoscast("topo", path, "--mininet")
    exec(result.stdout, script)
    topo = script["topos"]["qoscast"]()
    assert datapath_ids(load_topology(str(path))) == {"eth0": 1, "h1": 2, odd: 3}
    ids = {name: int(topo.nodeInfo(name)["dpid"], 16) for name in topo.switches()}
    assert ids == {"eth0_": 1, "h1_": 2, "x____raise": 3}
    first, second = (info for *_, info in topo.links(withInfo=True) if info["node1"] == "eth0_")
    assert (first["port1"], first["port2"], second["port1"], second["port2"]) == (2, 2, 3, 3)
    assert (first["params1"], first["params2"]) == ({"delay": "2.5ms", "bw": 10}, {"delay": "4ms", "bw": 10})
    assert "bw" not in second and "above 1000 Mbit/s" in result.stderr


def test_no_alias_is_a_command_at_mns_prompt():
    from mininet.cli import CLI

    commands = [name.removeprefix("do_") for name in dir(CLI) if name.startswith("do_")]
    aliases = set(machine_aliases(from_networkx(nx.path_graph(commands))).switches.values())
    assert len(aliases) == len(commands) and aliases.isdisjoint(commands)


@needs_data
def test_the_published_topologies_load_and_their_forms_agree():
    loaded = {}
    for path in sorted((DATA / "topologies").rglob("*.*")):
        network = load_topology(str(path))
        assert loaded.setdefault(path.stem, network) == network, path
    sizes = {name: (len(network.switches), len(network.links)) for name, network in loaded.items()}
    assert len(sizes) >= 28
    expected = {
        "Kdl": (754, 899),
        "Ntt": (47, 216),
        "Interoute": (110, 156),
        "germany50": (50, 88),
        "brite-topdown": (1500, 3060),
        "1239.latencies": (315, 972),
    }
    assert expected.items() <= sizes.items()
    assert max(link[3] for link in links(loaded["Geant2012"])) == 10_000
    packaged = load_topology("topohub:topozoo/Abilene")
    delays = [sorted(link[2] for link in links(each)) for each in (packaged, loaded["Abilene"])]
    assert delays[0] == pytest.approx(delays[1], abs=0.01)


@needs_data
def test_steinlib_matches_its_published_sizes():
    rows = list(csv.DictReader((DATA / "steinlib" / "optima.csv").read_text().splitlines()))
    for row in rows[:28]:  # The rest differ only in size.
        network = load_topology(str(DATA / "steinlib" / f"{row['name']}.stp"))
        found = len(network.switches), len(network.links), len(network.attributes)
        assert found == (int(row["nodes"]), int(row["edges"]), int(row["terminals"]))


def test_a_number_that_ends_in_its_point_keeps_its_columns_unit(write):
    (link,) = load_topology(str(write("a,b,delay (us),bw (Gbps)\nx,y,500.,10.\n", "net.csv"))).links
    assert (link.forward.delay, link.forward.bandwidth) == (MS // 2, 10_000 * MBIT)
