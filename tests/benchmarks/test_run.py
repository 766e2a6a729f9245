import json
import subprocess
import sys
from array import array
from pathlib import Path

from benchmarks.catalogue import ROWS
from benchmarks.figures import Figure
from benchmarks.lab.gaps import duplicates, lost, outage
from benchmarks.rows.streams import kept_up
from qoscast.controller.model.units import MS
from qoscast.mininet_topos.runner.backend import MembershipLog

RUN = [sys.executable, Path(__file__).parents[2] / "benchmarks" / "run.py"]


def run(folder, *arguments):
    return subprocess.run([*RUN, *arguments], cwd=folder, capture_output=True, text=True, check=True).stdout


def test_lists_its_rows_and_runs_a_small_one(tmp_path):
    assert [line.split()[0] for line in run(tmp_path, "--list").splitlines()] == list(ROWS)
    assert all(row.measure.__doc__ for row in ROWS.values())

    output = run(tmp_path, "acsp", "--small", "--json", "figures.json")
    report = json.loads((tmp_path / "figures.json").read_text())
    assert report["hardware"] in output
    figures = report["rows"]["acsp"]["figures"]
    assert [(each["unit"], len(each["samples"]), each["met"]) for each in figures] == [
        ("ms", 1, None),
        ("MB", 1, None),
    ]


def test_a_target_needs_every_limit_and_every_trial():
    def met(samples, floor, failures=0):
        return Figure("", "", samples, floor, at_most=5, times_floor=2, failures=failures).met

    assert met([1, 4, 90], [2])
    assert not any([met([6], [9]), met([4], [1]), met([4], []), met([], [2]), met([4], [2], failures=1)])


def test_the_outage_is_where_the_packets_went_missing():
    membership = MembershipLog(
        0, numbers=array("q", [0, 1, 2, 6, 7, 7]), arrivals=array("q", [0, 30, 31, 40, 41, 42])
    )
    assert (outage(membership), lost(membership), duplicates(membership)) == (9, 3, 1)
    assert outage(membership.part(0, 3, None)) == 30


def test_a_rate_does_not_pass_on_packets_that_pile_up_in_queues():
    def received(delays_ms):
        membership = MembershipLog(0)
        for number, delay in enumerate(delays_ms):
            membership.record(number, (number + delay) * MS, delay * MS)
        return membership

    assert kept_up(received([20] * 400 + [200] * 200 + [21] * 400), 1000, 20 * MS)
    assert not kept_up(received([20] * 999), 1000, 20 * MS)
    assert not kept_up(received(20 + number // 10 for number in range(1000)), 1000, 20 * MS)
