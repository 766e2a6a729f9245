"""What the stand-alone controller makes of what it sees."""

from dataclasses import replace

import pytest

from qoscast.controller.config.standalone import ArcConfig, HostConfig, LinkConfig, StandaloneConfig
from qoscast.controller.discovery.port_roles import EDGE_PROBES, EDGE_TIME, PortClassifier, port_rules
from qoscast.controller.discovery.probes import (
    LIFETIME,
    MinDelayFilter,
    Probe,
    ProbeCodec,
    differs,
    link_delay,
)
from qoscast.controller.discovery.topology_db import (
    MAX_HOSTS_PER_PORT,
    HostLocation,
    Port,
    SwitchId,
    TopologyDb,
    TopologySnapshot,
    locate_sources,
)
from qoscast.controller.forwarding.capabilities import MAX_PORTS, PortNumbers, renumbered, simplified
from qoscast.controller.forwarding.rules import CONTROLLER, Match, Output, Rules, ToMeter
from qoscast.controller.forwarding.unicast import ECHO_TIME, LoopDetector
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import Host
from qoscast.controller.model.units import MBIT, MS, SECOND

A1, A2, A3, B1, B2, B3 = ((switch, port) for switch in "ab" for port in (1, 2, 3))
MAC = "02:00:00:00:00:01"


def topology_db_of(**settings):
    topology_db = TopologyDb(StandaloneConfig(**settings), TopologySnapshot())
    for number, name in enumerate("ab", 1):
        topology_db.name_switch(SwitchId(number, name), ())
        for port in 1, 2, 3:
            topology_db.see_port(name, Port(port, MAC, 1000 * MBIT))
    return topology_db


def test_only_a_fresh_probe_of_ours_counts():
    prober = ProbeCodec(b"key", MAC)
    frame = prober.frame(probe := Probe(A1, 5))
    stranger = ProbeCodec(b"guess", MAC).frame(probe)
    for data, arrival, now in (
        (frame, A1, 6),
        (frame, B1, 6 + LIFETIME),
        (stranger, B1, 6),
        (frame[:60], B1, 6),
    ):
        assert prober.read(data, arrival, now) is None
    assert prober.read(frame, B1, 6) == probe
    assert prober.read(frame, B1, 7) is None


def test_a_delay_leaves_out_the_control_connections_and_the_queues():
    def watch(*times):
        stopwatch = MinDelayFilter()
        for time in times:
            stopwatch.add(time * MS)
        return stopwatch

    assert link_delay(watch(30, 13, 900), watch(2, 9), watch(4)) == 10 * MS
    assert link_delay(watch(1), watch(2), watch(4)) == 0
    shaped, noisy = watch(5, 5, 6, 5, 40, 5), watch(5, 9, 14, 8, 30, 11)
    assert differs(5 * MS, shaped.jitter, planned=0) and not differs(5 * MS, noisy.jitter, planned=0)
    assert differs(5 * MS, noisy.jitter, planned=9 * MS) and not differs(95 * MS, 0, planned=100 * MS)


def test_a_host_rules_out_a_link_unless_the_far_port_is_newer():
    roles = PortClassifier()
    roles.port_up(A1, 0)
    roles.port_up(B1, 0)
    roles.host_spoke(A1, 5 * SECOND)
    roles.port_up(B2, 6 * SECOND)
    assert (roles.host_in_the_way(B1, A1), roles.host_in_the_way(B2, A1)) == (A1, None)
    roles.port_down(A1)
    roles.port_up(A1, 7 * SECOND)
    assert roles.host_in_the_way(B1, A1) is None


