"""`qoscast route`: one tree, without root."""

import json
import sys
from dataclasses import dataclass

from controller.model.channel import Channel
from controller.model.errors import InputError, naming
from controller.model.network import Host, Network
from controller.model.tree import Tree, trace
from controller.model.units import MS, parse_delay, parse_rate
from controller.planners.spt import least_delay_tree
from controller.protocols.registry import protocol_name
from controller.sim.simulator import Simulator
from mininet_topos.topologies import load_topology
from mininet_topos.topologies.native import tidy
from qoscast.exits import PROMISE_NOT_MET, printable

# Ports that no link has: here the switches themselves send and receive.
SOURCE_PORT, MEMBER_PORT = 0, -1


@dataclass(frozen=True)
class Answer:
    tree: Tree
    refused: dict[str, str]
    messages: int


def find_route(network: Network, channel: Channel, members: list[str]) -> Answer:
    ends = [(switch, MEMBER_PORT) for switch in members]
    if channel.protocol == "spt":
        tree, refused = least_delay_tree(network, channel, ends)
        return Answer(tree, {switch: reason for (switch, _), reason in refused.items()}, 0)
    simulator = Simulator(network, [channel])
    if channel.protocol == "dcmr":  # It knows only joins, one after another.
        for end in ends:
            simulator.join(channel.name, end)
            simulator.settle()
    else:
        simulator.open(channel.name, ends)
        simulator.settle()
    reasons = {notice.switch: notice.reason for notice in simulator.fleet.notices}
    tree = trace(network, channel, simulator.installed[channel.name])
    unserved = {switch: reasons[switch] for switch, port in ends if (switch, port) not in tree.members}
    return Answer(tree, unserved, simulator.fleet.messages.total())


def run_route(
    topology: str, source: str, members: str, delay_bound: str, rate: str | None, protocol: str, as_json: bool
) -> int:
    with naming("--delay-bound"):
        bound = parse_delay(delay_bound)
    with naming("--rate"):
        reserved = 0 if rate is None else parse_rate(rate)
    with naming("--protocol"):
        protocol = protocol_name(protocol)
    protocol = "acsp" if protocol == "auto" else protocol
    network = load_topology(topology)
    with naming("--source"):
        root, *others = _switches(network, source)
        if others:
            raise InputError("several sources are not available in this release")
    with naming("--members"):
        wanted = _switches(network, members)
    for note in network.notes:
        print(f"Note: {printable(note)}", file=sys.stderr)
    channel = Channel(protocol, "239.0.0.1", Host(root, root, SOURCE_PORT, 1), bound, reserved, protocol)
    answer = find_route(network, channel, wanted)
    tree = answer.tree
    if as_json:
        served = [switch for switch in wanted if switch not in answer.refused]
        document = {
            "protocol": protocol,
            "cost": tidy(round(tree.cost, 9)),
            "links": [{"from": arc.switch, "to": arc.peer} for arc in tree.arc_into.values()],
            "members": {
                switch: {"delay_ms": tree.delay_to(switch) / MS, "source": root} for switch in served
            },
            "refused": answer.refused,
            "messages": answer.messages,
        }
        print(json.dumps(document, indent=1))
    else:
        from qoscast.terminal import Terminal

        terminal = Terminal()
        terminal.show_tree(channel, tree, dict.fromkeys(tree.members, "member"))
        terminal.say(f"{answer.messages} messages")
        for switch, reason in answer.refused.items():
            terminal.say(f"{switch} is refused: {reason}", "yellow")
    return PROMISE_NOT_MET if answer.refused else 0


def _switches(network: Network, text: str) -> list[str]:
    """Names separated by commas. A name may itself hold commas, and a host stands for its switch."""
    pieces, found = text.split(","), []
    while pieces:
        longest = range(min(len(pieces), 4), 0, -1)
        length = next((n for n in longest if ",".join(pieces[:n]).strip() in network.links_of), 1)
        name, pieces = ",".join(pieces[:length]).strip(), pieces[length:]
        if name not in network.links_of and name in network.hosts_by_name:
            name = network.host(name).switch
        if name:
            found.append(network.switch(name))
    if not found:
        raise InputError("name at least one switch")
    return list(dict.fromkeys(found))
