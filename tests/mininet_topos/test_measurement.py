"""Figures from hand-made packet logs, and the verdicts that follow from them."""

import json
from dataclasses import replace

import pytest

from qoscast.controller.model.channel import Channel, MemberEvent, MemberState
from qoscast.controller.model.network import Host
from qoscast.controller.model.units import MBIT, MS
from qoscast.controller.protocols.acsp import AcspRouting
from qoscast.mininet_topos.runner import sim_backend
from qoscast.mininet_topos.runner.backend import MembershipLog, PacketLog
from qoscast.mininet_topos.runner.measurement import Delays, measure, receptions_of
from qoscast.mininet_topos.runner.periods import Periods
from qoscast.mininet_topos.scenarios.scenario import Stream

STREAM = Stream(Channel("c", "239.1.1.1", Host("s", "s", 1, 1), 50 * MS))
SENT = [10 * MS * number for number in range(100)]


def figures(stream, membership, member_events=(), unsent=()):
    packet_log = PacketLog(SENT, unsent=Periods(unsent))
    own = receptions_of([membership], member_events, packet_log, now=2000 * MS)
    return measure(stream, "h", MemberState.SERVED, member_events, packet_log, [membership], own)


def measured(numbers, left=None, delay=lambda number: 5, member_events=(), unsent=()):
    membership = MembershipLog(100 * MS, left)
    for number in numbers:
        membership.record(number, SENT[number] + delay(number) * MS, delay(number) * MS)
    return figures(STREAM, membership, member_events, unsent)


def test_loss_duplicates_gap_and_join_time():
    result = measured([*range(12, 40), 39, *range(43, 100)], delay=lambda number: 9 if number == 70 else 5)
    assert (result.received, result.lost, result.duplicates) == (85, 3, 1)
    assert (result.join_ms, result.longest_gap_ms, result.delay_ms) == (25, 40, Delays(5, 9, 9))
    assert result.receiving_at_end


def test_a_stream_that_never_returns_is_lost_to_the_end():
    result = measured(range(12, 50))
    assert (result.lost, result.longest_gap_ms, result.receiving_at_end) == (50, 500, False)


def test_packets_that_no_source_sent_are_neither_loss_nor_a_gap():
    result = measured([*range(12, 30), *range(52, 70)], unsent=[(30, 50), (70, 100)])
    assert (result.lost, result.longest_gap_ms, result.receiving_at_end) == (2, 30, None)


def test_a_packet_at_its_bound_is_not_late():
    assert measured(range(12, 100), delay=lambda number: {20: 50, 30: 51}.get(number, 5)).late == 1


def test_packets_under_way_at_a_leave_are_not_lost():
    assert measured(range(12, 50), left=503 * MS).lost == 0


def test_standing_by_is_neither_loss_nor_a_gap():
    history = [(100, "served"), (303, "standby"), (700, "served")]
    member_events = [MemberEvent(ms * MS, "c", "s", 1, MemberState(state), 5 * MS) for ms, state in history]
    result = measured([*range(12, 30), *range(70, 100)], member_events=member_events)
    assert (result.received, result.lost, result.longest_gap_ms) == (48, 0, 10)


@pytest.mark.parametrize(("group", "receiving"), [("239.1.1.1", False), ("ff05::1", True)])
def test_a_meter_lets_longer_headers_through_more_slowly(group, receiving):
    """At 8 kbit/s, three packets take 234 ms with IPv4's headers and 294 ms with IPv6's."""
    stream = Stream(replace(STREAM.channel, group=group, rate=8000), packet_size=32, send_rate=MBIT)
    membership = MembershipLog(0)
    membership.record(72, SENT[72] + MS, MS)  # Sent 270 ms before the last.
    assert figures(stream, membership).receiving_at_end is receiving


def test_a_receiver_that_got_nothing():
    result = measured([])
    assert (result.received, result.join_ms, result.delay_ms, result.receiving_at_end) == (
        0,
        None,
        Delays(),
        False,
    )


def problems(qoscast, examples):
    result = qoscast("sim", examples / "repair.yaml", "--json")
    assert result.exit_code == 3
    return "\n".join(json.loads(result.stdout)["problems"])


def test_a_protocol_that_never_repairs_fails_the_run(qoscast, examples, monkeypatch):
    monkeypatch.setattr(AcspRouting, "start", lambda *arguments, **options: None)
    assert "h4 is not served, though a path of 24 ms exists" in problems(qoscast, examples)


def test_the_verdict_believes_packets_and_not_the_controller(qoscast, examples, monkeypatch):
    def late_and_twice(simulator, channel, source, deliver, size):
        for _ in range(2):
            simulator.schedule(31 * MS, lambda: deliver(("s2", 1)))

    monkeypatch.setattr(sim_backend, "send_packet", late_and_twice)
    found = problems(qoscast, examples)
    assert "h4 was admitted, but ended without its stream" in found
    assert "h2 had a median delay of 31.00 ms, over 30 ms" in found
    assert "duplicates" in found
