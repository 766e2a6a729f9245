"""Files that users stored must keep their meaning. Never edit a released version's folder."""

import json
from pathlib import Path

V1 = Path(__file__).parent / "v1"


def test_a_seed_names_the_same_waxman_network_for_ever(qoscast):
    printed = json.loads(qoscast("topo", "waxman:nodes=8,degree=3,seed=7", "--json").stdout)
    assert printed.items() >= json.loads((V1 / "waxman.json").read_text()).items()


def test_version_one_scenario_and_report(qoscast):
    stored = json.loads((V1 / "report.json").read_text())
    fresh = json.loads(qoscast("sim", V1 / "scenario.yaml", "--json").stdout)
    assert fresh.keys() >= stored.keys()
    assert (fresh["network"], fresh["refused"]) == (stored["network"], stored["refused"])
    for old, new in zip(stored["receivers"], fresh["receivers"], strict=True):
        assert new.keys() >= old.keys()
        assert (new["host"], new["planned_delay_ms"]) == (old["host"], old["planned_delay_ms"])
