"""The API, over HTTP. Every answer here is also checked against the OpenAPI description."""

import json
import re
from itertools import count, islice
from urllib.parse import quote

import pytest
from jsonschema import Draft202012Validator
from openapi_spec_validator import validate
from prometheus_client.parser import text_string_to_metric_families

from qoscast.controller.model.units import MS
from qoscast.controller.sim.packets import send_packet
from qoscast.controller.sim.simulator import Simulator
from tests.lab.driver import eventually
from tests.qoscast.web.description import check_against, described

AUDIO = {"name": "audio", "group": "239.1.1.2", "sources": ["a"], "delay_bound": "40ms"}


@pytest.fixture(scope="module")
def description(shared_rig):
    return shared_rig.get("/openapi.json")


@pytest.fixture
def ask(rig, description):
    def ask(method, path, body=None, expecting=200):
        status, answer = rig.call(method, path, body)
        assert status == expecting, answer
        check_against(description, method, path, body, status, answer)
        return answer

    return ask


def ways(hops):
    return [f"{hop['switch']}>{hop['peer']}" for hop in hops]


def read_events(response, until):
    events = []
    while not (events and until(events[-1])):
        if (line := response.readline().decode()).startswith("data: "):
            events.append(json.loads(line[6:]))
        assert line
    return events


def read_metrics(rig):
    with rig.open("GET", "/metrics") as response:
        families = text_string_to_metric_families(response.read().decode())
    return {(s.name, *sorted(s.labels.values())): s.value for family in families for s in family.samples}


def test_the_description_is_valid_and_every_read_answers_as_described(ask, description):
    validate(description)
    number = ask("GET", "/episodes")[-1]["id"]
    for path, methods in description["paths"].items():
        if "get" in methods and "application/json" in methods["get"]["responses"]["200"]["content"]:
            own = path.removeprefix("/api/v1").format(name="video", id=number)
            needs_lab = own in ("/failures", "/lab/scenario")
            answer = ask("GET", f"{own}?channel=video&host=m", expecting=409 if needs_lab else 200)
            assert answer == [] if own == "/video" else answer
    assert not Draft202012Validator(described(description, "Member")).is_valid({"host": "m"})


def test_topology_trees_members_and_reservations(ask):
    topology = ask("GET", "/topology")
    assert len({(each["x"], each["y"]) for each in topology["switches"]}) == 5
    assert [link["forward"]["delay_ms"] for link in topology["links"]] == [2, 3, 4, 4, 30]
    (tree,) = ask("GET", "/trees")
    assert (ways(tree["links"]), tree["cost"], tree["detour_links"]) == (["s>a", "a>m"], 2, [])
    assert ways(next(d for d in tree["detours"] if d["protects"]["peer"] == "a")["links"]) == ["s>b", "b>m"]
    far, served = ask("GET", "/members")
    assert (served["path"], served["planned_delay_ms"], served["protection"]) == (
        ["s", "a", "m"],
        5,
        "protected",
    )
    assert served["measured"] is None
    assert (far["standing"], far["reason"]) == ("refused", "least possible delay is 35 ms, bound is 20 ms")
    reservations = ask("GET", "/reservations")
    assert ways(reservations) == ["s>a", "a>m"]
    assert [(each["channels"], each["reservable_mbit"]) for each in reservations] == [({"video": 2}, 95)] * 2


def test_a_detour_shows_while_it_carries_the_stream(rig, ask):
    with rig.acting(settle=False) as sim:
        sim.set_link(sim.network.links[0], False)
        sim.run_until(sim.now() + MS)
    rig.catch_up()
    assert ways(ask("GET", "/trees")[0]["detour_links"]) == ["s>b", "b>m"]
    assert ask("GET", "/explain?channel=video&host=m")["summary"].startswith("m is on a detour: planned 8 ms")


