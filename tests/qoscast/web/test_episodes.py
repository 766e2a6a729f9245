"""What an episode is blamed on."""

from qoscast.web.collector.event_stream import EventStream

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
