"""Topologies that Mininet's users already have: Python files for `mn --custom`, and MiniEdit's drawings."""

import pytest

from qoscast.controller.model.errors import InputError
from qoscast.controller.model.units import MS
from qoscast.mininet_topos.topologies import load_topology
from qoscast.mininet_topos.topologies.formats import mininet_python
from tests.mininet_topos.samples import MINIEDIT, PYTHON, links

SEVERAL = """\
from mininet.topo import LinearTopo, Topo
from sizes import PAIR
print("building")
topos = {"line": LinearTopo, "pair": lambda: LinearTopo(PAIR)}
"""
CLASS_ONLY = PYTHON.partition("topos =")[0]


@pytest.fixture
def load(write):
    return lambda content, name="net.py", choice="": load_topology(f"{write(content, name)}{choice}")


@pytest.mark.parametrize(("text", "name"), [(PYTHON, "net.py"), (MINIEDIT, "net.mn"), (MINIEDIT, "download")])
def test_switches_hosts_and_link_parameters(load, text, name):
    network = load(text.replace("\n", "\r\n").replace("å", "a\u030a").encode("utf-16"), name)
    assert links(network) == [("Oslo", "Umeå", 3.5, 40, 1), ("Turku", "Umeå", 4, 2500, 1)]
    for arc in network.links[0].arcs:
        assert (arc.least_delay, arc.jitter, arc.loss, arc.max_queue_size) == (1.5 * MS, 2 * MS, 0.02, 80)
    assert [(host.name, host.switch) for host in network.hosts] == [("h1", "Turku"), ("studio", "Oslo")]
    assert network.notes == ("assumed cost 1 on every link",)


def test_a_name_and_arguments_choose_among_several(load, write, tmp_path):
    write("PAIR = 2", "sizes.py")
    network = load(SEVERAL, choice=":line,3,n=2")
    assert (len(network.switches), len(network.hosts)) == (3, 6)
    assert len(load(SEVERAL, choice=":pair").switches) == 2
    with pytest.raises(InputError, match=r"several topologies; choose from line, pair, as in .*net.py:line"):
        load(SEVERAL)
    with pytest.raises(InputError, match=r"net.py: .*takes 0 positional arguments.*give the arguments like"):
        load(SEVERAL, choice=":pair,4")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["net.py", "sizes.py"]


def test_a_script_starts_no_network_and_no_program(load, tmp_path):
    mark = tmp_path / "ran"
    network = load(CLASS_ONLY + f"if __name__ == '__main__':\n    open('{mark}', 'w')\n")
    assert len(network.links) == 2 and "__main__ block did not run" in network.notes[0]
    unguarded = f"from mininet.net import Mininet\nnet = Mininet(topo=North())\nopen('{mark}', 'w')\n"
    network = load(CLASS_ONLY + unguarded)
    assert len(network.links) == 2 and "only up to line 14" in network.notes[0]
    with pytest.raises(InputError, match=r"net.py:2: a topology file may not start or stop programs"):
        load(f"import os\nos.system('touch {mark}')\n" + PYTHON)
    assert not mark.exists()


def test_python_runs_only_where_a_topology_is_asked_for_and_under_its_own_suffix(
    load, qoscast, write, tmp_path
):
    mark = tmp_path / "ran"
    text = PYTHON + f"open('{mark}', 'w')\n"
    with pytest.raises(InputError, match=r"a name that ends in \.py"):
        load(text, "net.txt")
    assert "--topology" in qoscast("sim", write(text, "net.py")).stderr and not mark.exists()
    channel = {"name": "v", "group": "239.1.1.1", "sources": ["studio"], "members": ["h1"], "delay_bound": 50}
    scenario = write({"topology": "net.py:north", "duration": 0.2, "channels": [channel]})
    assert "studio" in qoscast("sim", scenario, "--json").stdout and mark.exists()


def test_what_differs_from_mininet_is_said(load):
    text = PYTHON.replace('bw=2500, delay="4ms"', "7, 8, use_htb=True").replace('"2.5ms"', "250")
    text = text.replace('"studio"), oslo', '"studio", ip="10.1.1.1"), oslo, bw=5); self.addHost("spare"')
    network = load(text)
    assert [link[2] for link in links(network)] == [1.25, 0]  # The first has 1 ms of jitter.
    notes = "\n".join(network.notes)
    for said in "port numbers", "microseconds", "none: 1 link", "at studio", "no link: spare", "hosts: ip":
        assert said in notes
    assert "links: use_htb" in notes
    drawn = load(MINIEDIT.replace('"default"', '"legacyRouter"', 1), "net.mn")
    assert "routers Oslo" in drawn.notes[0] and drawn.attributes["Umeå"] == {"x": 200, "y": -50}


def test_the_file_that_we_write_for_mn_reads_back(load, qoscast, write):
    link = {"a": "s1", "b": "s2", "delay": 2, "jitter": 3, "loss": 1, "bandwidth": 10, "back": {"delay": 4}}
    native = write({"links": [link]})
    again, first = load(qoscast("topo", native, "--mininet").stdout), load_topology(str(native))
    assert (again.links, again.hosts) == (first.links, first.hosts)


BAD = [
    ("x.py", PYTHON.replace("umea, turku, bw", "umea, turk, bw"), ":8: NameError: name 'turk'"),
    ("x.py", PYTHON + "print 'hello'\n", ":14: SyntaxError: Missing parentheses"),
    ("x.py", PYTHON.replace("umea, turku, bw", "umea, 'Turk', bw"), ":8: unknown node 'Turk'; add it with"),
    ("x.py", PYTHON.replace('"4ms"', '"soon"'), ":8: delay: cannot read 'soon'"),
    ("x.py", PYTHON.replace('Host("h1")', 'Host("studio")'), ":10: the host studio has a second link"),
    ("x.py", PYTHON.replace("(turku, self", "('studio', self"), ":10: studio and h1 are both hosts"),
    (
        "x.py",
        PYTHON.replace('"Turku"]', '"Turku"]); list(map(self.addSwitch, range(10**9))'),
        ":6: more than",
    ),
    ("x.py", "from mininet.net import Mininet\nMininet().addSwitch('s1')\n", ":2: makes a network here"),
    ("x.py", "x = 1\n", "defines no topology"),
    ("x.py", "import sys\nsys.exit(1)\n", ":2: the file exits here"),
    ("x.mn", MINIEDIT.replace('"dest": "Oslo"', '"dest": "Olso"'), "links[0]: unknown node 'Olso'"),
    ("x.mn", MINIEDIT.replace('"loss": 2', '"loss": 100'), "links[2]: loss: must be below 100%"),
    ("x.mn", MINIEDIT[:-9], "not valid JSON"),
]


@pytest.mark.parametrize(("name", "content", "message"), BAD, ids=[each[2] for each in BAD])
def test_an_error_names_the_files_own_line(load, name, content, message):
    with pytest.raises(InputError) as error:
        load(content, name)
    assert message in str(error.value) and name in str(error.value)


def test_a_file_that_never_ends_is_stopped(load, monkeypatch):
    monkeypatch.setattr(mininet_python, "MAX_SECONDS", 1)
    with pytest.raises(InputError, match=r"net.py:2: still running here"):
        load("import time\ntime.sleep(999)\n")
