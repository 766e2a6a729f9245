import math
import statistics
import zlib
from itertools import combinations

import networkx as nx
import pytest

from qoscast.controller.model.errors import InputError
from qoscast.controller.model.units import MBIT, MS
from qoscast.mininet_topos.topologies import load_topology
from qoscast.mininet_topos.topologies.native import to_native

NATIVE = """\
links:
  - {a: s10, b: s2, delay: 5ms, bandwidth: 10Mbit, cost: 3}
  - {a: s2, b: Zürich, delay: 2, back: {delay: 4ms, cost: 9}}
"""


def test_defaults_directions_and_host_order(write):
    network = load_topology(str(write(NATIVE)))
    forward, back = network.links[1].arcs
    assert (forward.delay, forward.cost, forward.bandwidth) == (2 * MS, 1, 100 * MBIT)
    assert (back.delay, back.cost, back.bandwidth) == (4 * MS, 9, 100 * MBIT)
    assert [(h.name, h.switch, h.address) for h in network.hosts] == [
        ("h1", "s2", "10.0.0.1"),
        ("h2", "s10", "10.0.0.2"),
        ("h3", "Zürich", "10.0.0.3"),
    ]


def test_host_addresses_follow_their_names(write):
    network = load_topology(str(write(NATIVE + "hosts: {camera: s2, h1: s2, h256: s10}")))
    assert [host.address for host in network.hosts] == ["10.0.0.2", "10.0.0.1", "10.0.1.0"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings_and_crlf_change_nothing(write, encoding):
    saved = write(NATIVE.replace("\n", "\r\n").encode(encoding), "saved.yaml")
    assert load_topology(str(saved)) == load_topology(str(write(NATIVE)))


@pytest.mark.parametrize(
    "saved",
    [
        "# Café\n".encode("cp1252") + NATIVE.encode(),
        NATIVE.replace("ü", "u\u0308"),
        NATIVE.replace("links", "Links").replace("delay", "DELAY"),
        NATIVE.replace("5ms", "5,0ms").replace("cost: 3", 'cost: "3,0"').replace("10Mbit", "10 000 kbit"),
        NATIVE.replace("delay: 5ms, bandwidth: 10Mbit", "<<: [{delay: 5ms}, {delay: 6, bandwidth: 10}]"),
    ],
    ids=["code page in a comment", "accents apart", "letter case", "decimal commas", "merges"],
)
def test_other_spellings_change_nothing(write, saved):
    assert load_topology(str(write(saved, "saved.yaml"))) == load_topology(str(write(NATIVE)))


@pytest.mark.parametrize(
    ("text", "hint"),
    [('{"links": [],}', "remove the comma"), ("// x\n{}", "no comments"), ('{"a": 2,5}', "decimal point")],
)
def test_json_mistakes_are_named(write, text, hint):
    with pytest.raises(InputError, match=hint):
        load_topology(str(write(text, "file.json")))


def test_names_are_text(write):
    assert load_topology(str(write("links: [{a: no, b: 010, delay: 1}]"))).switches == ("010", "no")


@pytest.mark.parametrize("spec", ["waxman:nodes=12", "topohub:topozoo/Abilene", None])
def test_the_native_form_holds_everything(write, spec):
    levels = "jitter: 1, levels: [{delay: 6, cost: 2}, {delay: 9, cost: 1}], back: {levels: [], hold: false}"
    network = load_topology(spec or str(write(NATIVE.replace("cost: 3", levels))))
    again = load_topology(str(write(to_native(network), "again.json")))
    assert (again.links, again.hosts, again.attributes) == (network.links, network.hosts, network.attributes)


CHAIN = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(40))
BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(30))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (NATIVE.replace("delay: 2", "delay: -2"), "file.yaml:3: links[1].delay: must not be negative"),
        (NATIVE.replace("cost: 3", "cost: -3"), ":2: links[0].cost: must be greater than or equal to 0"),
        (
            NATIVE.replace("bandwidth", "bandwith"),
            ":2: links[0].bandwith: unknown key 'bandwith'; did you mean",
        ),
        (NATIVE.replace("delay: 5ms, ", ""), ":2: links[0].delay: is required"),
        (NATIVE + "switches: [s2, s10]", ":3: links[1].b: unknown switch 'Zürich'"),
        (NATIVE + "hosts: {h1: s3}", ":4: hosts.h1: unknown switch 's3'"),
        (NATIVE + "links: []", ":4: the key 'links' appears twice"),
        (NATIVE + "version: 2", "upgrade qoscast"),
        (NATIVE.encode("cp1252"), ":3: not UTF-8"),
        ("links:\n\t- {}", "indent with spaces"),
        ('links: [{a: "\\e[2J", b: x, delay: 1}]', "no control characters"),
        (f"```yaml\n{NATIVE}```", "remove the Markdown fence"),
        ("version:\N{NO-BREAK SPACE}1\n" + NATIVE, "replace the no-break space"),
        (
            NATIVE.replace("cost: 3", "jitter: 1, levels: [{delay: 5, cost: 1}]"),
            ":2: links[0]: its levels must be from 6 ms",
        ),
        (
            NATIVE.replace("cost: 3", "levels: [{delay: 5, cost: 1}, {delay: 6, cost: 2}]"),
            "must not cost more",
        ),
        (
            NATIVE.replace("delay: 2,", "delay: 2, levels: [{delay: 3, cost: 1}],"),
            "links[1].back: its levels must",
        ),
        (NATIVE.replace("5ms", "1,500ms"), ":2: links[0].delay: '1,500ms' may be 1500 or 1.500"),
        (NATIVE.replace("cost: 3", "cost: 3, Cost: 4"), "the key 'cost' appears twice"),
        (NATIVE.replace("cost: 3", "cost:3"), "put a space after the colon"),
        pytest.param(CHAIN, "nested deeper", id="deep by aliases"),
        ("links: []", "must have 1 to"),
        ("", "the file is empty"),
        ("[1, 2]", "must be a mapping"),
        pytest.param("[" * 100 + "]" * 100, "nested deeper", id="deep"),
        pytest.param(BOMB, "more than the limit of 4,000,000 values", id="aliases"),
    ],
)
def test_a_bad_file_names_the_place_and_the_cause(write, content, message):
    with pytest.raises(InputError) as error:
        load_topology(str(write(content)))
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("waxman:node=20", "did you mean 'nodes'"),
        ("waxman:nodes=2", "nodes: must be greater than or equal to 3"),
        ("waxman:nodes=5,degree=9", "at most 10 links"),
        ("waxman:degree=1e308", "at most 190 links"),
        ("waxman:alpha=nan", "alpha: must be a finite number"),
        ("waxman:alpha=2", "alpha: must be less than or equal to 1"),
        ("waxman:beta=0", "beta: must be greater than 0"),
        ("waxman:seed=1.5", "seed: must be a whole number"),
        ("waxman:nodes=5,Nodes=6", "each option once"),
        ("waxman:20", "like nodes=20"),
        ("topohub:topozoo/Abilen", "did you mean 'topozoo/Abilene'"),
        ("topohub:../../x", "unknown topohub network"),
        ("missing.yaml", "No such file"),
        ("/dev/zero", "larger than the limit"),
    ],
)
def test_a_bad_specification(spec, message):
    with pytest.raises(InputError, match=message):
        load_topology(spec)


