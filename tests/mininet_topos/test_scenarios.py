"""Scenario files, played in the simulator."""

import json

import pytest

from qoscast.mininet_topos import bootstrap

BASE = """\
topology: {links: [{a: s1, b: s2, delay: 5}, {a: s2, b: s3, delay: 5}, {a: s1, b: s3, delay: 20, cost: 9}]}
duration: 3s
channels:
  - {name: video, group: 239.1.1.1, sources: [h1], members: [h2, h3], protect: false, delay_bound: 25ms}
events:
"""


@pytest.fixture
def play(qoscast, write):
    def play(*events, text=BASE, options=()):
        result = qoscast("sim", write(text + "".join(f"  - {{{e}}}\n" for e in events)), "--json", *options)
        assert result.exit_code == 0, result.output
        report = json.loads(result.stdout)
        return report | {receiver["host"]: receiver for receiver in report["receivers"]}

    return play


def test_a_quiet_run(play):
    report = play()
    assert report["h3"]["delay_ms"] == {"p50": 10, "p99": 10, "max": 10}
    assert (report["h3"]["planned_delay_ms"], report["h3"]["lost"], report["h3"]["duplicates"]) == (10, 0, 0)
    assert report["h3"]["received"] == pytest.approx(3 * 1e6 / (1046 * 8), abs=5)
    assert (report["refused"], report["problems"], report["openflow_errors"]) == ([], [], 0)


def test_picks_from_the_live_tree(play):
    events = "at: 1, fail_link: busiest", "at: 1.5, restore_link: last", "at: 2, fail_switch: {pick: busiest}"
    report = play(*events, "at: 2.5, restore_switch: all")
    told = [
        (e["kind"], e.get("link") or e["switch"]) for e in report["events"] if "link" in e or "switch" in e
    ]
    assert told == [
        ("fail_link", ["s1", "s2"]),
        ("restore_link", ["s1", "s2"]),
        ("fail_switch", "s3"),
        ("restore_switch", "s3"),
    ]
    assert [route["planned_delay_ms"] for route in report["h2"]["routes"]] == [5, 25, 5]


def test_a_true_refusal_is_no_failure(play):
    report = play("at: 1, fail_link: [s2, s1]", text=BASE.replace("25ms", "24ms"))
    reason = "least possible delay is 25 ms, bound is 24 ms"
    assert report["refused"] == [{"channel": "video", "host": "h2", "reason": reason}]
    assert report["h2"]["longest_gap_ms"] > 1990 and report["h2"]["lost"] > 230


def test_a_host_that_joins_on_a_dead_switch_is_told_so(play):
    report = play("at: 1, fail_switch: s3", "at: 2, join: {host: h3}", text=BASE.replace("h2, h3", "h2"))
    assert [refusal["reason"] for refusal in report["refused"]] == ["its switch s3 is down"]


def test_time_away_is_neither_loss_nor_a_gap(play):
    receiver = play("at: 1, leave: {host: h3}", "at: 2, join: {channel: video, host: h3}")["h3"]
    assert receiver["lost"] == 0 and receiver["longest_gap_ms"] < 9


def test_a_failure_at_the_last_moment_is_seen_through(play):
    assert play("at: 3, fail_link: [s2, s3]")["h3"]["receiving_at_end"]


def test_without_traffic_nothing_is_made_up(play):
    receiver = play(text=BASE.replace("25ms", "25ms, traffic: false"))["h3"]
    assert (receiver["planned_delay_ms"], receiver["received"], receiver["delay_ms"]["p50"]) == (
        10,
        None,
        None,
    )


def test_a_scenario_as_windows_and_a_german_keyboard_write_it(qoscast, write):
    clean = BASE.replace("3s", "0.5s").replace("25ms", "25.5ms, swap_gain: 0.2")
    saved = clean.replace("0.5s", "0,5 s").replace("25.5", "25,5").replace("0.2", "0,2")
    saved = saved.replace("topology", "Topology").replace("name", "Name").replace("\n", "\r\n")
    first, second = (qoscast("sim", write(text), "--json") for text in (clean, saved.encode("utf-16")))
    for key in "network", "channels", "receivers":
        assert json.loads(second.stdout)[key] == json.loads(first.stdout)[key]


