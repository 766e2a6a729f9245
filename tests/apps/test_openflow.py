"""From forwarding to OpenFlow, asking at every step where a packet comes out."""

from itertools import pairwise

import pytest

from qoscast.apps.openflow.messages import rules_from
from qoscast.controller.forwarding.capabilities import MAX_PORTS
from qoscast.controller.forwarding.channel_rules import MOST_BUCKETS, channel_rules
from qoscast.controller.forwarding.diff import DeleteGroup, diff
from qoscast.controller.forwarding.labels import detour_group_id, group_id
from qoscast.controller.forwarding.read_back import read_mfib_entries
from qoscast.controller.forwarding.rules import (
    CONTROLLER,
    IN_PORT,
    NO_RULES,
    Output,
    Rules,
    ToGroup,
    WatchPort,
)
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.mfib import Backup, Merge, MfibEntry, Tunnel, VersionEntry
from qoscast.controller.model.network import Host
from qoscast.controller.model.tree import STAMPS, Forwarding
from tests.apps.fake_switch import FakeSwitch

CHANNEL = Channel("c", "239.1.1.1", Host("h1", "s1", 1, 1), 0, rate=2_000_000)
PACKET = {"eth_type": 0x800, "ipv4_src": "10.0.0.1", "ipv4_dst": "239.1.1.1", "eth_src": "02:71:00:00:00:00"}
ON_DETOUR = PACKET | {"eth_src": "02:71:00:00:00:08"}


def forwarding(parent, branches=(), members=(), stamp=None):
    inputs = {(parent, None)} if isinstance(parent, int) else parent
    return Forwarding(frozenset(inputs), frozenset(branches), frozenset(members), stamp)


HANDOVER = forwarding({(2 if stamp < 4 else 3, stamp) for stamp in range(STAMPS)}, [5])


def plan(state):
    return state if isinstance(state, MfibEntry) else MfibEntry(0, {0: VersionEntry(state)} if state else {})


def home(state):
    own = plan(state).forwarding
    return "s1" if own and own.stamp is not None else "s2"


def steps(*states):
    """The switch after each message, from when the first state is in place."""
    switch, wanted = FakeSwitch(), [channel_rules(CHANNEL, 7, home(state), plan(state)) for state in states]
    for change in diff(NO_RULES, wanted[0]):
        switch.apply(change)
    yield switch
    for before, after in pairwise(wanted):
        for change in diff(before, after):
            switch.apply(change)
            yield switch


def test_the_source_tags_and_hosts_get_plain_packets():
    (switch,) = steps(forwarding(1, branches=[3], members=[2], stamp=5))
    assert switch.forward(1, None, **PACKET) == {3: 105, 2: None}
    assert switch.forward(2, None, **PACKET) == switch.forward(1, 105, **PACKET) == {}
    assert [(band.rate, band.burst_size) for band in switch.meters[7].bands] == [(2000, 576)]


def test_a_priority_tag_is_replaced_at_the_source_and_costs_other_switches_nothing():
    (source,) = steps(forwarding(1, branches=[3], members=[2], stamp=5))
    assert source.forward(1, 0, **PACKET) == {3: 105, 2: None}
    assert [flow.instructions[0].meter_id for flow in source.flows.values()] == [7, 7]
    (transit,) = steps(forwarding(2, [5]))
    assert len(transit.flows) == 1


def test_a_branch_is_undisturbed_while_others_come_and_go():
    states = forwarding(2, [5]), forwarding(2, [5, 6], [1]), forwarding(2, [5], [1]), forwarding(2, [5])
    assert [switch.forward(2, 100, **PACKET).get(5) for switch in steps(*states)] == [100] * 4


def test_during_a_handover_each_packet_has_exactly_one_way_in():
    def ways_in(states, vlan):
        return {
            tuple(port for port in (2, 3) if each.forward(port, vlan, **PACKET)) for each in steps(*states)
        }

    assert ways_in([forwarding(2, [5]), HANDOVER], 103) == {(2,)}
    assert ways_in([HANDOVER, forwarding(3, [5])], 104) == {(3,)}
    assert ways_in([HANDOVER, forwarding(3, [5])], 103) == {(2,), (), (3,)}


def test_nothing_remains_after_the_last_leave():
    *_, switch = steps(forwarding(2, [5]), None)
    assert (switch.flows, switch.groups) == ({}, {})


TUNNELS = Tunnel(8, 5, (6,), Merge.ALL), Tunnel(9, 6, (), Merge.MEMBERS), Tunnel(10, 6, (2,), Merge.NONE)
PROTECTED = MfibEntry(0, {0: VersionEntry(forwarding(2, [4, 5], [1]), (Backup(4, 7, (2, 6)),), TUNNELS)})


@pytest.mark.parametrize("dead", [{4}, {2, 4, 5, 6}], ids=["one link", "BFD reports every link down"])
def test_a_dead_port_sends_its_packets_down_the_detour_and_back_where_they_came_from(dead):
    (switch,) = steps(PROTECTED)
    assert switch.forward(2, 100, **PACKET) == {1: None, 4: 100, 5: 100}
    switch.dead |= dead
    assert switch.forward(2, 100, **PACKET) == {1: None, 2: 100, 6: 100, 5: 100}