def test_explain(ask):
    def explain(host):
        return ask("GET", f"/explain?channel=video&host={host}")

    served = explain("m")
    assert [(leg["peer"], leg["total_ms"]) for leg in served["legs"]] == [("a", 2), ("m", 5)]
    assert (served["served"], served["spare_ms"], served["least_delay_ms"]) == (True, 15, 5)
    assert explain("far")["summary"] == "far is refused: least possible delay is 35 ms, bound is 20 ms"
    assert explain("b")["summary"].startswith("b has not joined video; its quickest path takes 4 ms")
    assert "is a source" in explain("s")["summary"]
    assert "did you mean 'far'" in ask("GET", "/explain?channel=video&host=farr", expecting=404)["error"]
    assert ask("GET", "/explain?channel=video", expecting=400) == {"error": "host: is required"}


def test_a_member_on_a_port_without_a_named_host(rig, ask):
    with rig.acting() as sim:
        sim.join("video", ("b", 9))
    rig.catch_up()
    assert ask("GET", "/explain?channel=video&host=b:9")["planned_delay_ms"] == 4


@pytest.mark.parametrize("name", ["audio", "/a//b?c#d %2F é"])
def test_a_channel_is_created_changed_and_deleted(rig, ask, name):
    path, channels, saves = f"/channels/{quote(name, safe='')}", rig.sim.control_plane.channels, rig.saves
    ask("POST", "/channels", AUDIO | {"name": name, "rate": 0.5, "burst": 123_456}, 201)
    assert (channels[name].rate, channels[name].delay_bound, rig.saves) == (500_000, 40 * MS, saves + 1)
    before = channels[name]
    ask("PUT", path, ask("GET", path)["settings"])
    assert channels[name] is before, "writing back what was read must not disturb the stream"
    changed = ask("PATCH", path, {"delay_bound": 9, "rate": None, "burst": None, "quorum": 2})
    assert (changed["delay_bound_ms"], changed["rate_mbit"], changed["protocol"]) == (9, 0, "quorumcast")
    assert ask("PUT", path, AUDIO | {"name": name})["protocol"] == "auto"
    ask("DELETE", path, expecting=204)
    assert [each["name"] for each in ask("GET", "/channels")] == list(channels) == ["video"]


@pytest.mark.parametrize(
    ("change", "status", "words"),
    [
        ({"name": "video"}, 409, "already a channel called"),
        ({"group": "239.1.1.1"}, 409, "already the group of video"),
        ({"group": "10.0.0.1"}, 400, "^group: "),
        ({"sources": ["nobody"]}, 400, "^sources: unknown host"),
        ({"delay_bound": "soon"}, 400, "^delay_bound: cannot read"),
        ({"delay_bound": None}, 400, "^delay_bound: is required"),
        ({"rat": 1}, 400, "did you mean 'rate'"),
        ({"name": "\ud800"}, 400, "^name: "),
        ({"protocol": "quorumcast"}, 400, "^quorumcast needs a quorum"),
        ({"members": ["m"]}, 400, "only a lab"),
    ],
)
def test_a_bad_channel_is_refused_with_its_cause(rig, ask, change, status, words):
    assert re.search(words, ask("POST", "/channels", AUDIO | change, status)["error"])
    assert list(rig.sim.control_plane.channels) == ["video"]


def test_a_bad_change_leaves_the_channel_alone(rig, ask):
    for body in (
        {"name": "other"},
        {"rate": "-1"},
        b"[]",
        b"{",
        b"\xff",
        b"[" * 50_000,
        b'{"rate":1,"rate":2}',
    ):
        ask("PATCH", "/channels/video", body, 400)
    assert ask("GET", "/members")[1]["standing"] == "served"


def make_hitless(rig, ask):
    assert ask("PATCH", "/channels/video", {"protect": "hitless"})["settings"]["protect"] == "hitless"
    rig.settle()


