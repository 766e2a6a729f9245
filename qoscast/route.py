"""`qoscast route`: one tree, without root."""

import json
import sys
from dataclasses import dataclass, replace

from controller.model.channel import Channel, Costs
from controller.model.errors import InputError, naming
from controller.model.network import Host, Network
from controller.model.tree import Tree, trace
from controller.model.units import MS, parse_delay, parse_rate
from controller.planners.spt import least_delay_tree
from controller.protocols.registry import protocol_name, resolve
from controller.sim.simulator import Simulator
from mininet_topos.topologies import load_topology
from mininet_topos.topologies.native import tidy
from qoscast.exits import PROMISE_NOT_MET, printable

# Ports that no link has: here the switches themselves send and receive.
SOURCE_PORT, MEMBER_PORT = 0, -1
JOINS_ONLY = ("dcmr", "mrdc", "mrdc-central")


@dataclass(frozen=True)
class Answer:
    tree: Tree
    refused: dict[str, str]
    messages: int


@dataclass(frozen=True)
class Question:
    """The command's options, as typed."""

    topology: str
    source: str
    members: str
    delay_bound: str
    rate: str | None
    quorum: int | None
    variation_bound: str | None
    costs: str
    protocol: str

    def load(self) -> tuple[Network, Channel, list[str]]:
        with naming("--delay-bound"):
            bound = parse_delay(self.delay_bound)
        with naming("--rate"):
            rate = 0 if self.rate is None else parse_rate(self.rate)
        with naming("--variation-bound"):
            variation = None if self.variation_bound is None else parse_delay(self.variation_bound)
        with naming("--protocol"):
            protocol = protocol_name(self.protocol)
        network = load_topology(self.topology)
        with naming("--source"):
            source, *others = (Host(each, each, SOURCE_PORT, 1) for each in _switches(network, self.source))
        with naming("--members"):
            members = _switches(network, self.members)
        if self.quorum is not None and not 1 <= self.quorum <= len(members):
            raise InputError(f"--quorum: must be from 1 to {len(members)}, the number of members")
        channel = Channel("route", "239.0.0.1", source, bound, rate, protocol, costs=Costs(self.costs))
        channel = replace(channel, quorum=self.quorum, other_sources=tuple(others), variation_bound=variation)
        # With no later joins, `auto` is ACSP.
        protocol = resolve(channel).replace("auto", "acsp")
        return network, replace(channel, name=protocol, protocol=protocol), members


def find_route(network: Network, channel: Channel, members: list[str]) -> Answer:
    ends = [(switch, MEMBER_PORT) for switch in members]
    if channel.protocol == "spt":
        tree, refused = least_delay_tree(network, channel, ends)
        return Answer(tree, {switch: reason for (switch, _), reason in refused.items()}, 0)
    simulator = Simulator(network, [channel])
    if channel.protocol in JOINS_ONLY:
        for end in ends:
            simulator.join(channel.name, end)
            simulator.settle()
    else:
        simulator.open(channel.name, ends)
        simulator.settle()
    tree = trace(network, channel, simulator.installed[channel.name])
    reasons = {notice.switch: notice.reason for notice in simulator.fleet.notices}
    # Once a quorum is met, the rest of the pool does not matter.
    unserved = [] if len(tree.members) == channel.quorum else [end for end in ends if end not in tree.members]
    return Answer(tree, {switch: reasons[switch] for switch, _ in unserved}, simulator.fleet.messages.total())


def run_route(question: Question, as_json: bool) -> int:
    network, channel, members = question.load()
    for note in network.notes:
        print(f"Note: {printable(note)}", file=sys.stderr)
    answer = find_route(network, channel, members)
    tree = answer.tree
    if as_json:
        served = [switch for switch in members if (switch, MEMBER_PORT) in tree.members]
        document = {
            "protocol": channel.protocol,
            "cost": tidy(round(tree.cost, 9)),
            "links": [
                {"from": arc.switch, "to": arc.peer}
                | ({} if arc.hold is None else {"level_ms": arc.delay / MS})
                for arc in tree.arc_into.values()
            ],
            "members": {
                each: {"delay_ms": tree.delay_to(each) / MS, "source": tree.root_of(each)} for each in served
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
