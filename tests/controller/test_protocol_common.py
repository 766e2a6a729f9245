"""The steps that all protocols share, at one switch whose messages and timers the test controls.

These are races and corner cases that whole simulations seldom produce.
"""

from dataclasses import replace
from itertools import pairwise

import pytest

from qoscast.controller.agent import events
from qoscast.controller.agent.context import ChannelContext
from qoscast.controller.agent.routing_tables import Rib, RoutingTables
from qoscast.controller.agent.switch_state import SwitchState
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.tree import TreePosition
from qoscast.controller.model.units import MBIT, MS
from qoscast.controller.protocols.acsp import Acsp
from qoscast.controller.protocols.common.convergecast import Convergecast, Query, Reply
from qoscast.controller.protocols.common.flood_search import Echo, Explore, FloodSearch
from qoscast.controller.protocols.common.handover import Lag, Promise, StampCounter, stamp_period
from qoscast.controller.protocols.common.protocol import Graft, Retry
from qoscast.controller.protocols.common.receiver_initiated import Refuse
from qoscast.controller.protocols.common.tree_state import Break, Depth, Leave, Offer, Reject, Remove, Update
from qoscast.controller.protocols.mrdc import Description
from tests.networks import network_of

NETWORK = network_of("s-a:1 s-b:2 a-m:1 b-m:1 m-c:1 c-d:1")
BOUND, HOST_PORT, PROMISE = 20 * MS, 99, Promise(0, 100 * MS)


class Switch:
    """The switch m, with the neighbours a and b towards the source, and c away from it."""

    def __init__(self):
        self.state = SwitchState("m", Rib(RoutingTables(NETWORK.links), "m"), {}, {}, direct=True)
        arcs = {arc.peer: arc for arc in NETWORK.arcs.values() if arc.switch == "m"}
        for arc in arcs.values():
            self.state.connect(events.LinkUp(arc, 2 * MS, 1))
        self.a, self.b, self.c = (arcs[peer].port for peer in "abc")
        self.context = ChannelContext(self.state, Channel("c", "239.1.1.1", NETWORK.host("s"), BOUND, MBIT))
        self.protocol = Acsp(self.context)
        self.tree = self.protocol.tree
        self._due = {}

    def attach(self, delay, generation=0):
        """Joins the tree below a, with a member and the child c."""
        self.tree.members.add(HOST_PORT)
        assert self.tree.consider(self.a, Offer(1, via("a", delay, generation)), BOUND, None)
        self.tree.offer(self.c)

    def sent(self):
        """Returns each port and message sent since the last call."""
        effects, now = self.state.effects.take(), self.context.now
        self._due |= {e.token: now + e.delay for e in effects if isinstance(e, events.StartTimer)}
        return [(e.port, e.segment.envelope.message) for e in effects if isinstance(e, events.Send)]

    def fire_next_timer(self):
        """Returns the time that has passed."""
        self.sent()
        timers, before = self.state.timers, self.context.now
        timers.now, token = min((due, token) for token, due in self._due.items() if timers.awaits(token))
        timers.fire(token)[1]()
        return timers.now - before


def via(parent, delay, generation=0):
    return TreePosition(delay, ("s", parent), generation)


@pytest.fixture
def m():
    return Switch()


POSITIONS = pytest.mark.parametrize(
    ("position", "usable"),
    [(via("a", BOUND), True), (via("a", BOUND + 1), False), (TreePosition(MS, ("s", "m", "a")), False)],
    ids=["at the bound", "over the bound", "a loop"],
)


@POSITIONS
def test_an_offer_must_keep_the_bound_and_make_no_loop(m, position, usable):
    assert m.tree.consider(m.a, Offer(1, position), BOUND, None) is usable
    assert m.tree.position == (position if usable else None)


@POSITIONS
def test_an_update_that_breaks_the_bound_or_makes_a_loop_removes_the_subtree(m, position, usable):
    m.attach(5 * MS)
    m.tree.receive(m.a, Update(position))
    assert m.tree.position == (position if usable else None)
    assert (m.sent() == [(m.c, Remove()), (m.a, Leave(1))]) is not usable


