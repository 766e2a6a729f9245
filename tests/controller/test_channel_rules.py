"""From MFIB entries to rules and back, and the fitting of rules to a switch."""

from dataclasses import replace

import pytest

from qoscast.controller.forwarding.capabilities import renumbered, simplified
from qoscast.controller.forwarding.channel_rules import channel_rules
from qoscast.controller.forwarding.diff import diff
from qoscast.controller.forwarding.labels import mark
from qoscast.controller.forwarding.read_back import read_mfib, read_mfib_entries
from qoscast.controller.forwarding.rules import (
    FIRST_HOLD_VLAN,
    NO_RULES,
    Match,
    Meter,
    Output,
    PushTag,
    Rules,
    ToGroup,
    ToMeter,
    WatchPort,
    buffering_rules,
    merged,
)
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.mfib import VERSIONS, Backup, Merge, MfibEntry, Tunnel, VersionEntry
from qoscast.controller.model.network import Host
from qoscast.controller.model.tree import Forwarding
from qoscast.controller.model.units import MBIT, MS
from tests.apps.fake_switch import FakeSwitch

H1, H2 = Host("h1", "s", 1, 1), Host("h2", "t", 1, 2)
CHANNEL = Channel("c", "239.1.1.1", H1, 20 * MS, 2 * MBIT)
PACKET = {"eth_type": 0x800, "ipv4_src": "10.0.0.1", "ipv4_dst": "239.1.1.1", "eth_src": "02:71:00:00:00:00"}


def forwarding(parent, branches=(), members=(), stamp=None, holds=()):
    iifs = frozenset({(parent, None)})
    return Forwarding(iifs, frozenset(branches), frozenset(members), stamp, frozenset(holds))


def only(*entry):
    return MfibEntry(0, {0: VersionEntry(*entry)})


def switch_with(rules):
    switch = FakeSwitch()
    for change in diff(NO_RULES, rules):
        switch.apply(change)
    return switch


def actions_of(rules, kind):
    return {each for actions in rules.flows.values() for each in actions if isinstance(each, kind)}


SOURCE = only(forwarding(1, [2], stamp=0))
TREE = {
    "s": VersionEntry(forwarding(1, [2, 3], stamp=5, holds=[(2, MS), (3, 0)]), (Backup(2, 77, (3, 4)),)),
    "a": VersionEntry(
        forwarding(2, [3], [1], holds=[(3, 7 * MS)]),
        (Backup(4, 88, (2,), forced=True), Backup(5, 99, (6,), forced=True)),
        (Tunnel(77, 3, (6,), Merge.MEMBERS),),
    ),
    "b": VersionEntry(tunnels=(Tunnel(77, 2, (3, 4), Merge.NONE), Tunnel(88, 3, (3,), Merge.NONE))),
    "d": VersionEntry(forwarding(2, members=[1]), tunnels=(Tunnel(77, 3, (), Merge.ALL),)),
}


@pytest.mark.parametrize("active", [0, 3, VERSIONS - 1])
@pytest.mark.parametrize("group", ["239.1.1.1", "ff3e::1"])
@pytest.mark.parametrize("other_sources", [(), (H2,)])
def test_entries_are_read_back_as_they_were_written(active, group, other_sources):
    channel = replace(CHANNEL, group=group, other_sources=other_sources, variation_bound=MS)
    mfib = {switch: MfibEntry(active, {active: entry}) for switch, entry in TREE.items()}
    mfib["d"].entries[(active + 1) % VERSIONS] = VersionEntry(forwarding(3, members=[1]))
    if other_sources:
        mfib["t"] = MfibEntry(active, {active: VersionEntry(forwarding(1, [2], stamp=2))})
    rules = {switch: channel_rules(channel, 7, switch, entry) for switch, entry in mfib.items()}
    assert read_mfib([(channel, 7)], rules) == {"c": mfib}


def test_the_active_version_is_read_from_any_source_that_has_a_tree():
    channel = replace(CHANNEL, other_sources=(H2,))
    mfib = {
        "s": MfibEntry(3, {2: VersionEntry(forwarding(2, members=[3]))}),
        "t": MfibEntry(3, {3: VersionEntry(forwarding(1, [2], stamp=0))}),
    }
    rules = {switch: channel_rules(channel, 7, switch, entry) for switch, entry in mfib.items()}
    assert read_mfib_entries(channel, 7, rules) == mfib


def test_a_rule_that_buffers_the_stream_is_not_read_as_part_of_the_tree():
    rules = merged([buffering_rules(1, CHANNEL.group, H1.address), channel_rules(CHANNEL, 7, "s", SOURCE)])
    assert read_mfib_entries(CHANNEL, 7, {"s": rules}) == {"s": SOURCE}


