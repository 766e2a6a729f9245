import random
from dataclasses import replace

import pytest

from qoscast.controller.membership.igmp import Changed, IgmpRouter, Query
from qoscast.controller.membership.listeners import (
    MAX_SOURCES,
    MEMBERSHIP_TIME,
    Listeners,
    Record,
    RecordType,
)
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.errors import InputError
from qoscast.controller.model.groups import parse_group
from qoscast.controller.model.network import Host
from qoscast.controller.model.units import MS

GROUP, SOURCE, OTHER, PORT = "239.1.1.1", "10.0.0.1", "10.0.0.9", ("s2", 1)
CHANNEL = Channel("c", GROUP, Host("h1", "s1", 1, 1), 10 * MS)
SECOND_CHANNEL = Channel("d", GROUP, Host("h9", "s9", 1, 9), 10 * MS)
JOINED, LEFT, QUERY = Changed("c", PORT, True), Changed("c", PORT, False), Query(PORT, GROUP)


@pytest.fixture
def router():
    return IgmpRouter([CHANNEL])


def report(router, kind, *sources, at=0, end=PORT, group=GROUP, version=3):
    return router.report(end, [Record(RecordType[kind], group, frozenset(sources), version)], at * MS)


def ticks(router, until_ms, from_ms=0):
    return [effect for ms in range(from_ms, until_ms, 50) for effect in router.tick(ms * MS)]


@pytest.mark.parametrize(
    ("record", "joins"),
    [
        (["IS_EXCLUDE"], True),
        (["TO_EXCLUDE", OTHER], True),
        (["TO_EXCLUDE", SOURCE], False),
        (["ALLOW", SOURCE], True),
        (["ALLOW", OTHER], False),
        (["IS_INCLUDE", SOURCE], True),
        (["TO_INCLUDE"], False),
        (["BLOCK", SOURCE], False),
    ],
)
def test_what_counts_as_a_join(router, record, joins):
    assert report(router, *record) == ([JOINED] if joins else [])


@pytest.mark.parametrize(
    ("mode", "kind", "requested", "excluded", "queried"),
    [
        ("INCLUDE", "IS_INCLUDE", "abce", None, ""),
        ("INCLUDE", "IS_EXCLUDE", "b", "ce", ""),
        ("INCLUDE", "ALLOW", "abce", None, ""),
        ("INCLUDE", "BLOCK", "ab", None, "b"),
        ("INCLUDE", "TO_EXCLUDE", "b", "ce", "b"),
        ("INCLUDE", "TO_INCLUDE", "abce", None, "a"),
        ("EXCLUDE", "IS_INCLUDE", "abce", "d", ""),
        ("EXCLUDE", "IS_EXCLUDE", "be", "c", ""),
        ("EXCLUDE", "ALLOW", "abce", "d", ""),
        ("EXCLUDE", "BLOCK", "abe", "cd", "be"),
        ("EXCLUDE", "TO_EXCLUDE", "be", "c", "be"),
        ("EXCLUDE", "TO_INCLUDE", "abce", "d", "Ga"),
    ],
)
def test_the_tables_of_rfc_3376(mode, kind, requested, excluded, queried):
    """From INCLUDE (ab) or EXCLUDE (ab, cd), on a record that lists b, c and e."""
    listeners = Listeners()
    history = [("IS_EXCLUDE", "cd")] * (mode == "EXCLUDE") + [("ALLOW", "ab"), (kind, "bce")]
    for each, sources in history:
        listeners.process_record(Record(RecordType[each], GROUP, frozenset(sources)), 0)
    group, sources = listeners.advance(0)
    assert "".join(sorted(listeners.requested)) == requested
    assert (listeners.group_timer and "".join(sorted(listeners.excluded))) == excluded
    assert "G" * group + "".join(sources) == queried


@pytest.mark.parametrize("seed", range(40))
def test_hosts_that_share_a_port_get_what_any_of_them_wants(seed):
    """The hosts follow section 5 of RFC 3376. Nobody ever misses a source, and none stays unwanted."""
    rng, sources = random.Random(seed), {f"10.0.0.{n}": n for n in (1, 2, 3)}
    router = IgmpRouter(Channel(a, GROUP, Host(a, "s1", n, n), MS) for a, n in sources.items())
    hosts, now = [(False, set())] * 3, 0

    def wanted():
        return {s for s in sources if any((s in listed) != excluding for excluding, listed in hosts)}

    def hear(effects):
        for effect in effects:
            assert isinstance(effect, Query) or effect.member or effect.channel not in wanted()
            for excluding, listed in hosts if isinstance(effect, Query) else ():
                if effect.sources:
                    excluding, listed = False, {s for s in effect.sources if (s in listed) != excluding}
                if excluding or listed:
                    hear(report(router, "IS_EXCLUDE" if excluding else "IS_INCLUDE", *listed, at=now))

    for _ in range(25):
        who = rng.randrange(3)
        was_excluding, before = hosts[who]
        excluding, listed = hosts[who] = rng.random() < 0.4, {s for s in sources if rng.random() < 0.4}
        if excluding != was_excluding:
            hear(report(router, "TO_EXCLUDE" if excluding else "TO_INCLUDE", *listed, at=now))
        else:
            allowed, blocked = (before - listed, listed - before)[:: 1 if excluding else -1]
            hear(report(router, "ALLOW", *allowed, at=now) + report(router, "BLOCK", *blocked, at=now))
        assert wanted() <= {name for name, switch_ports in router.members().items() if switch_ports}
        while router.is_querying:
            hear(router.tick((now := now + 50) * MS))
    for _ in range(6):  # General queries, until what was only implied has timed out.
        now += 125_000
        hear([QUERY, *router.tick(now * MS)])
    assert wanted() == {name for name, switch_ports in router.members().items() if switch_ports}


