"""How `compare` runs PIM-SSM: as routers would, with no admission control.

The agents get a bound that no path can break, and no rate to reserve. The result is then judged against the
bound and the rates that were asked for.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from heapq import nlargest
from typing import Any

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.network import Network, SwitchPort
from qoscast.controller.model.tree import Tree
from qoscast.controller.model.units import format_delay
from qoscast.mininet_topos.runner.measurement import Receiver
from qoscast.mininet_topos.scenarios.scenario import Scenario

PIM_MESSAGES = "join", "prune"
"""The agents' other messages keep delays and reservations, which PIM does not have."""
NOTE = (
    "PIM-SSM (Protocol Independent Multicast, source-specific) runs here as on routers: it checks no delay "
    "bound, reserves no bandwidth, and has no detours. Only its join and prune messages are counted."
)


def without_admission(channel: Channel, network: Network, hop_allowance: int = 0) -> Channel:
    hops = nlargest(len(network.switches), (arc.delay + hop_allowance for arc in network.arcs.values()))
    bound = max(channel.delay_bound, sum(hops))
    return replace(channel, delay_bound=bound, rate=0, setup_limit=None)


def scenario_without_admission(scenario: Scenario) -> Scenario:
    streams = tuple(
        replace(
            stream,
            channel=without_admission(stream.channel, scenario.network, scenario.hop_allowance or 0),
            send_rate=stream.send_rate or stream.channel.rate or None,
        )
        for stream in scenario.streams
    )
    return replace(scenario, streams=streams)


def broken_limits(
    trees: Iterable[tuple[Channel, Tree]],
    network: Network,
    background: Mapping[SwitchPort, int],
    receivers: Iterable[Receiver] = (),
) -> dict[str, Any]:
    """Returns the columns that say which members are over their bound, and which links carry too much."""
    late, load = [], Counter[SwitchPort]()
    for channel, tree in trees:
        for member in sorted(tree.members):
            if (delay := tree.delay_to(member[0])) > channel.delay_bound:
                name = network.host_at[member].name if member in network.host_at else member[0]
                late.append(f"{name} ({format_delay(delay)}, bound {format_delay(channel.delay_bound)})")
        load.update({arc.switch_port: channel.rate for arc in tree.arc_into.values()})
    full = [
        f"{arc.switch} > {arc.peer}"
        for port, rate in sorted(load.items())
        if rate > max(0, (arc := network.arcs[port]).reservable - background.get(port, 0))
    ]
    packets = [f"{each.host} on {each.channel} ({each.late})" for each in receivers if each.late]
    lists = {
        "over the delay bound": late,
        "late packets": packets,
        "links without room for the streams": full,
    }
    return {
        "over_bound": len(late),
        "overbooked": len(full),
        "broken_limits": "; ".join(f"{what}: {', '.join(names)}" for what, names in lists.items() if names),
    }
