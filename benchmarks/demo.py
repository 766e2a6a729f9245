"""sudo .venv/bin/python benchmarks/demo.py [RUNS]

Runs the demo on real switches, and prints the median and range of each figure. Run nothing else meanwhile.
"""

import json
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

TOPOLOGIES = ("waxman:nodes=20,degree=4,seed=1", "topohub:topozoo/Abilene")


def figures(report: dict[str, Any]) -> Iterator[tuple[str, float]]:
    run, receivers = report["run"], report["receivers"]
    first = min(each["join_ms"] for each in receivers if each["join_ms"] and each["routes"][0]["from_s"] < 1)
    yield "time zero to first packet, s", first / 1000
    for receiver in receivers:
        yield "join time, ms", receiver["join_ms"]
        yield "duplicates", receiver["duplicates"]
        if receiver["lost"]:
            yield "longest gap of a member that lost packets, ms", receiver["longest_gap_ms"]
        for route in receiver["routes"]:
            if route["received"] >= 100:
                error = (route["p50_ms"] - route["planned_delay_ms"]) / (len(route["path"]) - 1)
                yield "median delay less the plan, ms a hop", error
                yield "median delay less the links' delay, ms a hop", error + run["hop_allowance_ms"]


def main(runs: int) -> None:
    for topology in TOPOLOGIES:
        samples = defaultdict(list)
        for _ in range(runs):
            command = [sys.executable, "mininet_topos/run.py", "--topology", topology, "--json"]
            started = time.monotonic()
            with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as lab:
                assert lab.stderr is not None
                next(line for line in lab.stderr if line.startswith("Ready"))
                samples["command to time zero, s"].append(time.monotonic() - started)
                output, story = lab.communicate(timeout=120)
            if lab.returncode:
                sys.exit(story)
            samples["whole demo, s"].append(time.monotonic() - started)
            for name, value in figures(json.loads(output)):
                samples[name].append(value)
        print(topology)
        for name, values in samples.items():
            print(f"  {name:<46} {statistics.median(values):8.2f}  ({min(values):.2f} to {max(values):.2f})")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 5)