def test_the_allowance_counts_against_the_bound(play):
    assert play(text="hop_allowance: 1ms\n" + BASE)["h3"]["planned_delay_ms"] == 12


def test_the_same_seed_gives_the_same_run(qoscast):
    first, second, other = (qoscast("sim", "--json", "--seed", seed).stdout for seed in (4, 4, 5))
    assert first == second and json.loads(first)["network"] != json.loads(other)["network"]


@pytest.mark.parametrize("command", ["sim", "lab"])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BASE.replace("duration", "duraton"), ":2: duraton: unknown key 'duraton'; did you mean 'duration'?"),
        (BASE.replace("h3]", "h33]"), ":4: channels[0].members[1]: unknown host 'h33'"),
        (BASE.replace("25ms", "25ms, protocol: pim"), "channels[0].protocol: unknown protocol 'pim'"),
        (BASE.replace("25ms", "-25ms"), "channels[0].delay_bound: must not be negative"),
        (BASE.replace("delay: 20", "delay: -20"), ":1: topology.links[2].delay: must not be negative"),
        (BASE.replace("239.1.1.1", "224.0.0.5"), "not a routable multicast group"),
        (BASE.replace("239.1.1.1", "10.1.1.1"), "not a routable multicast group"),
        (BASE.replace("[h2, h3]", "[h1]"), "h1 is a source"),
        (BASE.replace("3s", "80000s").replace("25ms", "25ms, rate: 50Mbit"), "over the"),
        (BASE + "  - {at: 9, fail_switch: s2}", ":6: events[0].at: is after the end"),
        (BASE + "  - {at: 1, fail_switch: s9}", ":6: events[0].fail_switch: unknown switch 's9'"),
        (BASE + "  - {at: 1, fail_link: [s1, s1]}", "no link between s1 and s1"),
        (BASE + "  - {at: 1, fail_link: s1}", "must be two switches"),
        (BASE + "  - {at: 1, restore_link: busiest}", "or last, or all"),
        (BASE + "  - {at: 1, fail_link: {pick: busiest, chanel: x}}", "did you mean 'channel'?"),
        (BASE + "  - {at: 1, join: {channel: audio, host: h2}}", "unknown channel 'audio'"),
        (BASE + "  - {at: 1}", "needs exactly one of"),
        (
            BASE + "  - {at: 1, background: {load: 101%}}",
            ":6: events[0].background: a load is a rate or 0% to",
        ),
        (BASE + "  - {at: 1, background: {load: [0, 9], every: 0}}", "at most 200,000 changes"),
        (BASE + "  - {at: 1, flood: {from: h1, to: h1, rate: 1}}", "two different hosts"),
        (BASE + "  - {at: 1, flood: {from: h1, to: h2, rate: 1Tbit}}", "over the limit"),
        (BASE + "  - {at: 1, background: {load: 0 bananas}}", "cannot read '0 bananas'"),
        (BASE + "  - {at: 1, silence: {host: h1}}", "h1 is not one of several sources"),
        (BASE.replace("25ms", "25ms, quorum: 0"), "quorum: must be greater than or equal to 1"),
        (
            BASE.replace("25ms", "25ms, quorum: 1, protocol: acsp"),
            ":4: channels[0]: acsp cannot handle a quorum",
        ),
        (
            BASE.replace("25ms", "25ms, quorum: 1, variation_bound: 5"),
            "a quorum and a variation bound together",
        ),
        (BASE.replace("25ms", "25ms, protocol: mrdc"), "mrdc needs a variation bound"),
        ("links: []", "is a topology, not a scenario"),
    ],
    ids=lambda value: value[-25:],
)
def test_bad_input_stops_before_anything_starts(qoscast, write, command, text, message, monkeypatch):
    monkeypatch.setattr(bootstrap, "require_root", lambda command: pytest.fail("the lab was about to start"))
    result = qoscast(command, write(text))
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr


RESERVED = BASE.replace("25ms", "25ms, rate: 2Mbit")


