import pytest

from controller.membership.igmp import MEMBERSHIP_TIME, Changed, IgmpRouter, Query, Record, RecordType
from controller.model.channel import Channel
from controller.model.network import Host
from controller.model.units import MS

GROUP, SOURCE, OTHER, PORT = "239.1.1.1", "10.0.0.1", "10.0.0.9", ("s2", 1)
JOINED, LEFT, QUERY = Changed("c", PORT, True), Changed("c", PORT, False), Query(PORT, GROUP)


@pytest.fixture
def router():
    return IgmpRouter([Channel("c", GROUP, Host("h1", "s1", 1, 1), 10 * MS)])


def report(router, kind, *sources, at=0, end=PORT, group=GROUP):
    return router.report(end, [Record(RecordType[kind], group, frozenset(sources))], at * MS)


def ticks(router, until_ms):
    return [effect for ms in range(0, until_ms, 50) for effect in router.tick(ms * MS)]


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


@pytest.mark.parametrize("leave", [["TO_INCLUDE"], ["BLOCK", SOURCE], ["TO_EXCLUDE", SOURCE]])
def test_a_leave_takes_effect_after_three_unanswered_queries(router, leave):
    report(router, "TO_EXCLUDE")
    assert report(router, *leave) == [QUERY]
    assert report(router, *leave) == []
    assert ticks(router, 1000) == [QUERY, QUERY, LEFT]


def test_another_host_on_the_port_keeps_the_stream(router):
    report(router, "TO_EXCLUDE")
    report(router, "TO_INCLUDE")
    assert report(router, "IS_EXCLUDE", at=60) == []
    assert ticks(router, 1000) == []


def test_a_silent_member_expires(router):
    report(router, "TO_EXCLUDE")
    assert router.tick(MEMBERSHIP_TIME - 1) == []
    assert router.tick(MEMBERSHIP_TIME) == [LEFT]


def test_a_port_that_goes_down_loses_its_members(router):
    report(router, "TO_EXCLUDE")
    assert router.port_down(PORT) == [LEFT]


def test_other_groups_and_the_source_itself_get_no_branch(router):
    assert report(router, "TO_EXCLUDE", group="224.0.0.251") == []
    assert report(router, "TO_EXCLUDE", end=("s1", 1)) == []
