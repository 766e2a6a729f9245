"""The apps that face hosts, with simulated agents and a flow manager that only keeps what it is given."""

from collections import defaultdict

import pytest
from os_ken.lib import hub

from qoscast.apps.events import HostPortChanged, IgmpIn, StreamIn
from qoscast.apps.hosts.automatic import MAX_BUFFERED, AutomaticChannels, sender_of
from qoscast.apps.hosts.membership import Membership
from qoscast.apps.restart.store import StoredState
from qoscast.controller.channel_change import put_channel
from qoscast.controller.forwarding.channel_rules import channel_rules, counting_rules
from qoscast.controller.forwarding.diff import diff
from qoscast.controller.forwarding.read_back import read_mfib_entries
from qoscast.controller.forwarding.rules import NO_RULES, buffering_rules, merged, sender_rules
from qoscast.controller.membership.igmp import Record, RecordType
from qoscast.controller.membership.senders import IDLE_POLLS, MAX_SENDERS_PER_PORT, Sender
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.mfib import NO_MFIB_ENTRY
from qoscast.controller.model.units import MBIT, MS, SECOND
from qoscast.controller.sim.simulator import Simulator
from tests.apps.fake_switch import FakeSwitch
from tests.apps.test_igmp_packets import frame, packed
from tests.networks import network_of

GROUP, A, B, C = "239.1.1.1", ("a", 1), ("b", 1), ("c", 1)
FROM_A, FROM_B = f"10.0.0.1@{GROUP}", f"10.0.0.2@{GROUP}"


def datagram(source, group, payload=b""):
    if ":" in group:
        return b"\x33" * 12 + b"\x86\xdd" + bytes(8) + packed(source, group) + payload
    return b"\1" * 12 + b"\x08\0" + bytes(12) + packed(source, group) + payload


class Edge:
    def __init__(self, monkeypatch, channels=()):
        self.network = network_of("a-b:1 b-c:1 a-c:5")
        self.sim = Simulator(self.network, channels)
        self.sim.mfib, self.control_plane = defaultdict(dict, self.sim.mfib), self.sim.control_plane
        self.wanted, self.resubmitted, self.counts, self.spawned = {}, [], {}, []
        monkeypatch.setattr(hub, "spawn", lambda *call: self.spawned.append(call))
        monkeypatch.setattr(hub, "spawn_after", lambda *call: None)
        monkeypatch.setattr(hub, "sleep", lambda s: self.sim.run_until(self.sim.now() + int(s * SECOND)))
        self.membership = Membership(self.control_plane, self)
        self.app = AutomaticChannels(self.control_plane, self, self.membership)
        for switch_port in A, B, C:
            self.set_port(switch_port, up=True)

    def set_rules(self, switch, owner, rules):
        self.wanted[owner] = rules
        if rules == NO_RULES:
            del self.wanted[owner]

    def resubmit(self, switch, port, data):
        assert ("buffer", sender_of((switch, port), data)) not in self.wanted, "it would only come back"
        self.resubmitted.append((data, self.served()))

    def packet_counts(self, switch, match):
        return self.counts

    def packet_out(self, switch, port, data):
        pass

    def when_installed(self, action):
        action()

    def set_port(self, end, up):
        for app in self.membership, self.app:
            app.on_port(HostPortChanged(end, up))

    def join(self, end, group=GROUP):
        self.membership.on_report(IgmpIn(end, frame(0x16, packed(group))))

    def send(self, end, group=GROUP, source=None, payload=b""):
        self.app.on_packet(
            StreamIn(end, datagram(source or self.network.host_at[end].address, group, payload))
        )

    def settle(self):
        while self.spawned:
            function, *arguments = self.spawned.pop(0)
            function(*arguments)
        self.sim.settle()
        return self.served()

    def served(self):
        installed = self.sim.installed
        return {
            name: {(s, port) for s, each in installed.get(name, {}).items() for port in each.members}
            for name in self.control_plane.channels
        }


@pytest.fixture
def edge(monkeypatch):
    return Edge(monkeypatch)


def test_a_stream_gets_a_channel_only_once_somebody_else_listens(edge):
    edge.send(A)
    edge.join(A)
    assert (edge.settle(), edge.resubmitted, len(edge.wanted)) == ({}, [], 1)
    edge.join(C)
    assert edge.settle() == {FROM_A: {C}}
    edge.send(B)
    assert edge.settle() == {FROM_A: {C}, FROM_B: {A, C}}


