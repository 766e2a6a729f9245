"""Delivery between neighbours, and the wire format."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.agents import wire
from controller.model import notices
from controller.model.channel import Notice, Standing
from controller.model.tree import Place
from controller.model.units import MS
from controller.protocols import acsp
from controller.protocols.common.intake import Lag, Promise
from controller.protocols.common.tree_state import Depth, Offer, Remove, Update
from controller.station.adjacency import WINDOW, Adjacency
from controller.station.events import LinkUp, Send
from controller.station.messages import Frame, Letter
from controller.station.outbox import Outbox
from tests.networks import network_of

LINK = network_of("a-b:1").links[0]
TARGETS = tuple(acsp.Target(f"Zürich {n}", n or None, ("s1", "s2")) for n in range(200))
PROMISE = Promise(3, 3 * MS)
ADJUST = acsp.Adjust(
    acsp.Attempt(7, True, PROMISE), Offer(9, Place(5 * MS, ("s1",)), Lag(6 * MS, 9 * MS, PROMISE)), TARGETS
)


def test_letters_arrive_once_and_in_order_over_a_terrible_link():
    rng = random.Random(1)
    outboxes = Outbox(), Outbox()
    ends = [
        Adjacency(LinkUp(arc, 2 * MS, 1), outbox) for arc, outbox in zip(LINK.arcs, outboxes, strict=True)
    ]
    letters, delivered, pending = [Letter("c", Depth(n)) for n in range(2 * WINDOW + 5)], [], []
    for letter in letters:
        ends[0].send(letter)
    while any(outbox.busy for outbox in outboxes):
        for side, outbox in enumerate(outboxes):
            for effect in outbox.take():
                pending += [(side, effect)] * (rng.choice([0, 1, 2]) if isinstance(effect, Send) else 1)
        side, effect = pending.pop(rng.randrange(len(pending)))
        if isinstance(effect, Send):
            delivered += ends[1 - side].receive(effect.frame)
        elif hasattr(effect, "token") and (timer := outboxes[side].fire(effect.token)):
            timer[1]()
    assert delivered == letters


def test_a_frame_from_before_the_link_failed_is_ignored():
    end, letter = Adjacency(LinkUp(LINK.forward, 0, session=2), Outbox()), Letter("c", Remove())
    assert end.receive(Frame(1, 0, 1, letter)) == []
    assert end.receive(Frame(2, 0, 1, letter)) == [letter]


@pytest.mark.parametrize(
    "message", [None, Remove(), Update(None), acsp.Destination(acsp.Cause.STUCK, (("s1", 4),)), ADJUST]
)
def test_frames_survive_the_wire_and_ethernet_padding(message):
    frame = Frame(3, 4, 5, message and Letter("vidéo", message, "s9", 2))
    pieces, decoder = wire.Encoder().encode(frame), wire.Decoder()
    assert max(map(len, pieces)) <= 1500
    assert (len(pieces) > 1) == (message is ADJUST)
    assert [decoder.decode(piece + bytes(20)) for piece in pieces] == [None] * (len(pieces) - 1) + [frame]


def test_a_frame_that_lost_a_piece_does_not_spoil_its_repeat():
    frame, encoder, decoder = Frame(1, 0, 1, Letter("c", ADJUST)), wire.Encoder(), wire.Decoder()
    pieces = encoder.encode(frame)[1:] + encoder.encode(frame)
    assert [decoded for piece in pieces if (decoded := decoder.decode(piece))] == [frame]


def test_another_version_is_refused():
    with pytest.raises(ValueError, match="version 9"):
        wire.Decoder().decode(b"\x09" + wire.Encoder().encode(Frame(1, 0))[0][1:])


@settings(derandomize=True, database=None, deadline=None)
@given(st.integers(0, 200), st.binary(min_size=1, max_size=4))
def test_damage_is_a_value_error_and_nothing_worse(position, junk):
    (piece,) = wire.Encoder().encode(Frame(1, 0, 1, Letter("c", acsp.Join(TARGETS[1]))))
    try:
        decoded = wire.Decoder().decode(piece[:position] + junk + piece[position + len(junk) :])
    except ValueError:
        return
    assert decoded is None or isinstance(decoded.letter.message, acsp.Join)


def test_the_log_of_notices_is_bounded_and_keeps_its_readers_places(monkeypatch):
    monkeypatch.setattr(notices, "KEPT", 3)
    log = notices.NoticeLog()
    log.extend(Notice(time, "c", "s", time % 2, Standing.SERVED) for time in range(10))
    log.extend([Notice(10, "c", "s", 0, Standing.LEFT)])
    assert (len(log), [each.time for each in log[9:]], len(log[0:])) == (11, [9, 10], 4)
    assert [each.time for each in log.latest["c"].values()] == [9]
