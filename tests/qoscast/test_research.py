"""Planners on the command line, `compare`, the Python API, and users' own protocols."""

import csv
import json
import random
import sys

import networkx as nx
import pytest

import qoscast as package
from qoscast import compare, planning
from qoscast.controller.planners.baselines import BASELINES
from qoscast.controller.protocols.registry import CENTRAL
from tests.controller.test_properties import disturb
from tests.networks import World, random_network

TRUNK = [("s", leaf, 6, 10) for leaf in "abc"] + [("s", "t", 6, 10)] + [("t", leaf, 3, 1) for leaf in "abc"]
GROUP = "--source", "s", "--members", "a,b,c", "--delay-bound", "10ms"


@pytest.fixture
def trunk(write):
    return write({"links": [dict(zip(["a", "b", "delay", "cost"], k, strict=True)) for k in TRUNK]}, "t.json")


def test_route_by_planner(qoscast, trunk):
    def answer(protocol):
        return json.loads(qoscast("route", trunk, *GROUP, "--protocol", protocol, "--json").stdout)

    assert (answer("acsp")["cost"], answer("search")["cost"]) == (30, 13)
    assert answer("exact") == answer("search") | {"protocol": "exact", "lower_bound": 13, "optimal": True}
    assert set(CENTRAL) == {"exact", *BASELINES}
    for found in map(answer, BASELINES):
        assert sorted([*found["members"], *found["refused"]]) == ["a", "b", "c"] and found["members"]


@pytest.mark.parametrize("root", [{"root": True}, {"terminal": True, "root": True}])
def test_terminals_are_the_default_group(qoscast, write, trunk, tmp_path, root):
    marks = {"a": {"terminal": True}, "b": {}, "c": root, "s": {}, "t": {}}
    file = write(json.loads(trunk.read_text()) | {"switches": marks}, "marked.json")
    result = qoscast("route", file, "--delay-bound", 10, "--json", "--plot", tmp_path / "tree.svg")
    assert json.loads(result.stdout)["members"] == {"a": {"delay_ms": 6, "source": "c"}}
    assert "<svg" in (tmp_path / "tree.svg").read_text()
    result = qoscast("route", trunk, "--delay-bound", 10)
    assert result.exit_code == 2 and "--source: is required" in result.stderr


def test_compare_on_a_topology(qoscast, trunk, tmp_path):
    result = qoscast("compare", trunk, *GROUP, "--csv", tmp_path / "out.csv")
    costs = {row["protocol"]: float(row["cost"]) for row in csv.DictReader((tmp_path / "out.csv").open())}
    assert (costs["spt"], costs["search"]) == (30, 13) and "quorumcast" not in costs
    assert all(name in result.stdout for name in costs)
    result = qoscast("compare", trunk, *GROUP, "--protocols", "acsp,quorumcast")
    assert (result.exit_code, result.stdout) == (2, "") and "quorumcast needs a quorum" in result.stderr
    result = qoscast("compare", trunk, *GROUP, "--quorum", 1, "--variation-bound", 5)
    assert result.exit_code == 2 and "no protocol handles" in result.stderr


def test_compare_charges_no_protocol_for_an_import(qoscast, trunk, monkeypatch):
    spent = []

    def find_route(*question):
        spent.append(1 if "a_library" in sys.modules else 5)
        monkeypatch.setitem(sys.modules, "a_library", sys)
        return planning.find_route(*question)

    monkeypatch.setattr(compare, "find_route", find_route)
    monkeypatch.setattr(compare, "process_time", lambda: sum(spent))
    result = qoscast("compare", trunk, *GROUP, "--protocols", "spt,acsp", "--json")
    assert [row["cpu_s"] for row in json.loads(result.stdout)["protocols"]] == [1, 1]


def test_compare_on_a_scenario_agrees_with_sim(qoscast, examples):
    file = examples / "repair.yaml"
    rows = json.loads(qoscast("compare", file, "--protocols", "acsp,dcsp", "--json").stdout)["protocols"]
    for row in rows:
        report = json.loads(qoscast("sim", file, "--protocol", row["protocol"], "--json").stdout)
        assert row["messages"] == sum(report["messages"].values())
        assert row["lost"] == sum(each["lost"] for each in report["receivers"])
    assert len(rows) == 2 and "give --delay-bound" in qoscast("compare", examples / "ring.yaml").stderr