@pytest.mark.parametrize(
    "options", ["nodes=3", "nodes=20,degree=2", "nodes=200,degree=3", "nodes=30,beta=0.01"]
)
@pytest.mark.parametrize("seed", range(5))
def test_waxman_is_two_connected(options, seed):
    network = load_topology(f"waxman:{options}", seed=seed)
    graph = nx.Graph(link.switches for link in network.links)
    assert nx.is_biconnected(graph) and len(graph) == len(network.switches)


def test_sparse_waxman_networks_have_the_links_that_their_seeds_always_gave():
    """In these, most draws follow from the components and the blocks that networkx finds."""
    networks = [load_topology("waxman:nodes=40,degree=2,alpha=0.1", seed=seed) for seed in range(20)]
    links = [[link.switches for link in network.links] for network in networks]
    assert zlib.crc32(repr(links).encode()) == 2043839371


def test_waxman_keeps_its_degree_and_prefers_short_links():
    network = load_topology("waxman:nodes=100,degree=4,seed=3")

    def mean_length(pairs):
        return statistics.mean(math.dist(*(network.attributes[s].values() for s in pair)) for pair in pairs)

    assert len(network.links) == 200
    assert mean_length(k.switches for k in network.links) < 0.8 * mean_length(
        combinations(network.switches, 2)
    )


def test_the_papers_waxman_parameters_give_a_dense_graph():
    assert 75 < len(load_topology("waxman:nodes=200,alpha=0.7,beta=0.7").links) / 100 < 95


def test_topohub_delay_comes_from_distance():
    network = load_topology("topohub:topozoo/Abilene")
    link = next(link for link in network.links if set(link.switches) == {"New York", "Chicago"})
    assert (len(network.switches), len(network.links), link.forward.delay) == (11, 14, 5_731_000)


def test_switch_attributes_as_people_write_them(write):
    switches = "{a: {Terminal: yes, X: '1,5', Town: no}, b: {termnal: true, dpid: 1e3}, c: {terminal: no}}"
    network = load_topology(str(write(f"switches: {switches}\nlinks: []", "net.yaml")))
    assert network.attributes == {
        "a": {"terminal": True, "x": 1.5, "Town": "no"},
        "b": {"termnal": True, "dpid": "1e3"},
        "c": {"terminal": False},
    }
    assert network.notes == ("ignored the switches' 'termnal'; did you mean 'terminal'?",)
