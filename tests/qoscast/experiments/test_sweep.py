"""`qoscast sweep`."""

import csv
import json
import statistics
from concurrent.futures import ThreadPoolExecutor

import pytest

import qoscast as package
from qoscast.experiments import executors, jobs
from qoscast.experiments.sweep import plot, trial

CHANNEL = {"name": "c", "group": "239.1.1.1", "sources": "h1", "members": ["h3", "h5"], "delay_bound": 90}
SCENARIO = {
    "topology": "waxman:nodes=6,degree=3",
    "duration": 0.5,
    "channels": [CHANNEL | {"rate": "200kbit", "protect": False, "protocol": "acsp"}],
    "events": [{"at": 0.2, "fail_link": "busiest"}],
}


@pytest.fixture
def performed(monkeypatch):
    done, perform = [], jobs.perform
    monkeypatch.setattr(executors, "local_processes", lambda _: ThreadPoolExecutor(1))
    monkeypatch.setattr(jobs, "perform", lambda job: done.append(job) or perform(job))
    return done


@pytest.fixture
def sweep(qoscast, write, tmp_path, performed):
    def run(*options, scenario=SCENARIO):
        performed.clear()
        return qoscast("sweep", write(scenario), "--out", tmp_path / "out", "--json", *options)

    return run


@pytest.fixture
def no_plot(monkeypatch):
    monkeypatch.setattr(plot, "draw", lambda *_: None)


def test_each_row_is_that_run_and_the_summary_is_their_mean(sweep, tmp_path):
    varied = "--vary", "topology.nodes=8,6", "--vary", "channels.c.members=[h2],[h2,h4]"
    answer = json.loads(sweep(*varied, "--protocols", "spt", "--seeds", "4-6", "--plot", "cost").stdout)
    rows = list(csv.DictReader((tmp_path / "out/runs.csv").open()))
    assert len(rows) == 12 and {row["status"] for row in rows} == {"passed"}
    assert list(rows[3].values())[:4] == ["8", "[h2, h4]", "spt", "4"]
    same = SCENARIO | {"topology": "waxman:nodes=8,degree=3"}
    same["channels"] = [SCENARIO["channels"][0] | {"members": ["h2", "h4"]}]
    costs = [package.simulate(same, protocol="spt", seed=n)["channels"][0]["tree_cost"] for n in (4, 5, 6)]
    assert [float(row["cost"]) for row in rows[3:6]] == costs and len(set(costs)) > 1
    point = [each for each in answer["summary"] if each["measure"] == "cost"][1]
    high = statistics.mean(costs) + 4.3027 * statistics.stdev(costs) / 3**0.5
    assert (point["mean"], point["high"]) == pytest.approx((statistics.mean(costs), high), rel=1e-4)
    assert (tmp_path / "out/sweep.png").read_bytes().startswith(b"\x89PNG")


def test_only_new_runs_and_those_of_edited_files_are_made(sweep, performed, write, no_plot, examples):
    links = [{"a": f"s{n}", "b": f"s{n % 5 + 1}", "delay": 1} for n in range(1, 6)]
    own = write((examples / "cheapest_bid.py").read_text(), "own.py")

    def made(seeds):
        write({"links": links}, "net.yaml")
        options = "--protocols", f"acsp,{own}", "--seeds", seeds
        assert sweep(*options, scenario=SCENARIO | {"topology": "net.yaml"}).exit_code == 0
        return len(performed)

    assert [made(1), made(1), made(2)] == [2, 0, 2]
    own.write_text(own.read_text() + "\n")
    assert made(1) == 1
    links[0]["delay"] = 2
    assert made(1) == 2


def test_runs_that_fail_or_raise_are_rows(sweep, write, tmp_path, no_plot, monkeypatch):
    own = write("def on_join(s):\n    1 / s.parameters['n']\non_message = id", "own.py")
    simulate = trial.run_in_simulator
    monkeypatch.setattr(trial, "run_in_simulator", lambda run: simulate(run) | {"problems": ["=a", "b"]})
    result = sweep("--protocols", own, "--vary", "parameters.n=0,1", "--seeds", 1)
    first, second = csv.DictReader((tmp_path / "out/runs.csv").open())
    assert result.exit_code == 3 and "1 failed their checks" in result.stderr
    assert (first["status"], first["served"]) == ("error", "") and "ZeroDivisionError" in first["problems"]
    assert (second["status"], second["problems"]) == ("failed", "'=a; b")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--vary delay_bond=1", "did you mean 'delay_bound'"),
        ("--vary delay_bound=10,soon", "with delay_bound=soon"),
        ("--vary delay_bound", "write a key and its values"),
        ("--vary rate=1,1", "given twice"),
        ("--vary rate=1 --vary rate=2", "given twice"),
        ("--vary rate=[1", "not valid YAML"),
        ("--vary seed=1,2", "use --seeds"),
        ("--vary topology.seed=1,2", "use --seeds"),
        ("--vary topology.nodes=6,4", "unknown host 'h5'"),
        ("--vary topology.nods=6", "did you mean 'nodes'"),
        ("--vary events.1.at=0", "events has no entry '1'"),
        ("--vary channels.x.rate=1", "channels has no entry 'x'"),
        ("--vary duration.x=1", "single value"),
        ("--vary parameters.x=1", "only a protocol file"),
        ("--protocols acsp,mrdc", "mrdc needs a variation bound"),
        ("--seeds 0", "--seeds"),
        ("--seeds 99999999999", "over the limit"),
        ("--plot cots", "did you mean 'cost'"),
        ("--lab --workers 2", "one at a time"),
    ],
)
def test_bad_input_is_refused_before_any_run(sweep, performed, tmp_path, options, message):
    result = sweep(*options.split())
    assert result.exit_code == 2 and message in result.stderr
    assert not performed and not (tmp_path / "out").exists()
