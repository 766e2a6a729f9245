"""The flood tree, which carries broadcasts and link-local multicast to every host, and its rules.

The sender's switch tags a frame with the tree's generation. Other switches take it only from a link of that
generation's tree, and a generation never changes its links. So a frame cannot loop or come twice, whichever
switches have heard of a newer tree. The tag is 802.1ad, which the lab's links serve as best effort.
"""

from collections import Counter
from collections.abc import Iterable

from qoscast.controller.forwarding.rules import (
    CONTROLLER,
    ETH_BEST_EFFORT,
    ETH_IP,
    FIRST_FLOOD_METER,
    FLOOD_PACKET_BURST,
    FLOOD_PACKETS_PER_SECOND,
    LINK_LOCAL_GROUPS,
    PRIORITY_FLOOD_ENTRY,
    PRIORITY_FLOOD_TREE,
    PRIORITY_TAGGED,
    UNTAGGED,
    VLAN_PRESENT,
    Actions,
    Match,
    MatchValue,
    Meter,
    Output,
    PopTag,
    PushTag,
    Rules,
    SetTag,
    ToGroup,
    ToMeter,
)
from qoscast.controller.model.network import Link

GENERATIONS = range(64, 96)
"""Each is a VLAN id. They are below those of channels, and one mask matches them all."""
EDGE_GROUP, ENTRY_GROUP, FIRST_TREE_GROUP = 1000, 1001, 1000
"""A generation's group is the last of these plus the generation. Channels' groups start at 65,536."""
MOST_TREE_PORTS = 1024
"""The entry group's buckets must fit one OpenFlow message."""

_BROADCAST: dict[str, MatchValue] = {"eth_dst": "ff:ff:ff:ff:ff:ff"}
_TO_DHCP_SERVERS = _BROADCAST | {"eth_type": ETH_IP, "ip_proto": 17, "udp_dst": 67}
_ANY_GENERATION = (VLAN_PRESENT | GENERATIONS.start, 2 * VLAN_PRESENT - len(GENERATIONS))
_GROUP_BIT = ("01:00:00:00:00:00", "01:00:00:00:00:00")


def spanning_tree(links: Iterable[Link]) -> list[Link]:
    """Takes, in the given order, each link that closes no loop. A divided network gets a tree in each part.

    This is Kruskal's algorithm. Importing networkx for it would stall the controller.
    """
    parents: dict[str, str] = {}
    ports: Counter[str] = Counter()

    def root(switch: str) -> str:
        while (parent := parents.setdefault(switch, switch)) != switch:
            parents[switch] = parents[parent]
            switch = parents[switch]
        return switch

    tree = []
    for link in links:
        near, far = map(root, link.switches)
        if near != far and all(ports[switch] < MOST_TREE_PORTS for switch in link.switches):
            parents[near] = far
            ports.update(link.switches)
            tree.append(link)
    return tree


def tree_rules(generation: int, ports: Iterable[int]) -> Rules:
    """Passes one generation's frames on. OpenFlow never sends a frame back out of the port it came by."""
    ports, group = sorted(ports), FIRST_TREE_GROUP + generation
    onward = (ToGroup(group), PopTag(), ToGroup(EDGE_GROUP))
    return Rules(
        {
            Match.of(PRIORITY_FLOOD_TREE, in_port=port, vlan_vid=VLAN_PRESENT | generation): onward
            for port in ports
        },
        {group: tuple((Output(port),) for port in ports)} if ports else {},
    )


def switch_rules(edge_ports: Iterable[int], generation: int, tree_ports: Iterable[int]) -> Rules:
    """Gives the groups that lead to a switch's hosts, and from its hosts onto the generation in use.

    A frame of a generation that is gone is dropped, so that a user's table-miss flow does not flood it.
    """
    return Rules(
        {Match.of(PRIORITY_FLOOD_TREE - 1, vlan_vid=_ANY_GENERATION, eth_dst=_GROUP_BIT): ()},
        {
            EDGE_GROUP: tuple((Output(port),) for port in sorted(edge_ports)),
            ENTRY_GROUP: tuple((SetTag(generation), Output(port)) for port in sorted(tree_ports)),
        },
    )


def edge_port_rules(port: int, is_edge: bool) -> Rules:
    """Floods what a host sends. The meter stays when the port goes down, so that its count of drops stays."""
    meter = FIRST_FLOOD_METER + port
    rules = Rules(meters={meter: Meter(FLOOD_PACKETS_PER_SECOND, FLOOD_PACKET_BURST, packets=True)})
    # The entry group sets the generation, so a new tree changes none of these flows.
    flood = (ToGroup(EDGE_GROUP), PushTag(GENERATIONS.start, ETH_BEST_EFFORT), ToGroup(ENTRY_GROUP))
    kinds: list[tuple[int, dict[str, MatchValue], Actions]] = [
        *((PRIORITY_FLOOD_ENTRY, fields, flood) for fields in LINK_LOCAL_GROUPS),
        (PRIORITY_FLOOD_ENTRY + 1, _BROADCAST, flood),
        # A DHCP client has sent no ARP yet, and the server's unicast answer must find its port.
        (PRIORITY_FLOOD_ENTRY + 2, _TO_DHCP_SERVERS, (Output(CONTROLLER), *flood)),
    ]
    for priority, fields, actions in kinds if is_edge else ():
        for vlan, untag in (UNTAGGED, ()), (PRIORITY_TAGGED, (PopTag(),)):
            match = Match.of(priority, in_port=port, vlan_vid=vlan, **fields)
            rules.flows[match] = (ToMeter(meter), *untag, *actions)
    return rules


def read_trees(rules: Rules) -> dict[int, list[int]]:
    """Gives a switch's ports in each generation that its rules hold."""
    groups = {generation: rules.groups.get(FIRST_TREE_GROUP + generation) for generation in GENERATIONS}
    return {generation: _ports(buckets) for generation, buckets in groups.items() if buckets}


def read_entry(rules: Rules) -> tuple[int, list[int]]:
    """Gives the generation that a switch's rules put on its hosts' frames, and the ports they leave by."""
    buckets = rules.groups.get(ENTRY_GROUP, ())
    tags = (action.vlan for bucket in buckets for action in bucket if isinstance(action, SetTag))
    return next(tags, GENERATIONS.start), _ports(buckets)


def _ports(buckets: Iterable[Actions]) -> list[int]:
    return [action.port for bucket in buckets for action in bucket if isinstance(action, Output)]
