"""sudo .venv/bin/python benchmarks/failover.py [FAILURES]

The gap at a receiver of 1,000 packets a second, for each kind of failure. Run nothing else meanwhile.
Each failure has a receiver of its own, which joins before it and leaves after it.
"""

import json
import statistics
import subprocess
import sys
import tempfile
from typing import Any

# The detour is 2 ms longer than the link that it stands in for.
LINKS = [("s1", "s2", 4, 1), ("s1", "s3", 3, 9), ("s3", "s2", 3, 9)]
KINDS = {
    # The failure, whether the channel is protected, and the seconds between failures, which outlast damping.
    "carrier lost, protected": ("fail_link", True, 5.2),
    "silent, protected": ("drop_link", True, 6),
    "carrier lost, ACSP alone": ("fail_link", False, 5.2),
    "controller killed": ("restart", True, 6),
}


def scenario(failure: str, protect: bool, period: float, count: int) -> dict[str, Any]:
    hosts = [f"h{number}" for number in range(2, count + 2)]
    events: list[dict[str, Any]] = []
    for index, host in enumerate(hosts):
        start = index * period
        events.append({"at": start + 0.1, "join": {"host": host}})
        if failure == "restart":
            events += [
                {"at": start + 1, "restart": "controller"},
                {"at": start + period - 0.5, "leave": {"host": host}},
            ]
        else:
            events += [
                {"at": start + 1, failure: ["s1", "s2"]},
                {"at": start + 2.5, "leave": {"host": host}},
                {"at": start + 2.6, "restore_link": "all"},
            ]
    channel = {"name": "c", "group": "239.1.1.1", "sources": ["h1"], "delay_bound": 50, "protocol": "acsp"}
    return {
        "topology": {
            "links": [dict(zip(["a", "b", "delay", "cost"], link, strict=True)) for link in LINKS],
            "hosts": {"h1": "s1"} | dict.fromkeys(hosts, "s2"),
        },
        "duration": count * period,
        "channels": [channel | {"rate": 2.5, "send_rate": 1.968, "packet_size": 200, "protect": protect}],
        "events": events,
    }


def main(count: int, only: str) -> None:
    for name, kind in KINDS.items():
        if only not in name:
            continue
        with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
            json.dump(scenario(*kind, count), file)
            file.flush()
            command = [sys.executable, "-m", "qoscast", "lab", file.name, "--json"]
            lab = subprocess.run(command, capture_output=True, text=True, timeout=count * 10 + 120)
        if not lab.stdout:
            sys.exit(lab.stderr)
        report = json.loads(lab.stdout)
        gaps, lost, duplicates = (
            [each[key] for each in report["receivers"]] for key in ("longest_gap_ms", "lost", "duplicates")
        )
        print(
            f"{name}: gap {statistics.median(gaps):.1f} ms ({min(gaps):.1f} to {max(gaps):.1f}), "
            f"lost {statistics.median(lost):.0f} (at most {max(lost)}), duplicates {sum(duplicates)}",
            *report["problems"],
            flush=True,
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20, " ".join(sys.argv[2:]))
