from qoscast.controller.agent.routing_tables import RoutingTables
from qoscast.controller.forwarding.rules import NO_RULES, Output
from qoscast.controller.forwarding.unicast import Unicast
from tests.networks import network_of

NETWORK = network_of("a-b:1 b-c:1 a-c:5")
MAC = NETWORK.host("c").mac


def hops(updates):
    """Where each rule leads: a switch, "host", or None for a drop."""
    found = []
    for switch, _, rules in updates:
        (actions,) = rules.flows.values()
        peers = {(Output(arc.port),): arc.peer for arc in NETWORK.arcs.values() if arc.switch == switch}
        found.append((switch, peers.get(actions, "host") if actions else None))
    return found


def test_paths_follow_least_delay_through_failures():
    tables = RoutingTables(NETWORK.links)
    unicast = Unicast(NETWORK.hosts, tables)
    assert hops(unicast.route("a", MAC)) == [("c", "host"), ("b", "c"), ("a", "b")]
    assert unicast.route("a", MAC) == []
    tables.change(down=[NETWORK.links[0]])
    assert hops(unicast.reroute()) == [("a", "c")]
    tables.change(down=[NETWORK.links[2]])
    assert hops(unicast.reroute()) == [("a", None)]


def test_an_unknown_address_is_dropped_until_it_is_seen():
    unicast = Unicast(NETWORK.hosts, RoutingTables(NETWORK.links))
    assert hops(unicast.route("a", "02:00:00:00:09:09")) == [("a", None)]
    assert hops(unicast.learn("02:00:00:00:09:09", ("b", 1))) == [("a", "b")]


def test_a_host_that_has_gone_is_looked_for_again():
    unicast = Unicast(NETWORK.hosts, RoutingTables(NETWORK.links))
    unicast.route("b", MAC)
    assert unicast.forget_host(NETWORK.host("c")) == [("c", MAC, NO_RULES), ("b", MAC, NO_RULES)]
    assert unicast.port("b", MAC) is None
