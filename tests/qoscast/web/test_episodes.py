"""What an episode is blamed on."""

import pytest

from qoscast.apps.rpc.trace import EventBatch, TraceEvent
from qoscast.controller.model.channel import MemberEvent, MemberState
from qoscast.controller.model.units import MS
from qoscast.web.collector.event_stream import EventStream
from tests.networks import network_of

LINK = {"link": "s1:2", "switch": "s1", "peer": "s2", "up": False}


def titles(*events):
    """The events come 10 ms apart."""
    event_stream = EventStream(0)
    for index, (kind, text, details) in enumerate(events):
        event_stream.note(kind, index * 10**7, text, **details)
    return [(each.channel, each.kind, each.title) for each in event_stream.episodes.summaries()]


def test_a_join_is_not_blamed_on_what_happened_elsewhere_just_before():
    assert titles(
        ("link", "link fails", LINK),
        ("switch", "s5 is back", {"switch": "s5", "up": True}),
        ("join", "h1 joins", {"channel": "a", "switch": "s1"}),
        ("join", "h5 joins", {"channel": "b", "switch": "s5"}),
        ("switch", "s6 is back", {"switch": "s6", "up": True}),
        ("message", "s1 sends", {"channel": "a"}),
    ) == [("a", "join", "h1 joins"), ("b", "other", "s5 is back")]


def test_a_switch_that_is_missed_after_its_links_still_names_their_repair():
    assert titles(
        ("join", "h3 joins", {"channel": "b", "switch": "s3"}),
        ("link", "link fails", LINK),
        ("message", "s1 sends", {"channel": "a"}),
        ("switch", "s2 fails", {"switch": "s2", "up": False}),
        ("switch", "s9 fails", {"switch": "s9", "up": False}),
    ) == [("b", "join", "h3 joins"), ("a", "repair", "s2 fails")]


def steps_of(event_stream):
    (summary,) = event_stream.episodes.summaries()
    return event_stream.episodes.get(summary.id).steps


@pytest.mark.parametrize("lab_knows", [False, True])
def test_a_switch_fails_before_its_links_and_then_sends_nothing(lab_knows):
    network = network_of("a-b:1 b-c:1")
    a_to_b, b_to_c = network.links
    event_stream = EventStream(0)
    event_stream.failed_in_lab = frozenset("b" if lab_knows else "")
    trace_events = [
        TraceEvent(2 * MS, "link", *a_to_b.forward.switch_port, up=False),
        TraceEvent(3 * MS, "sent", *b_to_c.forward.switch_port, "tv", name="remove"),
        TraceEvent(4 * MS, "sent", *a_to_b.forward.switch_port, "tv", name="update"),
        TraceEvent(9 * MS, "switch", "b", up=False),
    ]
    cut_off = MemberEvent(MS, "tv", *network.host("c").switch_port, MemberState.CUT_OFF)
    refused = MemberEvent(
        MS, "tv", *network.host("b").switch_port, MemberState.REFUSED, reason="its switch b is down"
    )
    event_stream.record(
        network, EventBatch("", 0, False, tuple(trace_events), (cut_off, refused), False), True
    )
    texts = [step.text for step in steps_of(event_stream)]
    assert texts == [
        "switch b fails",
        "link a - b fails",
        "c is cut off",
        "b is refused: its switch b is down",
        "a sends update to b",
    ]
    (episode,) = event_stream.episodes.summaries()
    assert (episode.messages, episode.title) == (1, "switch b fails")
    assert event_stream.episodes.get(episode.id).switches_down == []


def test_a_swap_is_listed_with_its_reason_though_it_has_no_message():
    swap = {"channel": "a", "swap_reason": "a cheaper tree (cost 2, was 3)"}
    assert titles(("member", "h1 moves", swap), ("member", "h2 moves", swap)) == [
        ("a", "other", "tree swap, to a cheaper tree (cost 2, was 3)")
    ]
