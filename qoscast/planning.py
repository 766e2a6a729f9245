"""Builds one tree with any protocol, planner or baseline, for `route`, `compare` and the Python API.

Planners and baselines are called directly. Distributed protocols run in the simulator.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from qoscast.controller.model.channel import Channel, Costs, MemberState
from qoscast.controller.model.errors import InputError, unknown_name_error
from qoscast.controller.model.mfib import Protection
from qoscast.controller.model.network import Host, Network, SwitchPort
from qoscast.controller.model.tree import NO_TREE, Tree
from qoscast.controller.model.walk import trace
from qoscast.controller.planners.exact import TIME_LIMIT, exact_tree
from qoscast.controller.planners.problem import Solution, refusals
from qoscast.controller.planners.search import search_tree
from qoscast.controller.planners.spt import least_delay_tree
from qoscast.controller.protocols.dcmr.wait_list import WaitList, WaitReq
from qoscast.controller.protocols.registry import (
    CENTRAL,
    PIM,
    PROTOCOLS,
    is_file,
    protocol_or_file,
    replans_holds,
    resolve,
)
from qoscast.controller.sim.simulator import NotConvergedError, Simulator
from qoscast.protection_plan import ProtectionPlanner

# Ports that no link has: here the switches themselves send and receive.
SOURCE_PORT, MEMBER_PORT = 0, -1
PLANNED = ("spt", "search", *CENTRAL)
JOINS_ONLY = ("dcmr", "mrdc", "mrdc-central", *PIM)


@dataclass(frozen=True)
class TreeRequest:
    """The network, the sources and members, and the limits that the tree must meet."""

    network: Network
    sources: Sequence[str]
    members: Sequence[str]
    delay_bound: int
    rate: int = 0
    quorum: int | None = None
    variation_bound: int | None = None
    costs: Costs = Costs.CONVEX
    seed: int = 1
    steps: int | None = None
    time_limit: int = TIME_LIMIT
    protect: bool = False
    hitless: bool = False
    """`protect` is then on too, as on a channel."""

    def __post_init__(self) -> None:
        if self.hitless and self.variation_bound is not None:
            raise InputError("hitless trees cannot keep a variation bound, since a host takes the first copy")

    def channel(self, protocol: str) -> Channel:
        """Raises InputError if the protocol is unknown, or does not suit the request."""
        name = protocol.strip().casefold()
        if not is_file(name) and name not in (*PROTOCOLS, *CENTRAL):
            raise unknown_name_error("protocol", protocol, [*PROTOCOLS, *CENTRAL])
        if name == "auto" and self.protect and self.variation_bound is None:
            name = "search"  # That is where the optimizer would take a live channel's tree.
        source, *others = (Host(each, each, SOURCE_PORT, 1) for each in self.sources)
        channel = Channel(name, "239.0.0.1", source, self.delay_bound, self.rate, name, protect=False)
        channel = replace(channel, costs=self.costs)
        channel = replace(
            channel, quorum=self.quorum, other_sources=tuple(others), variation_bound=self.variation_bound
        )
        if name in ("search", *CENTRAL):
            return channel
        name = resolve(channel := replace(channel, protocol=protocol_or_file(protocol, Path())))
        if replans_holds(channel):
            return replace(channel, name=name)
        name = "acsp" if name == "auto" else name  # There are no later joins.
        return replace(channel, name=Path(name).name, protocol=name)


@dataclass(frozen=True)
class TreeResult:
    """The tree that was built, and the reason for each member that was refused."""

    channel: Channel
    tree: Tree
    refused: dict[str, str]
    message_kinds: Mapping[str, int] = field(default_factory=dict)
    lower_bound: float | None = None
    second: Tree = NO_TREE
    protection: dict[str, Protection] = field(default_factory=dict)
    """By switch, for the members that are served. It is empty unless protection was asked for."""

    @property
    def messages(self) -> int:
        return sum(self.message_kinds.values())

    def serves(self, switch: str) -> bool:
        return (switch, MEMBER_PORT) in self.tree.members


def find_route(request: TreeRequest, channel: Channel) -> TreeResult:
    """As on a live channel, only `search` chooses its tree for protection. Other protocols keep theirs."""
    result = _unprotected_route(request, channel)
    if not request.protect:
        return result
    channel = replace(channel, protect=True, hitless=request.hitless)
    if channel.protocol in PIM:
        resolve(channel)  # It raises, with the reason.
    planner = ProtectionPlanner(request.network, channel)
    if channel.protocol == "search":
        plan = planner.best_protected(result.tree, request.seed, request.steps)
    else:
        plan = planner.protect(result.tree)
    levels = {each.member[0]: each for each in plan.levels}
    protection = {switch: levels[switch] for switch in request.members if switch in levels}
    return replace(
        result, channel=channel, tree=plan.trees.first, second=plan.trees.second, protection=protection
    )


def _unprotected_route(request: TreeRequest, channel: Channel) -> TreeResult:
    switch_ports = [(switch, MEMBER_PORT) for switch in request.members]
    if channel.protocol not in PLANNED:
        return _by_agents(request.network, channel, switch_ports)
    solution = _plan(request, channel, switch_ports)
    refused = {switch: reason for (switch, _), reason in solution.refused.items()}
    return TreeResult(channel, solution.tree, refused, lower_bound=solution.lower_bound)


def _plan(request: TreeRequest, channel: Channel, switch_ports: list[SwitchPort]) -> Solution:
    network = request.network
    match channel.protocol:
        case "spt":
            return Solution(*least_delay_tree(network, channel, switch_ports))
        case "search":
            return search_tree(network, channel, switch_ports, request.seed, request.steps)
        case "exact":
            return exact_tree(network, channel, switch_ports, request.time_limit)
    from qoscast.controller.planners.baselines import BASELINES

    tree = BASELINES[channel.protocol](network, channel, switch_ports)
    return Solution(tree, refusals(network, channel, switch_ports, tree))


def _by_agents(network: Network, channel: Channel, switch_ports: list[SwitchPort]) -> TreeResult:
    simulator = Simulator(network, [channel])

    def installed() -> Tree:
        return trace(network, channel, simulator.installed[channel.name])

    most = 20_000 + 200 * len(network.links)
    try:
        if channel.protocol in JOINS_ONLY or replans_holds(channel) or is_file(channel.protocol):
            for switch_port in switch_ports:
                simulator.join(channel.name, switch_port)
                simulator.settle(most_actions=most if is_file(channel.protocol) else None)
                if channel.protocol == "dcmr" and switch_port not in installed().members:
                    # The agents would keep the member waiting for a larger tree. The thesis drops the call.
                    simulator.leave(channel.name, switch_port)
                    simulator.settle()
        else:
            simulator.open(channel.name, switch_ports)
            simulator.settle()
    except NotConvergedError:
        raise InputError(f"{channel.protocol}: its messages or timers never end") from None
    tree = installed()
    reasons = {
        each.switch: each.reason
        for each in simulator.control_plane.member_events
        if each.state is not MemberState.LEFT
    }
    # Once a quorum is met, the rest of the pool does not matter.
    unserved = (
        []
        if len(tree.members) == channel.quorum
        else [switch_port for switch_port in switch_ports if switch_port not in tree.members]
    )
    refused = {switch: reasons[switch] for switch, _ in unserved}
    waiting = WaitReq.name, WaitList.name  # A dropped call needs none of these.
    messages = {kind: n for kind, n in simulator.control_plane.messages.items() if kind not in waiting}
    return TreeResult(channel, tree, refused, messages)
