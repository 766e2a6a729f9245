"""Protection in `route`, `compare`, `build_tree` and the reports."""

import csv
import json
import random

import networkx as nx
import pytest

import qoscast as package
from qoscast.controller.model.units import MBIT, MS
from qoscast.planning import TreeRequest, find_route
from tests.networks import World, random_network

# The cheapest way to m is through a, where a detour is too slow. The other two ways protect each other.
LINKS = [
    ("s", "a", 4, 1),
    ("a", "m", 4, 1),
    ("s", "m", 3, 5),
    ("s", "b", 4, 4),
    ("b", "m", 5, 4),
    ("m", "=x", 1, 1),
]
TOPOLOGY = {"links": [dict(zip(["a", "b", "delay", "cost"], link, strict=True)) for link in LINKS]}
GROUP = "--source", "s", "--delay-bound", "10ms"


@pytest.fixture
def topology(write):
    return write(TOPOLOGY, "t.json")


@pytest.fixture
def route(qoscast, topology):
    return lambda *words: json.loads(qoscast("route", topology, *GROUP, *words, "--json").stdout)


def ways(links):
    return [f"{link['from']}>{link['to']}" for link in links]


def test_auto_and_search_put_protection_before_cost_and_a_named_protocol_keeps_its_tree(route):
    plain = route("--members", "m")
    assert (plain["cost"], plain["members"]) == (2, {"m": {"delay_ms": 8, "source": "s"}})
    named = route("--members", "m", "--protect", "--protocol", "acsp")
    late = {"protection": "late", "protection_reason": "the detour round link a - m takes 11 ms"}
    assert named == plain | {"members": {"m": plain["members"]["m"] | late}}
    for protocol in "auto", "search":
        found = route("--members", "m", "--protect", "--protocol", protocol)
        assert (ways(found["links"]), found["members"]["m"]["protection"]) == (["s>m"], "protected")
    assert route("--members", "m", "--protect", "--steps", 0)["members"]["m"]["protection"] == "late"


def test_hitless_gives_two_trees_and_says_who_has_one_path(qoscast, route, topology, tmp_path):
    words = "--members", "m,=x,s", "--hitless", "--protocol", "acsp"
    found = route(*words)
    assert (found["cost"], found["second_cost"], ways(found["second_links"])) == (3, 5, ["s>m"])
    assert {name: (own["protection"], own["second_delay_ms"]) for name, own in found["members"].items()} == {
        "m": ("hitless", 3),
        "=x": ("unprotected", None),
        "s": ("hitless", None),
    }
    result = qoscast("route", topology, *GROUP, *words, "--plot", tmp_path / "trees.svg")
    assert result.exit_code == 0 and "m, s are hitless" in result.stdout
    for text in result.stdout, (tmp_path / "trees.svg").read_text():
        assert "second tree: cost 5" in text and "=x is unprotected: no second path: every other path" in text
    result = qoscast("route", topology, *GROUP, "--members", "m", "--hitless", "--variation-bound", 5)
    assert result.exit_code == 2 and "cannot keep a variation bound" in result.stderr


def test_compare_counts_each_level(qoscast, topology, tmp_path):
    words = "compare", topology, *GROUP, "--members", "=x,m", "--protocols", "acsp,auto", "--protect"
    result = qoscast(*words, "--csv", tmp_path / "out.csv")
    assert "acsp: m is partly protected: the detour round link a - m takes 11 ms" in result.stdout
    acsp, auto = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())
    assert [[row[key] for key in ("protected", "late", "unprotected")] for row in (acsp, auto)] == [
        [*"011"],
        [*"101"],
    ]
    assert auto["members"] == "unprotected: =x (no detour round switch m within the bound); protected: m"
    row = json.loads(qoscast(*words, "--hitless", "--json").stdout)["protocols"][1]
    assert (row["hitless"], row["cost"] + row["second_cost"], row["members"]["m"]["protection"]) == (
        1,
        8,
        "hitless",
    )


def test_build_tree():
    graph = nx.cycle_graph(4)
    graph.add_edge(2, "stub")
    nx.set_edge_attributes(graph, 2, "delay")
    plain = package.build_tree(graph, 0, [2, "stub"], 20)
    assert (plain.protection, plain.second_graph) == ({}, None)
    protected = package.build_tree(graph, 0, [2, "stub"], 20, protect=True)
    assert protected.protection == {2: "protected", "stub": "unprotected"}
    assert protected.protection_reasons == {"stub": "no detour round switch 2 within the bound"}
    hitless = package.build_tree(graph, 0, [2, "stub"], 20, protect="hitless")
    assert (hitless.protection[2], hitless.second_cost, hitless.second_delays) == ("hitless", 2, {2: 4})
    assert set(hitless.graph) & set(hitless.second_graph) == {0, 2}
    for bad in "yes", 1, None:
        with pytest.raises(package.InputError, match="protect: must be"):
            package.build_tree(graph, 0, [2], 20, protect=bad)


@pytest.mark.parametrize("hitless", [False, True])
@pytest.mark.parametrize("seed", range(15))
def test_the_planned_levels_are_those_of_a_live_channel(seed, hitless):
    rng = random.Random(seed)
    network, rate = random_network(rng, 9), rng.choice([0, 3, 6]) * MBIT
    members = sorted(rng.sample([f"s{number}" for number in range(9)], 4))
    request = TreeRequest(network, ["s0"], members, 25 * MS, rate, protect=True, hitless=hitless)
    planned = find_route(request, request.channel("acsp"))
    world = World(network, 25, "s0", keys={"protect": True, "hitless": hitless, "rate": rate})
    members = [each for each in members if each != "s0"]
    world.open(*members)
    world.settle()
    live = {each.member[0]: each.level for each in world.sim.control_plane.protection.levels()}
    assert live == {name: own.level for name, own in planned.protection.items() if name != "s0"}


def test_the_reports_show_both_trees(qoscast, write, tmp_path):
    channel = {
        "name": "tv (hd)",
        "group": "239.1.1.1",
        "sources": ["cam"],
        "members": ["screen"],
        "rate": 0.1,
    }
    channel |= {"delay_bound": 10, "protect": "hitless", "protocol": "acsp"}
    scenario = {
        "topology": TOPOLOGY | {"hosts": {"cam": "s", "screen": "m"}},
        "duration": 1,
        "channels": [channel],
    }
    file = write(scenario, "s.json")
    result = qoscast("sim", file, "--report", tmp_path / "out")
    assert "bound 10 ms, hitless" in result.stderr and "tv (hd): screen is hitless" in result.stdout
    report = json.loads((tmp_path / "out" / "report.json").read_text())
    assert report["channels"][0]["protect"] == report["receivers"][0]["protection"] == "hitless"
    reservations = report["reservations"]
    assert {(each["channel"], each["rate_mbit"]) for each in reservations} == {("tv (hd)", 0.1)}
    second = [each["second_tree"] for each in reservations]
    assert dict(zip(ways(reservations), second, strict=True)) == {"s>a": False, "a>m": False, "s>m": True}
    assert "2 links, cost 2; second tree: 1 links, cost 5" in (tmp_path / "out" / "report.html").read_text()
    (row,) = json.loads(qoscast("compare", file, "--protocols", "acsp", "--json").stdout)["protocols"]
    assert (row["cost"], row["second_cost"]) == (2, 5)