def test_a_hold_is_written_in_the_tag_and_does_not_follow_the_packet_onto_a_detour():
    entry = only(forwarding(2, [3, 4], holds=[(3, 2 * MS)]), (Backup(3, 77, (5,)),))
    switch, held_before = switch_with(channel_rules(CHANNEL, 7, "a", entry)), FIRST_HOLD_VLAN + 40
    assert switch.forward(2, held_before, **PACKET)[3] == FIRST_HOLD_VLAN + 8
    switch.dead.add(3)
    assert switch.forward(2, held_before, **PACKET)[5] == FIRST_HOLD_VLAN


@pytest.mark.parametrize(("variation_bound", "vlan"), [(MS, FIRST_HOLD_VLAN), (None, 105)])
def test_a_forced_detour_clears_a_hold_but_not_a_stamp(variation_bound, vlan):
    channel = replace(CHANNEL, variation_bound=variation_bound)
    entry = only(forwarding(2), (Backup(3, 77, (5,), forced=True),))
    arriving = FIRST_HOLD_VLAN + 40 if variation_bound else 105
    assert switch_with(channel_rules(channel, 7, "a", entry)).forward(2, arriving, **PACKET) == {5: vlan}


@pytest.mark.parametrize(("rate", "eth_type"), [(MBIT, 0x8100), (0, 0x88A8)])
def test_only_a_reserved_channel_gets_the_tag_that_links_serve_first(rate, eth_type):
    rules = channel_rules(replace(CHANNEL, rate=rate), 7, "s", SOURCE)
    assert actions_of(rules, PushTag) == {PushTag(100, eth_type)}


@pytest.mark.parametrize("rate", [MBIT, 0])
def test_only_the_sources_of_a_reserved_channel_have_a_meter(rate):
    channel = replace(CHANNEL, rate=rate, other_sources=(H2,))
    mfib = {"s": SOURCE, "t": SOURCE, "a": only(forwarding(2, [3]))}
    for switch, entry in mfib.items():
        rules, expected = channel_rules(channel, 7, switch, entry), {7} if rate and switch != "a" else set()
        assert rules.meters.keys() == {each.meter for each in actions_of(rules, ToMeter)} == expected


@pytest.mark.parametrize(
    ("group", "eth_type", "family", "addresses"),
    [
        ("239.1.1.1", 0x800, "ipv4", ["10.0.0.1", "10.0.0.2", "10.0.0.3"]),
        ("ff3e::1", 0x86DD, "ipv6", ["fd00::1", "fd00::2", "fd00::3"]),
    ],
)
def test_two_channels_on_one_group_are_told_apart_by_their_sources(group, eth_type, family, addresses):
    channels = [(Channel("x", group, H1, MS), 1), (Channel("y", group, H2, MS), 2)]
    tunnel = Tunnel(77, 3, (5,), Merge.NONE)
    mfib = {"x": {"a": only(forwarding(2, [3]))}, "y": {"a": only(forwarding(2, [4]), (), (tunnel,))}}
    rules = merged(channel_rules(each, number, "a", mfib[each.name]["a"]) for each, number in channels)
    switch, packet = switch_with(rules), {"eth_type": eth_type, "eth_src": PACKET["eth_src"]}
    assert [
        switch.forward(2, 100, **packet, **{f"{family}_dst": group, f"{family}_src": address})
        for address in addresses
    ] == [{3: 100}, {4: 100}, {}]
    assert read_mfib(channels, {"a": rules}) == mfib
    assert read_mfib_entries(*channels[0], {"a": rules}) == mfib["x"]


def test_a_channel_with_several_sources_forwards_the_packets_of_each():
    rules = channel_rules(replace(CHANNEL, other_sources=(H2,)), 7, "a", only(forwarding(2, [3])))
    for source in H1, H2:
        assert switch_with(rules).forward(
            2, 100, **PACKET | {"ipv4_src": source.address, "eth_src": mark(0, any_source=True)}
        ) == {3: 100}


def test_renumbering_changes_every_port_and_nothing_else():
    def rules(first):
        return Rules(
            {Match.of(1, in_port=first, vlan_vid=2): (ToMeter(3), Output(first + 1), ToGroup(4))},
            {4: ((WatchPort(first + 2), Output(first + 2)), (WatchPort(first + 3, 5), ToGroup(5)))},
            {3: Meter(1, 1)},
        )

    assert renumbered(rules(1), lambda port: port + 70_000) == rules(70_001)


def test_a_simplified_channel_keeps_its_meter_if_the_switch_has_that_number():
    rules = channel_rules(CHANNEL, 7, "s", SOURCE)
    assert simplified(rules, last_meter=7) == rules
    without = simplified(rules, last_meter=6)
    assert not without.meters and not actions_of(without, ToMeter) and without.groups == rules.groups


def test_a_simplified_best_effort_channel_gets_an_ordinary_vlan_tag():
    rules = channel_rules(replace(CHANNEL, rate=0), 7, "s", SOURCE)
    assert actions_of(simplified(rules, last_meter=7), PushTag) == {PushTag(100, 0x8100)}
