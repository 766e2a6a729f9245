"""A tree swapped under traffic, and a user's own protocol, on real switches."""

from tests.lab.driver import eventually

# Each member's own link is its cheapest path, but the trunk through s5 is cheaper for the two. The bound
# leaves both trees time for their detours, so cost decides.
LINKS = [
    ("s1", "s2", 20, 10),
    ("s1", "s3", 20, 10),
    ("s1", "s5", 20, 10),
    ("s5", "s2", 15, 1),
    ("s5", "s3", 15, 1),
]


def test_a_swap_loses_nothing_and_an_own_protocol_runs_beside_it(start_lab, examples):
    common = {"sources": ["h1"], "members": ["h2", "h3"], "delay_bound": "80ms", "rate": "2Mbit"}
    own = {"name": "own", "group": "239.1.1.2", "protocol": str(examples / "cheapest_bid.py")}
    links = [{"a": a, "b": b, "delay": d, "cost": c, "back": {"cost": 10}} for a, b, d, c in LINKS]
    lab = start_lab(
        {
            "topology": {"links": links},
            "channels": [
                common | {"name": "video", "group": "239.1.1.1"},
                common | own | {"rate": "100kbit"},
            ],
        }
    )
    eventually(lambda: "cost 12," in lab("tree video"))
    lab.wait_for_packets("h2", "h3", count=200)
    assert "s5 > s2: 2 Mbit/s" in lab("reservations")
    report = lab.finish()
    assert {event.get("by") for event in report["events"]} >= {"optimizer", "cheapest_bid"}
    for each in report["receivers"]:
        assert each["receiving_at_end"]
        if each["channel"] == "video":
            before, after = each["routes"][0], each["routes"][-1]
            assert (each["lost"], each["duplicates"]) == (0, 0) and before["received"] > 0
            assert (len(before["path"]), after["path"][1]) == (2, "s5") and after["p10_ms"] > 35
            assert each["protection"] == "protected"