@pytest.mark.parametrize(
    ("leave", "asked"),
    [(["TO_INCLUDE"], ()), (["BLOCK", SOURCE], (SOURCE,)), (["TO_EXCLUDE", SOURCE], (SOURCE,))],
)
def test_a_leave_takes_effect_after_three_unanswered_queries(router, leave, asked):
    query = Query(PORT, GROUP, asked)
    report(router, "TO_EXCLUDE")
    assert report(router, *leave) == [query]
    assert report(router, *leave) == []
    assert ticks(router, 1000) == [query, query, LEFT]
    assert not router.is_querying


def test_another_host_on_the_port_keeps_the_stream_though_the_controller_stalls(router):
    report(router, "TO_EXCLUDE")
    report(router, "TO_INCLUDE")
    assert router.tick(5000 * MS) == [QUERY]
    assert report(router, "IS_EXCLUDE", at=5001) == []
    assert ticks(router, 6000, 5000) == []


@pytest.mark.parametrize(
    ("version", "record", "heeded"),
    [
        (2, ["BLOCK", SOURCE], False),
        (2, ["TO_EXCLUDE", SOURCE], False),
        (2, ["TO_INCLUDE"], True),
        (1, ["BLOCK", SOURCE], False),
        (1, ["TO_INCLUDE"], False),
    ],
)
def test_an_older_host_on_the_port_is_protected_until_it_has_gone(router, version, record, heeded):
    report(router, "IS_EXCLUDE", version=version)
    assert (LEFT in report(router, *record) + ticks(router, 1000)) == heeded
    report(router, "IS_EXCLUDE", at=200_000)
    report(router, *record, at=270_000)
    assert ticks(router, 271_000, 270_000)[-1] == LEFT


def test_a_silent_member_expires(router):
    report(router, "TO_EXCLUDE")
    assert router.tick(MEMBERSHIP_TIME - 1) == []
    assert router.tick(MEMBERSHIP_TIME) == [LEFT]


def test_a_port_that_goes_down_loses_its_members(router):
    report(router, "TO_EXCLUDE")
    report(router, "TO_INCLUDE")
    assert (router.port_down(PORT), router.is_querying) == ([LEFT], False)


def test_link_local_groups_and_the_source_itself_get_no_branch(router):
    for group in "224.0.0.251", "ff02::fb", "10.0.0.1":
        assert report(router, "TO_EXCLUDE", group=group) == []
        assert router.local_members(replace(CHANNEL, group=group)) == []
    assert report(router, "TO_EXCLUDE", end=("s1", 1)) == []


def test_a_channel_that_appears_has_those_who_joined_before(router):
    report(router, "TO_EXCLUDE", SOURCE)
    report(router, "TO_EXCLUDE", end=CHANNEL.source.switch_port)
    assert router.add_channel(SECOND_CHANNEL) == [Changed("d", PORT, True), Changed("d", ("s1", 1), True)]
    router.remove_channel(SECOND_CHANNEL)
    assert router.members() == {"c": []}


def test_ipv6_filters_name_ipv6_addresses():
    own = Host("camera", "s3", 1, 0, own_address="192.168.0.3")
    channels = [
        replace(CHANNEL, name=host.name, group="ff05::1", source=host) for host in (CHANNEL.source, own)
    ]
    router = IgmpRouter(channels)
    assert report(router, "ALLOW", "fd00::2", group="ff05::1") == [Changed("camera", PORT, True)]
    assert report(router, "ALLOW", "fd00::1", group="ff05::1") == [Changed("h1", PORT, True)]


def test_members_from_before_a_restart_must_answer_for_each_channel(router):
    router.add_channel(SECOND_CHANNEL)
    for channel in CHANNEL, SECOND_CHANNEL:
        router.assume(PORT, channel, 0)
    assert router.tick(0) == [QUERY]
    assert report(router, "IS_INCLUDE", OTHER) == []
    assert ticks(router, 1000) == [QUERY] * 5 + [LEFT]
    assert (router.members(), router.is_querying) == ({"c": [], "d": [PORT]}, False)


@pytest.mark.parametrize(("version", "effects"), [(3, [QUERY] * 6 + [LEFT]), (1, [])])
def test_members_are_asked_when_their_switch_returns(router, version, effects):
    report(router, "IS_EXCLUDE", version=version)
    router.recheck("s2", 0)
    assert ticks(router, 1000) == effects


def test_sources_per_group_are_limited_and_queries_fit_a_packet(router):
    report(router, "ALLOW", *(f"10.1.0.{n}" for n in range(MAX_SOURCES)))
    assert (report(router, "ALLOW", SOURCE), router.over_limit) == ([], 1)
    assert [len(query.sources) for query in report(router, "TO_INCLUDE")] == [64] * 4


def test_a_group_has_one_spelling():
    assert [parse_group(text) for text in (" 239.1.1.1", "FF05:0::0001")] == ["239.1.1.1", "ff05::1"]


@pytest.mark.parametrize(
    "text", ["224.0.0.5", "10.0.0.1", "ff02::1", "ff12::1", "fd05::1", "ff05::1%eth0", "x", 7]
)
def test_what_is_no_group(text):
    with pytest.raises(InputError, match=r"is not an? (IP address|routable)"):
        parse_group(text)