def test_a_switch_that_refuses_the_channels_rules_takes_no_offer(m):
    m.state.refusing = {("m", "c"): "its table is full"}
    assert not m.tree.consider(m.a, Offer(1, via("a", MS)), BOUND, None)


@pytest.mark.parametrize(("generation", "taken"), [(0, False), (2, True)])
def test_only_a_newer_trees_offer_replaces_the_present_tree(m, generation, taken):
    m.attach(5 * MS, generation=1)
    assert m.tree.consider(m.b, Offer(2, via("b", MS, generation)), BOUND, None) is taken
    assert (m.tree.parent, bool(m.tree.children)) == ((m.b, False) if taken else (m.a, True))


def test_a_switch_that_is_just_early_enough_keeps_its_parent(m):
    m.attach(5 * MS)
    assert m.tree.consider(m.b, Offer(2, via("b", MS)), 5 * MS, PROMISE)
    assert (m.tree.parent, m.sent()) == (m.a, [(m.b, Reject(2))])


@pytest.mark.parametrize("in_handover", [False, True])
def test_declining_an_offer_does_not_end_a_branch_in_use(m, in_handover):
    m.attach(9 * MS)
    if in_handover:
        m.tree.consider(m.b, Offer(2, via("b", MS)), MS, PROMISE)
    assert m.tree.decline(m.a, Offer(7, via("a", 9 * MS))) == 0
    m.tree.flush()
    assert (m.a, Leave(7)) in m.sent()


def test_a_handover_lasts_as_long_as_that_of_the_new_parent(m):
    m.attach(9 * MS)
    upstream = Lag(12 * MS, 300 * MS, Promise(1, 200 * MS))
    m.tree.consider(m.b, Offer(2, via("b", MS), upstream), MS, PROMISE)
    assert {(m.a, 0), (m.a, 1), (m.b, 2)} <= m.tree.forwarding().iifs


@pytest.mark.parametrize(("message", "released"), [(Remove(), False), (Update(None), True)])
def test_a_handover_ends_when_the_old_parent_loses_the_stream(m, message, released):
    m.attach(9 * MS)
    m.tree.consider(m.b, Offer(2, via("b", MS)), MS, PROMISE)
    m.tree.receive(m.a, message)
    assert m.tree.forwarding().iifs == {(m.b, None)}
    assert ((m.a, Break(1)) in m.sent()) is released


def test_a_switch_below_two_handovers_is_late_until_both_have_ended(m):
    m.attach(9 * MS)
    m.tree.receive(m.a, Update(via("a", 8 * MS), Lag(BOUND + MS, 300 * MS, PROMISE)))
    m.tree.receive(m.a, Update(via("a", 7 * MS), Lag(BOUND - MS, 200 * MS, PROMISE)))
    assert m.tree.late_for == 300 * MS


def test_a_dropped_child_leaves_neither_its_hold_nor_its_depth(m):
    m.attach(5 * MS)
    offer = m.tree.offer(m.c, hold=2 * MS)
    m.tree.receive(m.c, Depth(4 * MS))
    assert (m.tree.forwarding().holds, m.tree.depth) == ({(m.c, 2 * MS)}, 5 * MS)
    m.tree.receive(m.c, Leave(offer.number))
    assert (m.tree.forwarding().holds, m.tree.depth) == (set(), 0)


def test_a_restart_keeps_holds_and_removes_a_branch_that_has_no_room(m):
    m.state.ledger.set_background(m.b, m.context.arc(m.b).reservable)
    m.protocol.adopt(events.Adopt("c", m.a, via("a", BOUND), ((m.b, None), (m.c, 2 * MS)), (), 0))
    assert (m.sent(), m.tree.forwarding().holds) == ([(m.b, Remove())], {(m.c, 2 * MS)})


