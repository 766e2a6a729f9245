"""The flow manager and a switch that refuses rules."""

import random
import runpy
from types import SimpleNamespace

import pytest
from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3 as ofp

from qoscast.apps.agent_runtime import AgentRuntime
from qoscast.apps.openflow import audit, trials
from qoscast.apps.openflow.flow_manager import FlowManager
from qoscast.apps.openflow.transactions import BARRIER_EVERY
from qoscast.apps.restart.store import VERSION, StoredState
from qoscast.controller.config.controller import ControllerConfig, Signalling
from qoscast.controller.forwarding.diff import PutFlow, PutGroup
from qoscast.controller.forwarding.labels import group_id
from qoscast.controller.forwarding.rules import NO_RULES, Match, Output, Rules, merged
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.mfib import NO_MFIB_ENTRY, Backup, Merge, MfibEntry, Tunnel, VersionEntry
from qoscast.controller.model.tree import Forwarding
from tests.apps.small_switch import SmallSwitch
from tests.networks import network_of

NETWORK = network_of("a-b:1 b-c:1")
FLOWS, GROUPS, METERS = (f"its {kind} table is full" for kind in ("flow", "group", "meter"))
BACKUP, TUNNEL = Backup(3, 7, (2,)), Tunnel(8, 3, (2,), Merge.NONE)


def plan(members=(), backups=(), tunnels=(), parent=2, stamp=None):
    forwarding = Forwarding(frozenset({(parent, None)}), frozenset({3}), frozenset(members), stamp)
    return MfibEntry(0, {0: VersionEntry(forwarding, backups, tunnels)})


def unicast(number):
    return Rules({Match.of(200, eth_dst=f"02:00:00:00:00:{number:02x}"): (Output(1),)})


class Rig:
    """Switch b, with two channels that pass it and one that starts there."""

    def __init__(self, monkeypatch):
        homes = {"news": "a", "sport": "a", "own": "b"}
        channels = tuple(
            Channel(name, f"239.1.1.{number}", NETWORK.host(home), 10**9, rate=10**6)
            for number, (name, home) in enumerate(homes.items(), 1)
        )
        self.flow_manager, self.reports, self._monkeypatch = FlowManager(NETWORK), [], monkeypatch
        self.agents = AgentRuntime(
            ControllerConfig(NETWORK, channels, Signalling.WIRE), self.flow_manager, StoredState(VERSION)
        )
        self.agents.control_plane.rule_refused = lambda *report: self.reports.append(report)
        self.connect()

    def connect(self):
        self.switch = SmallSwitch(self.flow_manager, self._monkeypatch)
        assert self.switch.finish(self.flow_manager.attach, "b", self.switch)

    def leave_room(self, **spare):
        self.switch.room |= {kind: len(getattr(self.switch.rules, kind)) + n for kind, n in spare.items()}

    def install(self, channel, plan):
        self.agents.install("b", channel, plan)
        self.switch.work()

    def audit(self):
        self.switch.finish(self.flow_manager._audit, "b", self.flow_manager._audits["b"])

    def work_until(self, condition):
        with hub.Timeout(30):
            while not condition():
                hub.sleep(0.001)
                self.switch.work()

    @property
    def complete(self):
        return self.switch.rules == merged(self.flow_manager._wanted["b"].values())


@pytest.fixture
def rig(monkeypatch):
    # os-ken chose its hub when it was imported. The controller runs on the other one.
    monkeypatch.setenv("OSKEN_HUB_TYPE", "eventlet")
    green = runpy.run_path(hub.__file__)
    for name in "spawn", "sleep", "joinall", "Event", "Timeout":
        monkeypatch.setattr(hub, name, green[name])
    monkeypatch.setattr(trials, "FIRST_PAUSE_SECONDS", 0.002)
    return Rig(monkeypatch)


@pytest.mark.parametrize(
    ("kind", "channel", "cause"),
    [("flows", "news", FLOWS), ("groups", "news", GROUPS), ("meters", "own", METERS)],
)
def test_a_refusal_is_reported_once_with_its_first_cause_and_tried_until_there_is_room(
    rig, kind, channel, cause, caplog
):
    rig.leave_room(**{kind: 0})
    rig.install(channel, plan(stamp=0 if channel == "own" else None))
    assert rig.reports == [("b", channel, cause, False)]
    errors, called = rig.flow_manager.errors, []
    for waiter in "first", "second":
        rig.agents.when_accepting("b", lambda waiter=waiter: called.append(waiter))
    rig.work_until(lambda: len(rig.switch.errors) >= errors + 4)
    assert (called, rig.flow_manager.errors) == ([], errors)
    rig.leave_room(**{kind: 2})
    rig.work_until(lambda: called)
    assert called == ["first", "second"] and rig.complete
    assert caplog.messages == [f"b refuses rules, because {cause}; one is a rule of channel {channel}"]


@pytest.mark.parametrize(
    ("room", "detour", "cause"),
    [
        ({"groups": 0}, {"backups": (BACKUP,)}, GROUPS),
        ({"groups": 1}, {"backups": (BACKUP,)}, GROUPS),
        ({"flows": 0}, {"tunnels": (TUNNEL,)}, FLOWS),
    ],
    ids=["fork", "failover group", "tunnel"],
)
def test_a_refused_detour_is_told_apart_and_the_tree_does_without(rig, room, detour, cause):
    rig.install("news", plan())
    rig.leave_room(**room)
    rig.install("news", plan(**detour))
    assert rig.reports == [("b", "news", cause, True)]
    rig.install("news", plan())
    assert rig.complete and len(rig.reports) == 1


