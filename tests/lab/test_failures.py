"""What each failure cost, from real packets."""

from tests.lab.driver import eventually, run_lab

LINKS = [("s1", "s2", 1), ("s2", "s3", 1), ("s1", "s4", 5), ("s4", "s3", 5)]
CHANNEL = {"name": "video", "group": "239.1.1.1", "members": ["h3"], "delay_bound": 200, "optimize": False}
HOSTS = {"h1": "s1", "twin": "s1", "h2": "s2", "h3": "s3"}
SCENARIO = {
    "topology": {
        "links": [{"a": a, "b": b, "delay": 2, "cost": cost, "bandwidth": 3} for a, b, cost in LINKS],
        "hosts": HOSTS,
    },
    "channels": [
        CHANNEL | {"sources": ["h1"], "rate": "500kbit"},
        CHANNEL | {"name": "pair", "group": "239.1.1.2", "sources": ["h1", "twin"], "rate": "500kbit"},
    ],
    "bfd": "100ms",
    "events": [
        {"at": 0.5, "silence": {"channel": "pair", "host": "h1"}},
        {"at": 0.5, "silence": {"channel": "pair", "host": "twin"}},
    ],
}


def test_losses_and_queue_drops_go_to_their_causes(start_lab):
    lab = start_lab(SCENARIO)
    lab("flood h2 h3 9Mbit 0.5s")
    eventually(lambda: "(dropped 0," not in lab("s2 tc -s qdisc show dev s2-eth3 root"))
    eventually(lambda: "video: h3 is protected within the bound" in lab("stats"))
    lab.expect("drop link s2 s3", "video: h3 is repaired")
    lab.wait_for_packets("h3", count=10)
    assert "video: h3 (protected): " in lab("stats")
    report = lab.finish()

    (failure,) = report["failures"]
    costs = {each["channel"]: each for each in failure["receivers"]}
    totals = {each["channel"]: each for each in report["receivers"]}
    assert 0 < costs["video"]["lost"] <= totals["video"]["lost"] and costs["video"]["stream_back"]
    assert (costs["pair"]["lost"], totals["pair"]["receiving_at_end"]) == (0, None)
    # The flood's drops outlive the queue that the silent failure replaced, and its own drops do not count.
    assert [(each["from"], each["to"]) for each in report["queue_drops"]] == [("s2", "s3")]


def test_a_failure_during_a_restart_keeps_the_claim_from_before_it(write):
    events = [{"at": 2, "restart": "controller"}, {"at": 2.05, "fail_link": ["s2", "s3"]}]
    scenario = {"topology": SCENARIO["topology"], "channels": SCENARIO["channels"][:1], "duration": 3}
    report = run_lab(write(scenario | {"events": events}, "s.json"))
    kill, cut = (each for failure in report["failures"] for each in failure["receivers"])
    assert kill["protection"] == cut["protection"] == "protected"
