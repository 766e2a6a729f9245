"""Delivery between neighbours, and the wire format."""

import random
from itertools import count

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qoscast.controller import event_log
from qoscast.controller.agent import codec
from qoscast.controller.agent.adjacency import WINDOW, Adjacency, UnackedCounter
from qoscast.controller.agent.effect_buffer import EffectBuffer
from qoscast.controller.agent.events import LinkUp, Send
from qoscast.controller.agent.messages import Envelope, Segment
from qoscast.controller.agent.timers import Timers
from qoscast.controller.model.channel import MemberEvent, MemberState
from qoscast.controller.model.tree import TreePosition
from qoscast.controller.model.units import MS
from qoscast.controller.protocols import acsp
from qoscast.controller.protocols.common.handover import Lag, Promise
from qoscast.controller.protocols.common.tree_state import Depth, Offer, Remove, Update
from tests.networks import network_of

LINK = network_of("a-b:1").links[0]
TARGETS = tuple(acsp.Target(f"Zürich {n}", n or None, ("s1", "s2")) for n in range(200))
PROMISE = Promise(3, 3 * MS)
ADJUST = acsp.Adjust(
    acsp.Attempt(7, True, PROMISE),
    Offer(9, TreePosition(5 * MS, ("s1",)), Lag(6 * MS, 9 * MS, PROMISE)),
    TARGETS,
)


def link_end(arc, round_trip, session):
    effects = EffectBuffer()
    timers = Timers(effects, count(1))
    return (
        Adjacency(LinkUp(arc, round_trip, session), effects, timers, UnackedCounter(effects)),
        effects,
        timers,
    )


def test_messages_arrive_once_and_in_order_over_a_link_that_loses_repeats_and_reorders():
    rng = random.Random(1)
    ends, buffers, timers = zip(*(link_end(arc, 2 * MS, 1) for arc in LINK.arcs), strict=True)
    envelopes, delivered, pending = [Envelope("c", Depth(n)) for n in range(2 * WINDOW + 5)], [], []
    for envelope in envelopes:
        ends[0].send(envelope)
    while any(each.busy for each in timers):
        for side, effects in enumerate(buffers):
            for effect in effects.take():
                pending += [(side, effect)] * (rng.choice([0, 1, 2]) if isinstance(effect, Send) else 1)
        side, effect = pending.pop(rng.randrange(len(pending)))
        if isinstance(effect, Send):
            delivered += ends[1 - side].receive(effect.segment)
        elif hasattr(effect, "token") and (timer := timers[side].fire(effect.token)):
            timer[1]()
    assert delivered == envelopes


def test_a_segment_from_before_the_link_failed_is_ignored():
    end, envelope = link_end(LINK.forward, 0, session=2)[0], Envelope("c", Remove())
    assert end.receive(Segment(1, 0, 1, envelope)) == []
    assert end.receive(Segment(2, 0, 1, envelope)) == [envelope]


@pytest.mark.parametrize(
    "message", [None, Remove(), Update(None), acsp.Destination(acsp.Cause.STUCK, (("s1", 4),)), ADJUST]
)
def test_segments_survive_the_wire_and_ethernet_padding(message):
    segment = Segment(3, 4, 5, message and Envelope("vidéo", message, "s9", 2))
    fragments, decoder = codec.Encoder().encode(segment), codec.Decoder()
    assert max(map(len, fragments)) <= 1500
    assert (len(fragments) > 1) == (message is ADJUST)
    assert [decoder.decode(fragment + bytes(20)) for fragment in fragments] == [None] * (
        len(fragments) - 1
    ) + [segment]


def test_a_segment_that_lost_a_fragment_does_not_spoil_its_repeat():
    segment, encoder, decoder = Segment(1, 0, 1, Envelope("c", ADJUST)), codec.Encoder(), codec.Decoder()
    fragments = encoder.encode(segment)[1:] + encoder.encode(segment)
    assert [decoded for fragment in fragments if (decoded := decoder.decode(fragment))] == [segment]


def test_another_version_is_refused():
    with pytest.raises(ValueError, match="version 9"):
        codec.Decoder().decode(b"\x09" + codec.Encoder().encode(Segment(1, 0))[0][1:])


@settings(derandomize=True, database=None, deadline=None)
@given(st.integers(0, 200), st.binary(min_size=1, max_size=4))
def test_damage_is_a_value_error_and_nothing_worse(position, junk):
    (fragment,) = codec.Encoder().encode(Segment(1, 0, 1, Envelope("c", acsp.Join(TARGETS[1]))))
    try:
        decoded = codec.Decoder().decode(fragment[:position] + junk + fragment[position + len(junk) :])
    except ValueError:
        return
    assert decoded is None or isinstance(decoded.envelope.message, acsp.Join)


def test_the_log_of_member_events_is_bounded_and_keeps_its_readers_places(monkeypatch):
    monkeypatch.setattr(event_log, "KEPT", 3)
    log = event_log.MemberEventLog()
    log.extend(MemberEvent(time, "c", "s", time % 2, MemberState.SERVED) for time in range(10))
    log.extend([MemberEvent(10, "c", "s", 0, MemberState.LEFT)])
    assert (len(log), [each.time for each in log[9:]], len(log[0:])) == (11, [9, 10], 4)
    assert [each.time for each in log.latest["c"].values()] == [9]
