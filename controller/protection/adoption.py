"""After a restart: give new agents the trees that the switches hold.

What is installed is frozen, as after a failure, and goes on carrying packets. The agents take over the part
that still works and repair the rest, and the usual change of version clears away whatever else was there.
"""

from collections.abc import Collection, Mapping

from controller.agents.fleet import Fleet
from controller.model.deployment import in_use
from controller.model.network import Endpoint, Network
from controller.model.plan import Plan
from controller.model.tree import Place, Tree, trace
from controller.station import events


def adopt(
    fleet: Fleet,
    network: Network,
    plans: Mapping[str, Mapping[str, Plan]],
    members: Mapping[str, Collection[Endpoint]],
) -> None:
    """`plans` is by channel and switch, and holds the version that the channel's sources are using."""
    installed, _ = in_use(plans)
    with fleet.together():
        for name, channel in fleet.channels.items():
            own, forwarding = plans.get(name, {}), installed.get(name, {})
            if not forwarding:
                continue
            fleet.shield.switchovers[name].adopt(
                own, [end for end in members[name] if end[0] in fleet.agents]
            )
            tree = trace(network, channel, forwarding, fleet.links_down)
            for source in channel.sources:
                if source.switch in tree.arc_into:
                    fleet.set_sending(name, source.end, False)
            served = tuple(sorted(tree.members.intersection(members[name])))
            for switch in (*tree.roots, *tree.arc_into):
                fleet.tell(switch, _adoption(name, tree, switch, served, forwarding[switch].stamp or 0))
        # Only now, so that a waiting member cannot take bandwidth that a tree is using.
        for name in fleet.channels:
            for switch, port in sorted(members[name]):
                if switch in fleet.agents:
                    fleet.tell(switch, events.MemberJoined(name, port))
                else:
                    fleet.refuse_on_failed_switch(name, (switch, port))


def _adoption(
    channel: str, tree: Tree, switch: str, served: tuple[Endpoint, ...], stamp: int
) -> events.Adopt:
    path = tree.path_to(switch)
    jitter = sum(arc.jitter for arc in path if arc.hold is not None)
    place = Place(tree.delay_to(switch), tuple(arc.switch for arc in path), 0, jitter)
    children = tuple((arc.port, arc.hold) for arc in tree.arc_into.values() if arc.switch == switch)
    return events.Adopt(channel, path[-1].peer_port if path else None, place, children, served, stamp)
