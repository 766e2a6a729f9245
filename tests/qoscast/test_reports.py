import io
import json
import os
import re
import shlex
import struct
from dataclasses import replace
from html import unescape
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pytest

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.errors import InputError
from qoscast.controller.model.network import Metrics, build_network
from qoscast.controller.model.units import MS
from qoscast.controller.planners.spt import least_delay_tree
from qoscast.mininet_topos.lab.capture import FILE_HEADER, PcapWriter
from qoscast.output import fresh_folder, new_file
from qoscast.plot import check_plot_path, plot_tree
from qoscast.reports.captures import choose_ports
from qoscast.reports.trees import steps

NASTY = '</title><script>"&{{ 7*7 }}'
LINKS = [("s1", "s2", 5, 1), ("s2", NASTY, 5, 1), ("s1", NASTY, 15, 9), ("s1", "far", 90, 1)]
CHANNEL = {"name": "<b>tv", "group": "239.1.1.1", "sources": ["cam"], "delay_bound": 40, "protect": False}
SCENARIO = {
    "topology": {
        "links": [dict(zip(("a", "b", "delay", "cost"), link, strict=True)) for link in LINKS],
        "hosts": {"cam": "s1", "<i>near": NASTY, "remote": "far"},
    },
    "duration": 4,
    "channels": [CHANNEL | {"members": ["<i>near", "remote"], "protocol": "acsp"}],
    "events": [{"at": 2, "fail_link": ["s1", "s2"]}],
}


@pytest.fixture
def run(qoscast, write, tmp_path):
    def run(scenario, *options):
        result = qoscast("sim", write(scenario, "a run.json"), "--report", tmp_path, *options)
        assert result.exit_code == 0, result.output
        return (tmp_path / "report.html").read_text(), json.loads((tmp_path / "report.json").read_text())

    return run


def test_the_page_shows_the_run(run, qoscast):
    page, report = run(SCENARIO, "--seed", 7)
    assert [unescape(each) for each in re.findall("<figcaption>(.*?)</figcaption>", page)] == [
        "<b>tv before, at the start: 0 served, 0 links, cost 0",
        "<b>tv after, at 2.00 s: 1 served, 2 links, cost 2",
        "<b>tv before, at 2.00 s: 1 served, 2 links, cost 2",
        "<b>tv after, at 4.21 s: 1 served, 1 links, cost 9",
    ]
    assert "<b>remote</b> is refused: least possible delay is 90 ms, bound is 40 ms" in page
    assert json.loads(unescape(re.search('id="scenario">(.*?)</pre>', page, re.DOTALL)[1])) == SCENARIO
    assert 'id="left-out"' not in page

    # Read back off the chart, whose axes are 80 and 40 high, and 900 long for 4.21 s.
    top_delay, top_gap = map(float, re.findall(r">([\d.]+) ms</text>", page))
    medians = re.findall(r" ([\d.]+)h", re.search('"median" stroke-width="2" d="(M[^"]*h3)"', page)[1])
    assert {round(float(y) / 80 * top_delay) for y in medians} == {10, 15}
    height, x = max((float(v), float(x)) for x, v in re.findall(r"M([\d.]+) 0v([\d.]+)", page))
    assert height / 40 * top_gap == pytest.approx(report["receivers"][0]["longest_gap_ms"], rel=0.01)
    failure = float(re.search(r'"failure" d="M([\d.]+) 0V', page)[1])
    assert failure == pytest.approx(900 * 2 / 4.21, abs=1) and x == pytest.approx(failure, abs=5)

    # The command repeats the run, and taking snapshots changed nothing in it.
    command = shlex.split(report["run"]["command"])
    assert report["run"]["command"] in unescape(page) and "7" in command
    assert json.loads(qoscast(*command[1:], "--json").stdout) == report


def test_earlier_trees_keep_their_source_when_the_channel_gets_another(run, monkeypatch):
    def with_a_new_source(runner, *others):
        (channel,) = runner.channels.values()
        runner.channels = {channel.name: replace(channel, source=runner.backend.network.host("remote"))}
        return steps(runner, *others)

    usual, _ = run(SCENARIO)
    monkeypatch.setattr("qoscast.reports.html_report.steps", with_a_new_source)
    changed, _ = run(SCENARIO)
    drawings = [re.findall("<figure>.*?</figure>", page, re.DOTALL)[1:] for page in (usual, changed)]
    assert drawings[0] == drawings[1] and len(drawings[0]) == 3


def test_names_stay_text_and_nothing_is_fetched(run):
    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.add(tag)
            references.extend(value for key, value in attributes if key in ("href", "src"))

        def handle_data(self, data):
            texts.append(data)

    tags, references, texts = set(), [], []
    Reader().feed(run(SCENARIO)[0])
    assert not tags & {"script", "i", "link", "img"} and all(each.startswith("#") for each in references)
    assert f"{NASTY}: <i>near, planned 15 ms" in texts and "<b>tv: <i>near" in texts