def test_a_group_that_was_never_added_is_not_modified(rig):
    rig.leave_room(groups=0)
    rig.install("news", plan())
    rig.leave_room(groups=1)
    errors = rig.flow_manager.errors
    rig.install("news", plan(members=[1]))
    assert rig.complete and rig.flow_manager.errors == errors


def test_a_change_that_was_already_on_its_way_is_not_a_second_refusal(rig):
    rig.leave_room(groups=0)
    rig.agents.install("b", "news", plan())
    rig.switch.work(1)
    rig.install("news", plan(members=[1]))
    assert rig.switch.errors[-1] == (ofp.OFPET_GROUP_MOD_FAILED, ofp.OFPGMFC_UNKNOWN_GROUP)
    assert rig.reports == [("b", "news", GROUPS, False)]


@pytest.mark.parametrize("at_once", [False, True])
def test_deleting_rules_sends_the_refused_ones_again(rig, at_once):
    rig.install("sport", plan(tunnels=(TUNNEL,)))
    rig.leave_room(flows=-1)
    rig.install("news", plan())
    rig.install("sport", plan())
    assert rig.reports == [("b", "news", FLOWS, False)] * 2
    if at_once:
        rig.agents.install("b", "news", plan(parent=1))
    rig.install("sport", NO_MFIB_ENTRY)
    assert rig.complete and len(rig.reports) == 2


def test_a_group_made_by_hand_under_our_id_is_replaced_without_a_refusal(rig):
    rig.install("news", plan())
    rig.switch.rules.groups[group_id(1, 0, 3)] = ()
    rig.install("news", plan(backups=(BACKUP,)))
    assert rig.complete and rig.reports == []


def test_the_refusal_is_heard_before_the_rules_count_as_installed(rig):
    rig.leave_room(flows=0)
    rig.agents.install("b", "news", plan())
    rig.agents.when_installed(lambda: rig.reports.append("installed"))
    rig.switch.work()
    assert rig.reports == [("b", "news", FLOWS, False), "installed"]


def test_a_switch_that_returns_with_less_room_names_the_channel(rig):
    rig.install("news", plan())
    small = SmallSwitch(rig.flow_manager, rig._monkeypatch)
    small.room["groups"] = 0
    small.finish(rig.flow_manager.attach, "b", small)
    assert rig.reports == [("b", "news", GROUPS, False)]


def test_a_switch_that_reconnects_is_tried_at_once(rig, monkeypatch):
    monkeypatch.setattr(trials, "FIRST_PAUSE_SECONDS", 3600)
    called = []
    rig.agents.when_accepting("b", lambda: called.append(True))
    rig.switch.work()
    assert not called
    rig.connect()
    rig.work_until(lambda: called)
    assert rig.complete


def test_only_a_switch_that_answers_is_said_to(rig):
    called = []
    for switch in "a", "b":
        rig.agents.when_answered(switch, lambda switch=switch: called.append(switch))
    hub.sleep(0.01)
    assert called == []
    rig.switch.work()
    assert called == ["b"]
    rig.agents.when_answered("b", lambda: called.append("after it went"))
    rig.flow_manager.detach("b")
    rig.switch.work()
    assert called == ["b"]


def test_other_owners_get_one_warning(rig, caplog):
    rig.leave_room(flows=0)
    for number in range(3):
        rig.flow_manager.set_rules("b", ("unicast", number), unicast(number))
        rig.switch.work()
    rig.audit()
    (warning,) = caplog.messages
    assert (
        FLOWS in warning and "unicast" in warning and (rig.reports, rig.flow_manager.corrections) == ([], 0)
    )


def test_the_audit_backs_off_from_a_rule_that_it_cannot_put_right_and_names_it_once(rig, caplog, monkeypatch):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(audit, "time", SimpleNamespace(monotonic=lambda: clock.now))
    rig.switch.ignores = lambda change: isinstance(change, PutFlow) and change.match.priority == 200
    rig.flow_manager.set_rules("b", ("unicast", 1), unicast(1))
    rig.install("news", plan())
    rig.switch.changes.clear()
    for clock.now in range(100):
        rig.audit()
    assert 3 <= len(rig.switch.changes) <= 7 and rig.flow_manager.corrections == 0
    assert caplog.messages == ["a rule of b cannot be corrected: flow priority=200 eth_dst=02:00:00:00:00:01"]
    rig.switch.rules.groups[group_id(1, 0)] = ()
    rig.audit()
    assert rig.flow_manager.corrections == 1 and any(
        isinstance(each, PutGroup) for each in rig.switch.changes
    )


def test_few_changes_are_kept_for_their_errors(rig):
    for number in range(1000):
        rig.flow_manager.set_rules("b", "unicast", unicast(1) if number % 2 else NO_RULES)
        rig.switch.work()
    assert len(rig.flow_manager.connections["b"].transactions._batches) <= BARRIER_EVERY


@pytest.mark.parametrize("seed", range(40))
def test_however_errors_and_changes_cross_the_switch_ends_up_right_without_an_audit(rig, seed):
    rng = random.Random(seed)
    for _ in range(40):
        channel = rng.choice(["news", "sport", "own"])
        parts = [rng.choice([(), each]) for each in ((1,), (BACKUP,), (TUNNEL,))]
        wanted = plan(*parts, rng.choice([1, 2]), 0 if channel == "own" else None)
        rig.agents.install("b", channel, rng.choice([wanted, wanted, NO_MFIB_ENTRY]))
        if rng.random() < 0.3:
            rig.leave_room(**{rng.choice(["flows", "groups", "meters"]): rng.randrange(3)})
        rig.switch.work(rng.randrange(14))
    rig.switch.work()
    rig.leave_room(flows=99, groups=99, meters=99)
    called = []
    rig.agents.when_accepting("b", lambda: called.append(True))
    rig.work_until(lambda: called)
    assert rig.complete