def test_a_restart_does_not_keep_a_position_over_the_bound(m):
    m.protocol.adopt(events.Adopt("c", m.a, via("a", BOUND + 1), (), (("m", HOST_PORT),), 0))
    assert m.tree.forwarding() is None


def test_a_graft_that_would_be_late_is_declined_and_its_member_asks_again(m):
    m.protocol.receive(m.a, Graft("c", (m.context.arc(m.c),), None, Offer(4, via("a", BOUND))))
    assert (m.tree.position, m.sent()) == (None, [(m.a, Leave(4)), (m.c, Retry())])


def test_a_second_promise_gets_a_whole_period_and_prevents_an_early_advance(m):
    counter, period = StampCounter(m.context), stamp_period(m.context)
    first, second = counter.promise(), counter.promise()
    assert (first, second) == (Promise(0, period), Promise(1, 2 * period))
    assert not counter.advance_early(first)
    assert [(m.fire_next_timer(), counter.stamp) for _ in range(2)] == [(period, 1), (period, 2)]


def test_an_unanswered_member_waits_twice_as_long_each_time(m):
    m.protocol.member_joined(HOST_PORT, invited=False)
    m.protocol.review()
    waits = [m.fire_next_timer() - m.context.channel.candidate_wait for _ in range(8)]
    assert [wait / waits[0] for wait in waits] == [1, 2, 4, 8, 16, 32, 64, 64]


def test_a_member_that_is_served_ignores_a_late_refusal_and_retry(m):
    m.protocol.member_joined(HOST_PORT, invited=False)
    m.attach(5 * MS)
    m.protocol.receive(None, Refuse("too late", 1))
    m.protocol.receive(None, Retry())
    assert m.protocol.refusal is None and not m.state.timers.busy


def test_a_convergecast_does_not_wait_for_a_child_whose_link_failed(m):
    m.attach(5 * MS)
    convergecast, key = Convergecast(m.context, m.tree, Description), ("s", 1)
    convergecast.pass_on(m.a, Query(key), [m.c], lambda _: Description(key, (), ()))
    m.fire_next_timer()
    assert m.sent() == []
    convergecast.link_down(m.c)
    assert m.sent() == [(m.a, Description(key, (), ()))]


def test_a_convergecast_is_answered_only_for_the_parent(m):
    m.attach(5 * MS)
    key = "s", 1
    Convergecast(m.context, m.tree, Description).pass_on(
        m.b, Query(key), [m.c], lambda _: Description(key, (), ())
    )
    assert m.sent() == [(m.b, Reply(key))]


def path(*switches):
    arcs = {(arc.switch, arc.peer): arc for arc in NETWORK.arcs.values()}
    return tuple(arcs[pair] for pair in pairwise(switches))


def test_a_search_does_not_wait_for_a_link_that_failed(m):
    search, results = FloodSearch(m.context), []
    search.start("d", results.append)
    for port in m.a, m.b:
        search.link_down(port)
    assert results == []
    search.link_down(m.c)
    assert results == [None]


def test_a_search_waits_for_an_echo_to_each_explore(m):
    search = FloodSearch(m.context)
    search.receive(m.b, Explore("d", 1, path("s", "b", "m")))
    search.receive(m.a, Explore("d", 1, path("s", "a", "m")))
    explored = [port for port, message in m.sent() if isinstance(message, Explore)]
    assert explored.count(m.c) == 2
    for port in explored:
        assert m.sent() == []
        search.receive(port, Echo("d", 1))
    assert m.sent() == [(m.b, Echo("d", 1))]


@pytest.mark.parametrize(("delay", "goes_on"), [(BOUND - 2 * MS, True), (BOUND - 2 * MS + 1, False)])
def test_a_search_goes_exactly_as_far_as_the_bound_allows(m, delay, goes_on):
    FloodSearch(m.context).receive(m.a, Explore("d", 1, (replace(path("a", "m")[0], delay=delay),)))
    assert [(port, type(message)) for port, message in m.sent()] == [
        (m.c, Explore) if goes_on else (m.a, Echo)
    ]
