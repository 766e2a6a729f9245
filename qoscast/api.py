"""The public Python API: a graph in and a tree out, or a scenario in and its report out.

docs/extending.md describes it."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from os import PathLike
from typing import Any, Literal

import networkx as nx

from qoscast.controller.model.errors import InputError, error_context
from qoscast.controller.model.tree import Tree
from qoscast.controller.model.units import MBIT, MS, parse_delay, parse_rate, parse_time
from qoscast.controller.protocols.registry import forget_files
from qoscast.mininet_topos.topologies.formats.graphs import from_networkx, switch_names
from qoscast.planning import TreeRequest, find_route

Quantity = float | str


@dataclass(frozen=True)
class MulticastTree:
    """The tree that `build_tree` found, with the members that it serves and those that it refuses."""

    graph: "nx.DiGraph[Any]"
    """Edges lead away from the sources, and have `delay` in ms, `cost`, and `bandwidth` in Mbit/s."""
    cost: float
    delays: dict[Hashable, float]
    """The delay of each member that is served, in ms."""
    refused: dict[Hashable, str]
    messages: int
    lower_bound: float | None
    """Only `exact` sets this. It equals `cost` when the tree is proved optimal."""
    assumptions: tuple[str, ...]
    """What was assumed for attributes that the graph lacks."""
    protection: dict[Hashable, str] = field(default_factory=dict)
    """With `protect`: "hitless", "protected", "late" or "unprotected", for each member that is served."""
    protection_reasons: dict[Hashable, str] = field(default_factory=dict)
    """For each member whose level is lower than was asked for: why."""
    second_graph: "nx.DiGraph[Any] | None" = None
    """With `protect="hitless"`: the second tree, in the form of `graph`."""
    second_cost: float = 0
    second_delays: dict[Hashable, float] = field(default_factory=dict)
    """The delay of each member that has a second path, in ms."""


def build_tree(
    graph: "nx.Graph[Any]",
    source: Hashable | list[Hashable] | set[Hashable],
    members: Iterable[Hashable],
    delay_bound: Quantity,
    *,
    protocol: str = "search",
    rate: Quantity | None = None,
    quorum: int | None = None,
    variation_bound: Quantity | None = None,
    seed: int = 1,
    steps: int | None = None,
    time_limit: Quantity = 60,
    protect: bool | Literal["hitless"] = False,
) -> MulticastTree:
    """Builds one tree, as `qoscast route` does.

    `source` is a node, or a list of identical sources. Bad arguments raise InputError.
    """
    if not isinstance(graph, nx.Graph):
        raise InputError("graph: must be a networkx graph")
    for argument, number in {"quorum": quorum, "steps": steps, "seed": seed}.items():
        if not (isinstance(number, Integral) or (number is None and argument != "seed")):
            raise InputError(f"{argument}: must be a whole number")
    hitless = isinstance(protect, str) and protect == "hitless"
    if not (hitless or isinstance(protect, bool)):
        raise InputError('protect: must be True, False or "hitless"')
    network, names = from_networkx(graph), switch_names(graph)
    nodes = {name: node for node, name in names.items()}

    def switches(argument: str, given: Iterable[Hashable]) -> list[str]:
        try:
            found = list(dict.fromkeys(given))
        except TypeError:
            raise InputError(f"{argument}: must be a list of nodes") from None
        if not found:
            raise InputError(f"{argument}: name at least one node")
        if unknown := [node for node in found if node not in names]:
            raise InputError(f"{argument}: {unknown[0]!r} is not a node of the graph")
        return [names[node] for node in found]

    sources = [source] if isinstance(source, Hashable) else source
    group = switches("source", sources), switches("members", members)
    if quorum is not None and not 1 <= quorum <= len(group[1]):
        raise InputError(f"quorum: must be from 1 to {len(group[1])}, the number of members")
    if steps is not None and steps < 0:
        raise InputError("steps: must not be negative")
    with error_context("delay_bound"):
        bound = parse_delay(delay_bound)
    with error_context("rate"):
        bits = 0 if rate is None else parse_rate(rate)
    with error_context("variation_bound"):
        variation = None if variation_bound is None else parse_delay(variation_bound)
    with error_context("time_limit"):
        limit = parse_time(time_limit)
    request = TreeRequest(
        network,
        *group,
        bound,
        bits,
        quorum,
        variation,
        seed=int(seed),
        steps=steps,
        time_limit=limit,
        protect=bool(protect),
        hitless=hitless,
    )
    forget_files()
    result = find_route(request, request.channel(str(protocol)))

    def as_graph(tree: Tree) -> "nx.DiGraph[Any]":
        found: nx.DiGraph[Any] = nx.DiGraph()
        found.add_nodes_from(nodes[root] for root in tree.roots)
        for arc in tree.arc_into.values():
            metrics = {"delay": arc.delay / MS, "cost": arc.cost, "bandwidth": arc.bandwidth / MBIT}
            found.add_edge(nodes[arc.switch], nodes[arc.peer], **metrics)
        return found

    levels, second = result.protection.items(), result.second
    return MulticastTree(
        as_graph(result.tree),
        result.tree.cost,
        {nodes[each]: result.tree.delay_to(each) / MS for each in filter(result.serves, request.members)},
        {nodes[switch]: reason for switch, reason in result.refused.items()},
        result.messages,
        result.lower_bound,
        network.notes,
        protection={nodes[switch]: own.level.value for switch, own in levels},
        protection_reasons={nodes[switch]: own.reason for switch, own in levels if own.reason},
        second_graph=as_graph(second) if hitless else None,
        second_cost=second.cost,
        second_delays={
            nodes[switch]: second.delay_to(switch) / MS for switch, own in levels if own.second_path
        },
    )


def simulate(
    scenario: str | PathLike[str] | Mapping[str, Any], *, protocol: str | None = None, seed: int | None = None
) -> dict[str, Any]:
    """Plays a scenario in the simulator, as `qoscast sim` does, and returns what report.json would hold.

    A run that fails its checks lists them under "problems". Bad input raises InputError.
    """
    from qoscast.runs.unattended import RunInput, run_in_simulator

    return run_in_simulator(RunInput.of(scenario, protocol, seed))


def emulate(
    scenario: str | PathLike[str] | Mapping[str, Any],
    *,
    protocol: str | None = None,
    seed: int | None = None,
    keep_awake: bool = False,
) -> dict[str, Any]:
    """Like `simulate`, on real switches. It raises MachineError without root, or if the lab cannot run."""
    from qoscast.runs.unattended import RunInput, run_in_lab

    return run_in_lab(RunInput.of(scenario, protocol, seed), bool(keep_awake))
