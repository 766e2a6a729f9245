"""Gives the web process's routes access to the controller that runs on real switches."""

import time
from collections.abc import Iterable
from typing import Any

from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3_parser as parser

from qoscast.apps.openflow import messages
from qoscast.apps.openflow.flow_manager import FlowManager
from qoscast.apps.restart.graceful_restart import GracefulRestart
from qoscast.apps.rpc.web_routes import Counts
from qoscast.controller.control_plane import ControlPlane
from qoscast.controller.forwarding.labels import unmark
from qoscast.controller.forwarding.rules import Match, stream_fields
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.mfib import ON_TREE, SECOND_TREE


class OsKenBackend:
    """The `RpcBackend` of the real controller. It reads byte counts from the switches' flows."""

    def __init__(
        self, control_plane: ControlPlane, flow_manager: FlowManager, restart: GracefulRestart
    ) -> None:
        self._control_plane, self._flow_manager, self._restart = control_plane, flow_manager, restart

    @property
    def recovering(self) -> bool:
        return self._restart.busy

    def now(self) -> int:
        return time.monotonic_ns()

    def pause(self) -> None:
        hub.sleep(0)

    def save(self) -> None:
        self._restart.save()

    def count_bytes(self, wanted: list[tuple[str, str]]) -> Counts:
        readers = {
            (name, switch): hub.spawn(self._read, self._control_plane.channels[name], switch)
            for name, switch in wanted
            if name in self._control_plane.channels
        }
        counted = ((place, reader.wait()) for place, reader in readers.items())
        return [(name, switch, both[0], both[1]) for (name, switch), both in counted if both is not None]

    def _read(self, channel: Channel, switch: str) -> tuple[dict[str, int], dict[str, int]] | None:
        if (connection := self._flow_manager.connections.get(switch)) is None:
            return None
        match = Match.of(0, **stream_fields(channel.group, channel.matched_address))
        if (flows := connection.ask(messages.counter_request(connection.datapath, match))) is None:
            return None
        if not channel.matched_address:  # The reply then holds the group's automatic channels too.
            flows = [flow for flow in flows if "ipv4_src" not in flow.match and "ipv6_src" not in flow.match]
        return delivered_bytes(flows)


def delivered_bytes(flows: Iterable[Any]) -> tuple[dict[str, int], dict[str, int]]:
    """Gives the byte count of each flow of the first tree, and of each flow of the second."""
    first, second = dict[str, int](), dict[str, int]()
    for flow in filter(_delivers, flows):
        _, label = unmark(flow.match.get("eth_src")) or (0, ON_TREE)
        (second if label == SECOND_TREE else first)[str(sorted(flow.match.items()))] = flow.byte_count
    return first, second


def _delivers(flow: Any) -> bool:
    """Whether a flow serves this switch's part of the tree, unlike a detour that only passes through."""
    actions = (action for step in flow.instructions for action in getattr(step, "actions", ()))
    return any(isinstance(action, parser.OFPActionGroup | parser.OFPActionPopVlan) for action in actions)
