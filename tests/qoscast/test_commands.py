import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]


@pytest.fixture
def route(qoscast, examples):
    return lambda *options: qoscast("route", examples / "ring.yaml", "--source", "s1", *options)


def test_route_as_json(route):
    result = route("--members", "s2,s4", "--delay-bound", "24", "--json")
    assert result.exit_code == 0
    assert json.loads(result.stdout) == {
        "protocol": "acsp",
        "cost": 3,
        "links": [{"from": "s1", "to": "s2"}, {"from": "s2", "to": "s3"}, {"from": "s3", "to": "s4"}],
        "members": {"s2": {"delay_ms": 8, "source": "s1"}, "s4": {"delay_ms": 24, "source": "s1"}},
        "refused": {},
        "messages": 5,
    }


@pytest.mark.parametrize("protocol", ["auto", "acsp", "dcsp", "spt"])
def test_a_refused_member_exits_three_and_the_others_are_served(route, protocol):
    result = route("--members", "s1,s3,h4", "--delay-bound", "9ms", "--protocol", protocol, "--json")
    answer = json.loads(result.stdout)
    assert (result.exit_code, list(answer["members"]), answer["cost"]) == (3, ["s1", "s4"], 15)
    assert answer["refused"] == {"s3": "least possible delay is 16 ms, bound is 9 ms"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--members", "s9", "--delay-bound", "5"], "--members: unknown switch 's9'"),
        (["--members", ",", "--delay-bound", "5"], "--members: name at least one switch"),
        (["--members", "s2", "--delay-bound", "-5"], "--delay-bound: must not be negative"),
        (["--members", "s2", "--delay-bound", "5", "--protocol", "ascp"], "did you mean 'acsp'?"),
    ],
)
def test_bad_options(route, options, message):
    result = route(*options)
    assert result.exit_code == 2 and message in result.stderr


def test_names_stay_text(qoscast, write):
    topology = write({"links": [{"a": "[bold]a:smile:", "b": "Washington, DC", "delay": 1}]}, "t.json")
    result = qoscast(
        "route", topology, "--source", "[bold]a:smile:", "--members", "Washington, DC", "--delay-bound", 1
    )
    assert "[bold]a:smile:  source" in result.stdout and "Washington, DC  1 ms  [member]" in result.stdout


def test_topo_summary(qoscast, examples):
    summary = qoscast("topo", examples / "ring.yaml").stdout
    assert "6, mean degree 2.00" in summary and "two-connected" in summary and "3 ms to 8 ms" in summary


def test_the_report_file_and_a_bad_folder(qoscast, examples, tmp_path):
    assert qoscast("sim", examples / "repair.yaml", "--report", tmp_path / "a" / "b").exit_code == 0
    report = tmp_path / "a" / "b" / "report.json"
    assert [(r["host"], r["lost"] > 0) for r in json.loads(report.read_text())["receivers"]] == [
        ("h2", False),
        ("h4", True),
    ]
    result = qoscast("sim", "--report", report)
    assert (result.exit_code, result.stdout) == (2, "")


def test_help_loads_no_heavy_library():
    script = "import sys, qoscast.cli; print({'networkx', 'pydantic', 'rich', 'os_ken'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True, timeout=60) == "set()\n"


def test_route_on_a_waxman_network_loads_no_heavy_library_but_networkx():
    route = "route waxman:nodes=9 --source s1 --members s2 --delay-bound 99"
    command = [sys.executable, "-X", "importtime", "-m", "qoscast", *route.split()]
    result = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60)
    assert {"numpy", "pydantic", "yaml", "os_ken"}.isdisjoint(result.stderr.split())