def test_a_detour_that_arrives_from_a_child_still_reaches_that_child():
    (switch,) = steps(PROTECTED)
    assert switch.forward(5, 100, **ON_DETOUR) == {
        1: None,
        4: 100,
        5: 100,
        6: 100,
    }


def turning(merge):
    return MfibEntry(0, {0: VersionEntry(forwarding(2, [4], [1]), (), (Tunnel(8, 5, (5, 6), merge),))})


@pytest.mark.parametrize(
    ("merge", "merged"), [(Merge.NONE, {}), (Merge.MEMBERS, {1: None}), (Merge.ALL, {1: None, 4: 100})]
)
def test_a_tunnel_can_leave_by_the_port_that_it_came_in_on(merge, merged):
    (switch,) = steps(turning(merge))
    assert switch.forward(5, 100, **ON_DETOUR) == {5: 100, 6: 100} | merged


NO_INPUTS = MfibEntry(
    0, {0: VersionEntry(forwarding(set(), [4], [1]), (Backup(4, 7, (5,)),), (Tunnel(8, 5, (), Merge.ALL),))}
)


def test_a_switch_with_no_parent_is_fed_by_its_tunnel_alone():
    (switch,) = steps(NO_INPUTS)
    assert [switch.forward(port, 100, **PACKET) for port in range(1, 7)] == [{}] * 6
    assert switch.forward(5, 100, **ON_DETOUR) == {1: None, 4: 100}
    switch.dead.add(4)
    assert switch.forward(5, 100, **ON_DETOUR) == {1: None, 5: 100}


FORCED = MfibEntry(0, {0: PROTECTED.entries[0].without(4)})


def test_a_forced_detour_takes_over_without_a_gap_and_stays_when_its_link_returns():
    seen = []
    for switch in steps(PROTECTED, FORCED):
        switch.dead = {4}
        seen.append(switch.forward(2, 100, **PACKET))
    switch.dead = set()
    assert [*seen, switch.forward(2, 100, **PACKET)] == [{1: None, 2: 100, 5: 100, 6: 100}] * (len(seen) + 1)


def crowd(members, branches=()):
    tunnel = Tunnel(8, 1, (), Merge.MEMBERS)
    return MfibEntry(0, {0: VersionEntry(forwarding(1, branches, members), (), (tunnel,))})


@pytest.mark.parametrize("branches", [0, 1000, MAX_PORTS - 2])
def test_every_port_of_a_switch_can_be_on_one_tree(branches):
    ports = range(2, MAX_PORTS + 1)
    (switch,) = steps(crowd(ports[branches:], ports[:branches]))
    members = dict.fromkeys(ports[branches:])
    assert switch.forward(1, 100, **PACKET) == dict.fromkeys(ports[:branches], 100) | members
    assert switch.forward(1, 100, **ON_DETOUR) == members
    # A group's description is 8 bytes longer than the message that made it.
    assert max(len(group.buf) for group in switch.groups.values()) + 8 < 2**16


def test_members_are_undisturbed_when_they_get_a_group_of_their_own_and_lose_it():
    few, many = (crowd(range(2, 2 + size)) for size in (MOST_BUCKETS, MOST_BUCKETS + 1))
    seen = [(len(each.groups), len(each.forward(1, 100, **PACKET))) for each in steps(few, many, few)]
    assert {groups for groups, _ in seen} == {1, 2} and min(served for _, served in seen) == MOST_BUCKETS


def test_groups_that_point_to_each_other_in_a_circle_are_deleted():
    circle = Rules(groups={1: ((ToGroup(2),),), 2: ((ToGroup(1),),)})
    assert diff(circle, NO_RULES) == [DeleteGroup(1), DeleteGroup(2)]


def test_a_detour_that_the_last_release_wrote_is_read_back():
    rules = channel_rules(CHANNEL, 7, "s2", PROTECTED)
    failover = group_id(7, 0, 4)
    direct, (_, marking, _) = rules.groups[failover]
    rules.groups[failover] = direct, (WatchPort(CONTROLLER), marking, Output(IN_PORT))
    del rules.groups[detour_group_id(7, 0, 4)]
    assert read_mfib_entries(CHANNEL, 7, {"s2": rules})["s2"].entries[0].backups == (Backup(4, 7, (2,)),)


def test_detours_come_and_go_without_disturbing_the_branch():
    plain = forwarding(2, [4, 5], [1])
    assert {tuple(sorted(each.forward(2, 100, **PACKET))) for each in steps(plain, PROTECTED, plain)} == {
        (1, 4, 5)
    }


@pytest.mark.parametrize(
    "state",
    [
        PROTECTED,
        HANDOVER,
        NO_INPUTS,
        FORCED,
        MfibEntry(0, {0: NO_INPUTS.entries[0].without(4)}),
        forwarding(1, [3], [2], stamp=0),
        forwarding(set(), [], [1]),
        crowd(range(3, MAX_PORTS + 1), [2]),
        *map(turning, Merge),
    ],
)
def test_rules_read_back_say_what_was_wanted(state):
    (switch,) = steps(state)
    rules = rules_from(switch.flows.values(), switch.groups.values(), [])
    assert read_mfib_entries(CHANNEL, 7, {home(state): rules}) == {home(state): plan(state)}