def test_first_packets_wait_for_the_whole_tree_and_keep_their_order(edge):
    for switch_port in B, C:
        edge.join(switch_port)
    for number in range(MAX_BUFFERED + 5):
        edge.send(A, payload=bytes([number % 255]))
    edge.settle()
    edge.send(A, payload=b"\xff")
    assert [data[-1] for data, _ in edge.resubmitted] == [*(n % 255 for n in range(MAX_BUFFERED)), 255]
    assert edge.app.overflowed == 5
    assert edge.resubmitted[0][1] == {FROM_A: {B, C}}


def test_a_listener_out_of_reach_does_not_keep_the_stream_buffered(edge):
    for switch_port in B, C:
        edge.join(switch_port)
    edge.control_plane.change_links(down=edge.network.links_of["c"])
    edge.send(A)
    edge.settle()
    assert [served for _, served in edge.resubmitted] == [{FROM_A: {B}}]


def test_a_configured_channel_takes_over_and_gives_way_again(edge):
    edge.join(C)
    for switch_port in A, B:
        edge.send(switch_port)
    edge.settle()
    edge.control_plane.add_channel(Channel("tv", GROUP, edge.network.host("a"), 10 * MS))
    edge.send(B)
    edge.join(C)
    assert (edge.settle(), len(edge.resubmitted)) == ({"tv": {C}, FROM_B: {C}}, 3)
    put_channel(edge.control_plane, Channel("tv", GROUP, edge.network.host("b"), 10 * MS))
    assert edge.settle() == {FROM_A: {C}, "tv": {C}}
    edge.control_plane.remove_channel("tv")
    assert edge.settle() == {FROM_A: {C}, FROM_B: {C}}


def configured(*sources, **settings):
    first, *others = map(network_of("a-b:1 b-c:1 a-c:5").host, sources)
    return Channel("tv", GROUP, first, 10 * MS, rate=MBIT, other_sources=tuple(others), **settings)


def test_a_members_reports_reach_the_source_and_a_standby_member_without_a_reservation(monkeypatch):
    edge = Edge(monkeypatch, [configured("a", quorum=1)])
    for switch_port in A, B, C:
        edge.join(switch_port)
        edge.settle()
    edge.send(B)
    assert edge.settle() == {"tv": {B}, FROM_B: {A, C}}
    assert {each.channel for each in edge.control_plane.reservations() if each.rate} == {"tv"}


def test_a_join_for_the_configured_source_alone_gets_no_other_sender(monkeypatch):
    edge = Edge(monkeypatch, [configured("a")])
    only_a = Record(RecordType.ALLOW, GROUP, frozenset({"10.0.0.1"}))
    edge.membership._apply(edge.membership.router.report(C, [only_a], 0))
    edge.join(A)
    edge.send(B)
    assert edge.settle() == {"tv": {C}, FROM_B: {A}}


@pytest.mark.parametrize(
    ("sources", "port", "address", "carried"),
    [
        ("a", A, "10.0.0.77", True),
        ("a", B, "10.0.0.1", False),
        ("ab", A, "10.0.0.77", False),
        ("ab", B, "10.0.0.2", False),
    ],
)
def test_no_automatic_channel_competes_for_a_configured_ones_packets(
    monkeypatch, sources, port, address, carried
):
    channel = configured(*sources)
    edge = Edge(monkeypatch, [channel])
    edge.join(C)
    edge.send(port, source=address)
    assert (f"{address}@{GROUP}" in edge.settle()) == carried
    if carried:  # The rule that counts the source's packets must let these through.
        assert [match.get("ipv4_src") for match in counting_rules(channel, channel.source).flows] == [
            "10.0.0.1"
        ]


def test_a_channel_with_several_sources_never_takes_another_senders_packets():
    network = network_of("a-b:1 b-c:1 c-d:1")
    tv = Channel("tv", GROUP, network.host("a"), 10 * MS, other_sources=(network.host("b"),))
    reports = Sender(("a", 9), "10.0.0.9", GROUP).channel(network)
    sim = Simulator(network, [tv, reports])
    sim.join("tv", C)
    sim.join(reports.name, ("d", 1))
    sim.settle()
    numbered = list(enumerate([tv, reports], 1))
    rules = {
        switch: [
            channel_rules(c, n, switch, sim.mfib[c.name].get(switch, NO_MFIB_ENTRY)) for n, c in numbered
        ]
        for switch in network.switches
    }
    held = {switch: merged(parts) for switch, parts in rules.items()}
    assert {c.name: read_mfib_entries(c, n, held) for n, c in numbered} == sim.mfib
    (flow,) = rules["c"][1].flows
    packet = {name: value for name, value in flow.fields if name != "vlan_vid"}
    # Even while the switch lacks the sender's own flow, as it does when a branch has just been pruned.
    for parts, ports in (rules["c"], {3}), (rules["c"][:1], set()):
        switch = FakeSwitch()
        for change in diff(NO_RULES, merged(parts)):
            switch.apply(change)
        assert set(switch.forward(vlan=100, **packet)) == ports