def test_a_long_run_of_many_channels_says_what_it_left_out(run):
    common = {"members": ["<i>near"], "rate": "20kbit", "protocol": "acsp"}
    channels = [CHANNEL | common | {"name": f"c{n}", "group": f"239.1.1.{n}"} for n in range(1, 43)]
    flaps = [{"at": 1 + n / 4, ("restore_link" if n % 2 else "fail_link"): ["s1", "far"]} for n in range(70)]
    events = [*flaps, {"at": 19, "fail_link": ["s1", "s2"]}]
    page, _ = run(SCENARIO | {"channels": channels, "events": events, "duration": 21})
    left_out = page.partition('id="left-out"')[2]
    for words in "Of 42 receivers with packets, only 40", "of 113 actions", "first events and its last":
        assert words in left_out
    assert "cost 9" in re.findall("<figcaption>(.*?)</figcaption>", page)[-1]
    assert "the trees of 39 affected channels" in page and len(page) < 500_000


def test_the_demo_keeps_a_report_unless_it_prints_json(qoscast, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    demo = "sim", "--topology", "waxman:nodes=3,degree=2"
    assert qoscast(*demo, "--json").exit_code == 0 and not list(tmp_path.iterdir())
    said = qoscast(*demo).stdout
    (page,) = tmp_path.glob("qoscast-reports/demo-*/report.html")
    assert f"Report: {page}" in said
    assert len({page.parent, *(fresh_folder("demo") for _ in range(3))}) == 4


def test_the_demo_finds_another_folder_if_it_must(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    Path("qoscast-reports").write_text("mine")
    assert fresh_folder("demo").parent == tmp_path and Path("qoscast-reports").read_text() == "mine"


def test_a_new_file_follows_no_link_and_a_failure_keeps_the_old(tmp_path):
    other, path = tmp_path / "other", tmp_path / "report"
    other.write_text("kept")
    path.symlink_to(other)
    with new_file(path) as file:
        file.write(b"first")
    with pytest.raises(InputError, match="No space"), new_file(path):
        raise OSError(28, os.strerror(28))
    assert {each.name: each.read_text() for each in tmp_path.iterdir()} == {
        "other": "kept",
        "report": "first",
    }


def network_of(*links):
    return build_network(
        {end for a, b, _ in links for end in (a, b)}, [(a, b, *[Metrics(ms * MS)] * 2) for a, b, ms in links]
    )


def test_a_plot_names_members_delays_and_refusals_as_text(tmp_path):
    network = network_of(("a", r"$\frac{$", 5), ("a", "<far>", 50))
    channel = Channel("tv", "239.1.1.1", next(h for h in network.hosts if h.switch == "a"), 20 * MS)
    tree, refused = least_delay_tree(network, channel, [(r"$\frac{$", 1), ("<far>", 1)])
    for name in "tree.svg", "tree.PNG":
        plot_tree(
            tmp_path / name,
            network,
            channel,
            tree,
            {switch_port[0]: why for switch_port, why in refused.items()},
        )
    assert (tmp_path / "tree.PNG").read_bytes().startswith(b"\x89PNG")
    texts = {each.text for each in ElementTree.parse(tmp_path / "tree.svg").iterfind(".//{*}text")}
    assert {r"$\frac{$", "5 ms", "<far> is refused: least possible delay is 50 ms, bound is 20 ms"} <= texts
    for path, message in ("tree.pdf", "must end in .png or .svg"), ("no/tree.png", "cannot write in"):
        with pytest.raises(InputError, match=f"--plot: .*{message}"):
            check_plot_path(tmp_path / path)


def test_a_plots_labels_keep_off_the_tree(tmp_path):
    places = {"a": {"x": 0, "y": 0}, "b": {"x": 0, "y": 1}, "c": {"x": 1, "y": 0}}
    network = replace(network_of(("a", "b", 5), ("a", "c", 5)), attributes=places)
    channel = Channel("tv", "239.1.1.1", next(h for h in network.hosts if h.switch == "a"), 20 * MS)
    plot_tree(tmp_path / "tree.svg", network, channel, least_delay_tree(network, channel, [("b", 1)])[0], {})
    texts = ElementTree.parse(tmp_path / "tree.svg").iterfind(".//{*}text")
    depths = {each.text: each.get("y") for each in texts}
    assert float(depths["a"]) > float(depths["c"]) + 20  # Below its switch, since its branch goes up.


def test_captures_get_safe_names_of_their_own():
    network = network_of(("../a", "b", 1), ("../a", "b", 2), ("b", "c", 1))
    network = replace(network, hosts=network.hosts[1:])
    chosen = choose_ports(network, [("../a", "b"), ("h2", "b"), ("b", "h2")])
    assert {switch_port: each.file for switch_port, each in chosen.items()} == {
        ("../a", 2): "___a-b.pcap",
        ("../a", 3): "___a-b.2.pcap",
        ("b", 1): "h2-b.pcap",
    }
    for pair, message in (("../a", "c"), "no link between"), (("h2", "c"), "h2 is linked to b"):
        with pytest.raises(InputError, match=f"--capture: .*{message}"):
            choose_ports(network, [pair])


def test_a_capture_restores_tags_and_stops_at_its_limit():
    file, frame = io.BytesIO(), bytes(range(60))
    recorder = PcapWriter(file, limit=len(FILE_HEADER) + 2 * (16 + 64) + 40)
    for data in frame, frame, frame, frame[:14]:
        recorder.record(
            data, struct.pack("IIIHHHH", 0x10, len(data), 0, 0, 0, 101, 0), struct.pack("ll", 7, 9)
        )
    record = struct.pack("IIII", 7, 9, 64, 64) + frame[:12] + b"\x81\x00\x00\x65" + frame[12:]
    assert file.getvalue() == FILE_HEADER + 2 * record
    assert (recorder.counts.packets, recorder.counts.over_limit) == (2, 2)