def test_a_hitless_channel_shows_its_second_tree_apart(rig, ask):
    make_hitless(rig, ask)
    (tree,) = ask("GET", "/trees")
    assert (ways(tree["links"]), tree["cost"], tree["detour_links"]) == (["s>a", "a>m"], 2, [])
    assert (ways(tree["second_links"]), tree["second_cost"]) == (["s>b", "b>m"], 4)
    explained = ask("GET", "/explain?channel=video&host=m")
    assert [(leg["peer"], leg["total_ms"]) for leg in explained["second_legs"]] == [("b", 4), ("m", 8)]
    member = explained["member"]
    assert (member["protection"], member["path"], member["on_second_path"]) == ("hitless", [*"sam"], False)
    assert (member["second_path"], member["second_delay_ms"]) == ([*"sbm"], 8)
    reservations = ask("GET", "/reservations")
    assert [each["channels"] for each in reservations] == [{"video": 2}] * 4
    assert ways(each for each in reservations if each["second_trees"] == {"video": 2}) == ["s>b", "b>m"]
    samples = read_metrics(rig)
    assert (samples["qoscast_tree_cost", "video"], samples["qoscast_second_tree_cost", "video"]) == (2, 4)
    assert samples["qoscast_members_by_protection", "hitless", "video"] == 1

    assert ask("PATCH", "/channels/video", {"delay_bound": 7})["settings"]["protect"] == "hitless"
    rig.settle()
    member = ask("GET", "/members")[1]
    assert (member["protection"], member["second_path"], member["second_delay_ms"]) == ("late", [], None)
    assert member["protection_reason"].startswith("no second path: the quickest path apart from its first")
    assert ask("PATCH", "/channels/video", {"protect": None})["settings"]["protect"] is True


def test_protect_takes_three_levels(rig, ask):
    added = ask("POST", "/channels", AUDIO | {"protect": "hitless"}, 201)
    before = rig.sim.control_plane.channels["audio"]
    ask("PUT", "/channels/audio", added["settings"])
    assert rig.sim.control_plane.channels["audio"] is before and before.hitless
    assert "true, false or hitless" in ask("PATCH", "/channels/audio", {"protect": "always"}, 400)["error"]
    assert "variation bound" in ask("PATCH", "/channels/audio", {"variation_bound": 5}, 400)["error"]


def test_a_member_shows_on_its_second_path_until_the_repair(rig, ask):
    make_hitless(rig, ask)
    with rig.acting(settle=False) as sim:
        sim.set_link(sim.network.links[0], False)
        sim.run_until(sim.now() + MS)
    rig.catch_up()
    explained = ask("GET", "/explain?channel=video&host=m")
    assert explained["summary"] == "m is on its second path: planned 8 ms along s > b > m"
    assert (explained["member"]["on_second_path"], explained["member"]["on_detour"]) == (True, False)
    rig.settle()
    member = ask("GET", "/members")[1]
    assert (member["standing"], member["path"], member["on_second_path"]) == ("served", [*"sbm"], False)


def test_changes_lose_no_packet_and_look_like_no_join(rig, ask):
    received, sent = [], count()

    def stream(ms):
        with rig.acting(settle=False) as sim:
            channel = sim.control_plane.channels["video"]
            for number in islice(sent, ms):
                send_packet(sim, channel, channel.source, lambda _, number=number: received.append(number))
                sim.run_until(sim.now() + MS)

    episodes = ask("GET", "/episodes")
    changes = [
        {"delay_bound": 21},
        {"rate": 3},
        {"protect": "hitless"},
        {"protocol": "dcmr"},
        {"protect": False},
    ]
    with rig.open("GET", "/api/v1/events") as response:
        stream(10)
        for change in changes:
            ask("PATCH", "/channels/video", change)
            for ms in 0, 3, 200:
                stream(ms)
                rig.catch_up()
                far, served = ask("GET", "/members")
                assert (far["standing"], served["standing"]) == ("refused", "served"), (change, ms)
                assert ways(ask("GET", "/trees")[0]["links"]) == ["s>a", "a>m"]
        rig.settle()
        ask("POST", "/channels", AUDIO, 201)
        events = read_events(response, lambda event: event.get("channel") == "audio")[:-1]
    assert sorted(received) == list(range(next(sent)))
    assert [each["text"] for each in events if each["type"] == "channel"] == ["channel video is changed"] * 5
    assert not [each for each in events if each["type"] in ("join", "leave")]
    assert {each["standing"] for each in events if each.get("host") == "m"} == {"served"}
    # The new agents ask again for the member that is refused.
    titles = [each["title"] for each in ask("GET", "/episodes") if each["id"] > episodes[-1]["id"]]
    assert titles == ["channel video is changed"] * 5


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"delay_bound": 4}, "least possible delay is 5 ms, bound is 4 ms"),
        ({"rate": 96}, "96 Mbit/s is needed"),
    ],
)
def test_a_change_that_cannot_be_met_leaves_everything_as_it_was(rig, ask, change, reason):
    def state():
        rig.settle()
        return ask("GET", "/state") | {"status": None}

    before = state()
    error = ask("PATCH", "/channels/video", change, 409)["error"]
    assert error.startswith("video is not changed, because m would lose it: ") and error.endswith(reason)
    assert state() == before