def test_given_values_win_and_parallel_links_go_by_port():
    slow, narrow = ArcConfig(delay=9 * MS), ArcConfig(bandwidth=MBIT)
    links = LinkConfig("b", "a", slow, ArcConfig()), LinkConfig("a", "b", narrow, narrow, port=1)
    topology_db = topology_db_of(links=links, allowance=MS)
    for near, far in (A3, B3), (B2, A2), (A1, B1):
        topology_db.connect(near, far, 2 * MS, 3 * MS)
    arcs = topology_db.network().arcs
    assert {end: (arc.delay // MS, arc.bandwidth // MBIT) for end, arc in arcs.items()} == {
        A1: (3, 1), B1: (4, 1), A2: (4, 1000), B2: (10, 1000), A3: (3, 1000), B3: (4, 1000),
    }  # fmt: skip
    assert not any(arc.hold_step for arc in arcs.values())


def test_the_configuration_can_forbid_a_link_even_one_from_the_last_run():
    topology_db = topology_db_of()
    topology_db.connect(A1, B1, 0, 0)
    topology_db.connect(A2, B2, 0, 0)
    assert TopologyDb(StandaloneConfig(), topology_db.snapshot()).network() == topology_db.network()
    one = (LinkConfig("a", "b", ArcConfig(), ArcConfig()),)
    assert (
        len(
            TopologyDb(StandaloneConfig(links=one, other_links=False), topology_db.snapshot()).network().links
        )
        == 1
    )
    pinned = TopologyDb(
        StandaloneConfig(hosts={"10.0.0.1": HostConfig("cam", "10.0.0.1", place=B2)}), topology_db.snapshot()
    )
    assert pinned.network().arcs.keys() == {A1, B1} and "host cam" in pinned.objection(A3, B2)
    assert (
        not pinned.see_host("10.0.0.1", HostLocation(A3, MAC))
        and pinned.network().host("cam").switch_port == B2
    )


def test_a_cable_that_moves_and_a_port_that_is_replaced():
    topology_db = topology_db_of()
    topology_db.see_host("10.0.0.1", HostLocation(B2, MAC))
    topology_db.connect(A1, B1, 0, 0)
    topology_db.connect(A1, B2, 0, 0)
    assert topology_db.network().arcs.keys() == {A1, B2} and not topology_db.network().hosts
    topology_db.see_port("b", Port(2, MAC, 0))
    assert topology_db.network().arcs[A1].bandwidth == 1000 * MBIT
    topology_db.see_port("b", Port(2, "02:00:00:00:00:02", 0))
    assert not topology_db.network().links


def test_names():
    topology_db = TopologyDb(
        StandaloneConfig(switch_names={7: "core"}, aliases={(1, "s1"): "New York"}), TopologySnapshot()
    )
    identities = [(7, "br0"), (1, "s1"), (2, "br0"), (3, "br0"), (4, "core"), (5, ""), (3, "br0")]
    names = [topology_db.name_switch(SwitchId(*each), set(topology_db.switches)) for each in identities]
    assert names == ["core", "New York", "br0", "br0-3", "core-4", "0000000000000005", "br0-3"]


def test_one_port_cannot_fill_the_topology_with_hosts():
    topology_db = topology_db_of(hosts={"given": HostConfig("cam", "given")})
    seen = [
        topology_db.see_host(str(number), HostLocation(A1, MAC)) for number in range(MAX_HOSTS_PER_PORT + 5)
    ]
    assert sum(seen) == MAX_HOSTS_PER_PORT
    assert topology_db.see_host("given", HostLocation(A1, MAC)) and topology_db.see_host(
        "other", HostLocation(A2, MAC)
    )


def test_a_channel_starts_with_the_sources_that_are_found():
    first, second = (Host(f"h{n}", "", 0, 0, f"10.0.0.{n}") for n in (1, 2))
    channel = Channel("video", "239.1.1.1", first, MS, other_sources=(second,))
    found = replace(second, switch="b", port=2)
    assert locate_sources([channel], []) == {}
    assert locate_sources([channel], [found])["video"].sources == (found,)


@pytest.mark.parametrize("reals", [[1, 70_000, 2047, 0xFFFFFF00, 2048], [2047, 2046, 5000]])
def test_any_port_number_fits_and_comes_back(reals):
    numbers = PortNumbers()
    inner = [numbers.admit(real) for real in reals]
    assert inner[0] == reals[0] and len(set(inner)) == len(reals) and max(inner) <= MAX_PORTS
    # Port 2045 is in another controller's rule, and not the switch's.
    held = Rules({Match.of(1, in_port=port): (Output(port), Output(CONTROLLER)) for port in [*reals, 2045]})
    ours = renumbered(held, numbers.inner)
    assert len(ours.flows) == len(held.flows) and renumbered(ours, numbers.real) == held


def test_a_switch_has_a_limit_of_ports():
    numbers = PortNumbers({number: number for number in range(1, MAX_PORTS + 1)})
    assert (numbers.admit(5000), numbers.admit(17)) == (None, 17)


def test_a_port_floods_only_after_both_enough_probes_and_enough_time_without_a_crossing():
    roles = PortClassifier()
    assert roles.is_untested(A1)
    for interruption, untested in (roles.probe_crossed, False), (roles.port_down, True):
        for _ in range(EDGE_PROBES):
            assert not roles.leads_nowhere(A1, 100 * EDGE_TIME)
            roles.probe_sent(A1, 0)
        assert [roles.leads_nowhere(A1, now) for now in (EDGE_TIME - 1, EDGE_TIME)] == [False, True]
        assert not roles.is_untested(A1)
        interruption(A1)
        assert (roles.leads_nowhere(A1, EDGE_TIME), roles.is_untested(A1)) == (False, untested)


def test_rules_lose_only_the_meters_that_a_switch_lacks():
    rules = port_rules({1: False, 2: True})
    assert simplified(rules, 2**20) == rules
    bare = simplified(rules, 1000)
    assert bare.flows.keys() == rules.flows.keys() and rules.meters and not bare.meters
    assert not any(isinstance(each, ToMeter) for actions in bare.flows.values() for each in actions)


def test_an_arp_request_that_comes_back_is_known_for_an_echo():
    relayed = LoopDetector()
    arrivals = (A1, 0), (B1, 1), (A1, 2), (B1, 3 + ECHO_TIME)
    assert [relayed.origin(b"who has", switch_port, now) for switch_port, now in arrivals] == [
        None,
        A1,
        A1,
        None,
    ]