def test_the_wheel_holds_every_source_file_in_one_package_that_works_beside_a_users_controller(tmp_path):
    command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(command, cwd=CHECKOUT, check=True, capture_output=True, timeout=120)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path)
        packed = {name for name in wheel.namelist() if name.endswith(".py")}
    assert packed == {
        "qoscast/" + str(path.relative_to(CHECKOUT)).removeprefix("qoscast/")
        for name in ("apps", "controller", "mininet_topos", "qoscast")
        for path in (CHECKOUT / name).rglob("*.py")
    }
    for name in "controller.py", "apps.py":
        (tmp_path / name).write_text("raise SystemExit('not this one')")
    script = "import qoscast.controller as own; from qoscast import build_tree; print(own.__file__)"
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, timeout=60)
    assert Path(result.stdout.decode().strip()) == tmp_path / "qoscast/controller/__init__.py"


@pytest.mark.parametrize("protocol", ["auto", "dcsp", "dcmr", "spt"])
def test_route_with_a_rate_names_the_narrow_link(route, protocol):
    result = route(
        "--members", "s4,s5", "--delay-bound", "10", "--rate", "9.6", "--protocol", protocol, "--json"
    )
    answer = json.loads(result.stdout)
    assert (result.exit_code, list(answer["members"])) == (3, ["s5"])
    assert answer["refused"]["s4"].endswith("link s5 > s4 has 9.5 Mbit/s free, and 9.6 Mbit/s is needed")


def test_auto_picks_by_the_options(qoscast, route, examples):
    def answer(result):
        assert result.exit_code == 0
        document = json.loads(result.stdout)
        return document["protocol"], {
            name: tuple(each.values()) for name, each in document["members"].items()
        }

    common = "--members", "s2,s4,s6", "--delay-bound", "30", "--json"
    assert answer(route(*common, "--quorum", 2)) == ("quorumcast", {"s2": (8, "s1"), "s4": (24, "s1")})
    even = route("--members", "s2,s6", *common[2:], "--variation-bound", 1)
    assert answer(even) == ("mrdc", {"s2": (16, "s1"), "s6": (16, "s1")})
    both = qoscast("route", examples / "ring.yaml", "--source", "s1,s3", *common)
    assert answer(both) == ("source-group", {"s2": (8, "s1"), "s4": (8, "s3"), "s6": (3, "s1")})


def test_an_unmet_quorum_exits_three(route):
    result = route("--members", "s2,s3,s6", "--delay-bound", "8", "--quorum", 3, "--json")
    assert (result.exit_code, list(json.loads(result.stdout)["refused"])) == (3, ["s3"])


def test_the_demo_ignores_a_narrow_link_and_a_lone_switch(qoscast, write):
    links = [{"a": "b", "b": "c", "delay": 1}, {"a": "b", "b": "c", "delay": 1, "bandwidth": "2kbit"}]
    topology = write({"switches": ["a", "b", "c"], "links": links}, "t.json")
    (channel,) = json.loads(qoscast("sim", "--topology", topology, "--json").stdout)["channels"]
    assert (channel["sources"], channel["rate_mbit"]) == (["h2"], 1)


def test_the_simulated_demo_shows_each_mechanism(qoscast):
    report = json.loads(qoscast("sim", "--json").stdout)
    assert {event.get("by") for event in report["events"]} >= {"ACSP", "DCMR", "detour", "optimizer"}
    assert report["problems"] == []


def test_route_drops_a_call_that_dcmr_blocks_though_a_later_member_would_help(qoscast, write):
    links = "{a: s, b: d, delay: 4, bandwidth: 1}, {a: s, b: m, delay: 3}, {a: m, b: d, delay: 3}"
    topology = write(f"links: [{links}]", "t.yaml")
    options = "--source", "s", "--delay-bound", "25", "--rate", "2", "--protocol", "dcmr", "--json"
    answer = json.loads(qoscast("route", topology, "--members", "d,m", *options).stdout)
    assert list(answer["members"]) == ["m"] and "link s > d has" in answer["refused"]["d"]
    assert answer["messages"] == 6  # join-req and blocked for d; join-req, setup-req, ack and confirm for m