def test_an_idle_sender_is_forgotten_but_not_while_its_switch_is_disconnected(edge):
    edge.join(C)
    edge.send(A)
    for edge.counts in [*({300: n} for n in range(10)), *[None] * 10, *[{300: 9}] * (IDLE_POLLS - 1)]:
        edge.app.poll()
        assert edge.settle() == {FROM_A: {C}}
    edge.app.poll()
    assert (edge.settle(), edge.wanted, edge.sim.mfib[FROM_A]) == ({}, {}, {})


def test_a_channel_ends_with_its_last_listener_or_its_senders_port(edge):
    edge.join(C)
    edge.send(A)
    edge.set_port(C, up=False)
    edge.app.poll()
    assert (edge.settle(), len(edge.wanted)) == ({}, 1)
    edge.join(B)
    edge.set_port(A, up=False)
    assert (edge.settle(), edge.wanted) == ({}, {})


def test_senders_are_limited_and_those_nobody_hears_make_way(edge, caplog, monkeypatch):
    for number in range(MAX_SENDERS_PER_PORT + 2):
        edge.send(A, f"239.2.0.{number}")
    assert (len(edge.wanted), edge.membership.router.over_limit) == (MAX_SENDERS_PER_PORT, 2)
    assert caplog.text.count("too many streams") == 1
    monkeypatch.setattr("qoscast.controller.membership.senders.MAX_SENDERS", MAX_SENDERS_PER_PORT)
    edge.join(C)
    for switch_port in A, B:
        edge.send(switch_port)
        edge.settle()
    assert (edge.served(), len(edge.wanted)) == ({FROM_A: {C}, FROM_B: {C}}, MAX_SENDERS_PER_PORT)


def test_a_second_port_cannot_take_over_a_senders_address(edge):
    edge.join(C)
    edge.send(A)
    edge.settle()
    edge.send(B, source="10.0.0.1")
    assert (edge.control_plane.channels[FROM_A].source.switch_port, len(edge.resubmitted)) == (A, 1)


def test_a_stored_channel_is_watched_again_and_nothing_new_starts_during_recovery(monkeypatch):
    edge = Edge(monkeypatch, [Sender(A, "10.0.0.1", GROUP).channel(network_of("a-b:1"))])
    edge.membership.recovering = True
    edge.join(C)
    edge.send(B)
    assert (list(edge.control_plane.channels), list(edge.app.senders.by_name)) == ([FROM_A], [FROM_A])


def test_a_stored_channel_gives_way_only_to_one_configured_for_its_sender(monkeypatch):
    stored = [
        Sender(*each, GROUP).channel(network_of("a-b:1")) for each in [(A, "10.0.0.1"), (B, "10.0.0.2")]
    ]
    channels = StoredState(1, channels=stored).channels_with([configured("a")])
    assert Edge(monkeypatch, channels).settle() == {"tv": set(), FROM_B: set()}


@pytest.mark.parametrize(
    ("source", "group", "named"),
    [
        ("192.168.0.9", GROUP, True),
        ("fe80::9", "ff05::1", True),
        ("0.0.0.0", GROUP, False),
        ("239.0.0.9", GROUP, False),
        ("::ffff:1.2.3.4", "ff05::1", False),
        ("10.0.0.1", "224.0.0.251", False),
        ("10.0.0.1", "10.0.0.2", False),
    ],
)
def test_what_counts_as_a_sender(source, group, named):
    assert sender_of(A, datagram(source, group)) == (Sender(A, source, group) if named else None)
    assert sender_of(A, datagram(source, group)[:-1]) is None


@pytest.mark.parametrize(("net", "group"), [("10.0.0.", GROUP), ("fd00::", "ff05::1")])
def test_channels_of_one_group_read_back_apart(net, group):
    network = network_of("a-b:1 b-c:1 a-c:5")
    channels = [
        Sender(switch_port, address, group).channel(network)
        for switch_port, address in [(A, f"{net}1"), (B, f"{net}9")]
    ]
    sim = Simulator(network, channels)
    for channel in channels:
        sim.join(channel.name, C)
    sim.settle()
    parts = defaultdict(list, a=[each(1, group, f"{net}1") for each in (sender_rules, buffering_rules)])
    for number, channel in enumerate(channels, 1):
        for switch, plan in sim.mfib[channel.name].items():
            parts[switch].append(channel_rules(channel, number, switch, plan))
    switches = {switch: merged(rules) for switch, rules in parts.items()}
    assert {c.name: read_mfib_entries(c, n, switches) for n, c in enumerate(channels, 1)} == sim.mfib
