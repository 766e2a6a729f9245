import pytest
from os_ken.ofproto import ofproto_v1_3_parser as parser
from os_ken.ofproto.ofproto_v1_3 import OFPIT_APPLY_ACTIONS

from qoscast.apps.rpc.backend import delivered_bytes
from qoscast.controller.forwarding.labels import mark
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.mfib import ON_TREE, SECOND_TREE
from qoscast.controller.model.units import MBIT, MS, SECOND
from qoscast.mininet_topos.runner.backend import MembershipLog
from qoscast.mininet_topos.runner.receiver_stats import ReceiverStats
from qoscast.mininet_topos.scenarios.scenario import Stream
from qoscast.web.collector.rates import SwitchRates
from tests.networks import network_of

# A packet every 10 ms.
STREAM = Stream(Channel("c", "239.1.1.1", network_of("a-b:1").host("a"), 50 * MS, MBIT), packet_size=1204)


def read(stats, numbers, until, standing_by=False):
    for number in numbers:
        stats.membership.record(number, number * 10 * MS + 7 * MS, 7 * MS)
    return stats.read(until * 10 * MS, until, standing_by)


def test_rate_delay_loss_and_duplicates_come_from_the_packets():
    stats = ReceiverStats(STREAM, MembershipLog(0))
    steady = read(stats, range(50, 200), 200)
    assert (steady.rate_mbit, steady.delay_ms, steady.lost, steady.longest_gap_ms) == (1, 7, 0, 10)
    patchy = read(stats, [*range(200, 240), *range(250, 300), 299], 300)
    assert (patchy.rate_mbit, patchy.received, patchy.lost, patchy.duplicates) == (0.9, 240, 10, 1)
    assert patchy.longest_gap_ms == 110


def test_a_stream_that_stops_is_lost_but_packets_on_their_way_are_not():
    stats = ReceiverStats(STREAM, MembershipLog(0))
    read(stats, range(100), 100)
    assert read(stats, [], 140).lost == 0
    stopped = read(stats, [], 300)
    assert (stopped.rate_mbit, stopped.delay_ms, stopped.lost, stopped.longest_gap_ms) == (0, None, 40, 2003)


def test_standing_by_loses_nothing():
    stats = ReceiverStats(STREAM, MembershipLog(0))
    read(stats, [0, 1, 3], 4)
    for until in 200, 400:
        assert read(stats, [], until, standing_by=True).lost == 1
    assert read(stats, range(450, 500), 500).lost == 1


def test_a_switchs_rate_survives_new_and_replaced_flows():
    rates, place = SwitchRates(), ("c", "s1")
    history = [{"a": 500_000}, {"a": 625_000}, {"a": 650_000, "b": 100_000}, {"b": 225_000}, {"b": 125_000}]
    for second, flows in enumerate(history):
        rates.add(second * SECOND, [(*place, flows, {})])
        assert rates.rate_mbit(place) == (None if second < 2 else pytest.approx(1))
    rates.add(5 * SECOND, [])
    assert rates.rate_mbit(place) is None


@pytest.mark.parametrize("cut", [None, ON_TREE, SECOND_TREE])
def test_a_packet_that_comes_by_both_trees_counts_once(cut):
    def flow(label, actions, second):
        match = parser.OFPMatch(in_port=1 + label, eth_src=mark(3, label))
        steps = [parser.OFPInstructionActions(OFPIT_APPLY_ACTIONS, actions)]
        count = 125_000 * (min(second, 1) if label == cut else second)
        return parser.OFPFlowStats(match=match, instructions=steps, byte_count=count)

    rates = SwitchRates()
    for second in range(4):
        flows = [
            flow(ON_TREE, [parser.OFPActionGroup(1)], second),
            flow(SECOND_TREE, [parser.OFPActionPopVlan(), parser.OFPActionOutput(9)], second),
            flow(4097, [parser.OFPActionOutput(4)], second),  # A detour that only passes through.
        ]
        rates.add(second * SECOND, [("c", "s1", *delivered_bytes(flows))])
    assert rates.rate_mbit(("c", "s1")) == 1