def test_background_load_refuses_and_then_admits(play):
    report = play(
        "at: 0, background: {load: 94%}", "at: 1, background: {load: 0, link: [s1, s3]}", text=RESERVED
    )
    assert [refusal["host"] for refusal in report["refused"]] == ["h2"]
    assert "has 1 Mbit/s free, and 2 Mbit/s is needed" in report["refused"][0]["reason"]
    assert report["h3"]["join_ms"] > 1000
    assert report["reservations"] == [
        {"from": "s1", "to": "s3", "channel": "video", "rate_mbit": 2, "second_tree": False}
    ]


def test_varying_background_load_repeats_with_its_seed(play):
    event = "at: 0, background: {load: [92%, 100%], every: 20ms}"
    first, again, other = (play(event, text=RESERVED, options=["--seed", seed]) for seed in (1, 1, 2))
    assert first == again and first["h3"]["join_ms"] != other["h3"]["join_ms"]


def test_the_meter_holds_a_source_to_its_rate(play):
    report = play(text=RESERVED.replace("2Mbit", "2Mbit, send_rate: 6Mbit"))
    assert report["h2"]["received"] == pytest.approx((3 * 2e6 / 8 + 72_000) / 1046, rel=0.02)
    assert report["channels"][0]["policed"] == pytest.approx(report["h2"]["lost"], abs=3)


@pytest.mark.parametrize("where", ["", ", link: [s2, s1]"])
def test_a_later_load_ends_the_variation(play, where):
    varying = "at: 0, background: {load: [94%, 100%], every: 5ms, link: [s1, s2]}"
    events = varying, f"at: 1, background: {{load: 0{where}}}", "at: 2, join: {host: h2}"
    assert play(*events, text=RESERVED.replace("h2, h3", ""))["h2"]["planned_delay_ms"] == 5


def test_a_slow_policed_stream_is_still_a_stream(play):
    assert play(text=RESERVED.replace("2Mbit", "16kbit, send_rate: 1Mbit"))["h2"]["receiving_at_end"]


@pytest.mark.parametrize(
    "name", ["admission", "failover", "iperf", "quorum", "repair", "sources", "variation"]
)
def test_the_examples_keep_their_promises_in_the_simulator(qoscast, examples, name):
    assert qoscast("sim", examples / f"{name}.yaml").exit_code == 0


def test_one_failure_four_ways(qoscast, examples):
    receivers = json.loads(qoscast("sim", examples / "failover.yaml", "--json").stdout)["receivers"]
    lost = {each["channel"]: each["lost"] for each in receivers if each["host"] == "h3"}
    assert 0 == lost["hitless"] < lost["detour"] < min(lost["repair"], lost["rebuild"])
    assert [each["channel"] for each in receivers if each["host"] == "h5" and each["lost"]] == ["rebuild"]


def test_the_hitless_option_is_for_every_channel_and_for_the_demo(qoscast, examples):
    for scenario in [examples / "failover.yaml"], []:
        report = json.loads(qoscast("sim", *scenario, "--hitless", "--json").stdout)
        assert {each["protection"] for each in report["receivers"] if each["standing"] == "served"} == {
            "hitless"
        }
        assert "--hitless" in report["run"]["command"]
    assert "contradict" in qoscast("sim", "--hitless", "--no-protect").stderr
    assert "cannot keep a variation bound" in qoscast("sim", examples / "variation.yaml", "--hitless").stderr


def test_silent_failures_and_a_restart(play):
    events = "at: 1, drop_link: [s2, s3]", "at: 1.5, restore_link: last", "at: 2, freeze_switch: s2"
    report = play(
        *events, "at: 2.5, restart: controller", text=BASE.replace("protect: false", "protect: true")
    )
    assert report["h3"]["longest_gap_ms"] < 70 and [each["host"] for each in report["refused"]] == ["h2"]


@pytest.mark.parametrize("seed", [1, 2])
def test_a_short_chaos_run(qoscast, examples, seed):
    result = qoscast("sim", examples / "chaos.yaml", "--chaos", 200, "--seed", seed)
    assert result.exit_code == 0 and "controller is killed" in result.stdout
    assert all(f"is changed: {key}" in result.stdout for key in ("bound", "rate", "protocol", "protect"))