def test_the_python_api_keeps_the_callers_nodes():
    graph = nx.grid_2d_graph(3, 3)
    nx.set_edge_attributes(graph, 2, "delay")
    tree = package.build_tree(graph, (0, 0), [(0, 2), (1, 2), (2, 2)], "6ms")
    assert nx.is_arborescence(tree.graph) and tree.cost == 3 == tree.graph.size("cost")
    assert tree.delays == {(0, 2): 4, (1, 2): 6}
    assert tree.refused == {(2, 2): "least possible delay is 8 ms, bound is 6 ms"}
    forest = package.build_tree(graph, [(0, 0), (2, 2)], [(0, 1), (2, 1)], 2, protocol="exact")
    assert (set(forest.graph.edges), forest.lower_bound) == ({((0, 0), (0, 1)), ((2, 2), (2, 1))}, 2)
    with pytest.raises(package.InputError, match="members: must be a list"):
        package.build_tree(graph, (0, 0), 7, 6)
    with pytest.raises(package.InputError, match="members: 7 is not a node"):
        package.build_tree(graph, (0, 0), [7], 6)


def test_the_example_protocol_in_route_and_sim(qoscast, examples, trunk):
    own = "--protocol", examples / "cheapest_bid.py", "--json"
    answer = json.loads(qoscast("route", trunk, *GROUP[:-1], 20, *own).stdout)
    assert (answer["protocol"], answer["cost"]) == ("cheapest_bid.py", 13)
    report = json.loads(qoscast("sim", examples / "repair.yaml", *own).stdout)
    assert report["problems"] == [] and all(each["receiving_at_end"] for each in report["receivers"])
    assert set(report["messages"]) >= {"ask", "bid", "grow"}


RECKLESS = """
def on_join(switch):
    switch.send_to(switch.source, "grow", left=3)

def on_message(switch, message):
    for link in switch.links if message.data["left"] else []:
        switch.extend(link, "grow", left=message.data["left"] - 1)
"""


@pytest.mark.parametrize("seed", range(6))
def test_no_protocol_file_can_break_an_invariant(write, examples, seed):
    rng = random.Random(seed)
    file = write(RECKLESS, "reckless.py") if seed % 2 else examples / "cheapest_bid.py"
    world = World(
        random_network(rng, 7), 20, "s0", str(file), keys={"protect": seed % 4 > 1, "rate": 4_000_000}
    )
    for switch in "s1", "s2", "s3":
        world.join(switch)
        world.run(200)
    for _ in range(12):
        disturb(world, rng)
        world.stream(rng.choice([0, 10, 200]), every=2)
    world.settle()
    assert world.messages["grow"] and not any(map(world.duplicates, world.received))


@pytest.mark.parametrize(
    ("body", "status", "message"),
    [
        ("def on_join(:", 2, "own.py:1: "),
        ("x = 1", 2, "needs a function on_join(switch)"),
        ("def on_join(s):\n    1 / 0\non_message = print", 2, "own.py:2: ZeroDivisionError"),
        ("def on_join(s):\n    s.send_to('s', 'x', y={1})\non_message = print", 2, "own.py:2: TypeError"),
        ("def on_join(s, m=0):\n    s.send_to(s.name, 'x')\non_message = on_join", 2, "they loop"),
        ("def on_join(s):\n    s.after(5000, lambda: on_join(s))\non_message = print", 2, "never end"),
        ("def on_join(s, m=0):\n    s.send(s.links[0], 'x')\non_message = on_join", 2, "never end"),
        ("on_join = on_message = print", 3, "own.py built no branch in 3 attempts"),
    ],
)
def test_mistakes_in_a_protocol_file(qoscast, write, trunk, body, status, message):
    result = qoscast("route", trunk, *GROUP, "--protocol", write(body, "own.py"), "--json")
    assert result.exit_code == status
    assert message in (result.stderr if status == 2 else json.loads(result.stdout)["refused"]["a"])
