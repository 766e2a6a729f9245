"""The checker must find each kind of fault."""

import pytest

from qoscast.controller.invariants import Snapshot, violations
from qoscast.controller.model.channel import Channel, Reservation
from qoscast.controller.model.tree import Forwarding
from qoscast.controller.model.units import MBIT, MS
from tests.networks import network_of

NETWORK = network_of("s-a:1 a-b:1 b-s:9 b-c:1 c-a:1")
PORT = {(arc.switch, arc.peer): arc.port for arc in NETWORK.arcs.values()}


def check(rules, members, bound=5, rate=0, **state):
    """Each rule is (parents, children, delivers)."""
    installed = {
        switch: Forwarding(
            frozenset((PORT.get((switch, parent), 1), None) for parent in parents),
            frozenset(PORT[switch, child] for child in children),
            frozenset({1} if delivers else ()),
        )
        for switch, (parents, children, delivers) in rules.items()
    }
    channel = Channel("c", "239.1.1.1", NETWORK.host("s"), bound * MS, rate * MBIT)
    return violations(
        NETWORK, [channel], Snapshot({"c": installed}, {"c": [(m, 1) for m in members]}, **state)
    )


GOOD = {"s": ("s", "a", False), "a": ("s", "b", False), "b": ("a", "", True)}


def test_a_sound_tree_passes():
    assert check(GOOD, "b", bound=2) == []


@pytest.mark.parametrize(
    ("rules", "members", "fault"),
    [
        (GOOD | {"s": ("s", "ab", False), "b": ("as", "", True)}, "b", "b must have one parent"),
        (
            {"a": ("c", "b", False), "b": ("a", "c", False), "c": ("b", "a", False)},
            "",
            "a loop or a leftover",
        ),
        (GOOD | {"b": ("a", "c", True), "c": ("b", "", False)}, "b", "the branch to c has no member"),
        (GOOD | {"b": ("a", "c", True)}, "b", "where nobody takes it"),
        ({"s": ("s", "b", False), "b": ("s", "", True)}, "b", "b is 9 ms from the source, over the bound"),
        (GOOD, "", "b gets the stream but is not a member"),
        (GOOD, "bc", "c is not served, though a path of 2 ms exists"),
    ],
)
def test_each_fault_is_found(rules, members, fault):
    assert any(fault in violation for violation in check(rules, members))


def test_a_member_out_of_reach_may_go_unserved():
    assert check({}, "b", down=[NETWORK.links[0]]) == []
    assert check(GOOD, "b", down=[NETWORK.links[0]]) != []


def booked(rate, *links):
    return [Reservation(a, PORT[a, b], "c", rate * MBIT) for a, b in links]


def test_reservations_must_match_the_branches_and_fit():
    assert check(GOOD, "b", rate=95, reservations=booked(95, "sa", "ab")) == []
    assert check(GOOD, "b", rate=5, reservations=booked(5, "sa")) == [
        "link a > b carries ['c'], but is reserved for []"
    ]
    assert "link b > c carries []" in check(GOOD, "b", rate=5, reservations=booked(5, "sa", "ab", "bc"))[0]
    assert "overbooked" in check(GOOD, "b", rate=96, reservations=booked(96, "sa", "ab"))[0]


def test_a_member_behind_a_full_link_may_go_unserved():
    assert check({}, "b", rate=5, background={("s", PORT["s", "a"]): 91 * MBIT}) == []
    assert check({}, "b", rate=5, background={("s", PORT["s", "a"]): 90 * MBIT}) != []