def test_lab_actions_need_a_lab(ask):
    for verb in "join", "leave", "fail", "restore", "restart":
        assert "needs a lab" in ask("POST", f"/lab/{verb}", {"switch": "a"}, 409)["error"]


def test_a_repair_is_streamed_and_kept_for_replay(rig, ask, description):
    with rig.open("GET", "/api/v1/events") as stream:
        rig.set_link("a", "m", up=False)
        events = read_events(stream, lambda event: event.get("standing") == "served")
    for event in events:
        Draft202012Validator(described(description, "Event")).validate(event)
    assert (events[0]["text"], events[-1]["host"]) == ("link a - m fails", "m")
    assert "s sends setup to b" in [event["text"] for event in events]
    with rig.open("GET", "/api/v1/events", **{"Last-Event-ID": str(events[0]["id"])}) as stream:
        assert read_events(stream, lambda event: event["id"] == events[-1]["id"]) == events[1:]

    repair = ask("GET", f"/episodes/{ask('GET', '/episodes')[-1]['id']}")
    assert (repair["kind"], repair["title"], repair["links_down"]) == ("repair", "link a - m fails", [])
    assert repair["standings"] == {"m": "served", "far": "refused"}
    branches = set(ways(repair["before"]))
    assert branches == {"s>a", "a>m"}
    delays = {link["id"]: link["forward"]["delay_ms"] for link in ask("GET", "/topology")["links"]}
    for step in repair["steps"]:
        if step["type"] == "branch":
            (branches.add if step["up"] else branches.remove)(*ways([step]))
        if step["type"] == "message":
            trip = step["message"]["arrived_s"] - step["at_s"]
            assert 1000 * trip == pytest.approx(delays[step["link"]], abs=0.01)
    assert branches == {"s>b", "b>m"}


def test_metrics(rig):
    samples = read_metrics(rig)
    assert (
        samples["qoscast_members", "served", "video"] == samples["qoscast_members", "refused", "video"] == 1
    )
    assert samples["qoscast_member_planned_delay_seconds", "m", "video"] == 0.005
    assert samples["qoscast_link_reserved_bits_per_second", "a", "s", "s:2"] == 2e6
    assert samples["qoscast_messages_total", "setup"] == rig.sim.control_plane.messages["setup"]
    assert not [key for key in samples if key[0] == "qoscast_member_delay_seconds"], "nothing was measured"


def test_a_new_controller_is_not_shown_with_the_old_ones_channels(rig, ask, request):
    usual = rig.replace_network(Simulator(rig.sim.network, []))
    request.addfinalizer(lambda: rig.replace_network(usual))
    assert ask("GET", "/channels") == []


def test_it_outlives_the_controller(rig, ask):
    episodes = ask("GET", "/episodes")
    rig.stop_controller()
    eventually(lambda: ask("GET", "/status")["controller"] == "down")
    assert ways(ask("GET", "/state")["trees"][0]["links"]) == ["s>a", "a>m"]
    ask("GET", "/trees", expecting=503)
    with rig.acting() as sim:
        sim.restart_controller()
    rig.recovering = True
    rig.start_controller()
    eventually(lambda: ask("GET", "/status")["controller"] == "recovering")
    ask("POST", "/channels", AUDIO, 503)
    rig.recovering = False
    eventually(lambda: ask("GET", "/status")["controller"] == "up")
    assert ask("GET", "/episodes") == episodes
    rig.set_link("a", "m", up=False)
    eventually(lambda: ways(ask("GET", "/trees")[0]["links"]) == ["s>b", "b>m"])
    assert set(ways(ask("GET", f"/episodes/{episodes[-1]['id'] + 1}")["before"])) == {"s>a", "a>m"}
