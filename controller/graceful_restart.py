"""After a restart: give new agents the trees that the switches hold.

What is installed is frozen, as after a failure, and goes on carrying packets. The agents take over the part
that still works and repair the rest, and the usual change of version clears away whatever else was there.
"""

from collections.abc import Collection, Mapping

from qoscast.controller.agent import events
from qoscast.controller.control_plane import ControlPlane
from qoscast.controller.model.mfib import MfibEntry
from qoscast.controller.model.network import Network, SwitchPort
from qoscast.controller.model.status import in_use
from qoscast.controller.model.tree import Tree, TreePosition
from qoscast.controller.model.walk import trace


def adopt(
    control_plane: ControlPlane,
    network: Network,
    mfib: Mapping[str, Mapping[str, MfibEntry]],
    members: Mapping[str, Collection[SwitchPort]],
) -> None:
    """`mfib` is by channel and switch, and holds the version that the channel's sources are using."""
    installed, _ = in_use(mfib)
    with control_plane.batch():
        for name, channel in control_plane.channels.items():
            own, forwarding = mfib.get(name, {}), installed.get(name, {})
            if not forwarding:
                continue
            control_plane.protection.switchovers[name].adopt(
                own, [switch_port for switch_port in members[name] if switch_port[0] in control_plane.agents]
            )
            tree = trace(network, channel, forwarding, control_plane.links_down)
            for source in channel.sources:
                if source.switch in tree.arc_into:
                    control_plane.set_source_active(name, source.switch_port, False)
            served = tuple(sorted(tree.members.intersection(members[name])))
            for switch in (*tree.roots, *tree.arc_into):
                control_plane.dispatch(
                    switch, _adoption(name, tree, switch, served, forwarding[switch].stamp or 0)
                )
        # Only now, so that a waiting member cannot take bandwidth that a tree is using.
        for name in control_plane.channels:
            for switch, port in sorted(members[name]):
                if switch in control_plane.agents:
                    control_plane.dispatch(switch, events.MemberJoined(name, port))
                else:
                    control_plane.refuse_on_failed_switch(name, (switch, port))


def _adoption(
    channel: str, tree: Tree, switch: str, served: tuple[SwitchPort, ...], stamp: int
) -> events.Adopt:
    path = tree.path_to(switch)
    jitter = sum(arc.jitter for arc in path if arc.hold is not None)
    position = TreePosition(tree.delay_to(switch), tuple(arc.switch for arc in path), 0, jitter)
    children = tuple((arc.port, arc.hold) for arc in tree.arc_into.values() if arc.switch == switch)
    return events.Adopt(channel, path[-1].peer_port if path else None, position, children, served, stamp)
