"""The routes that the lab uses. They are served on a private socket, and are not a public API."""

import logging
import traceback
from collections import Counter
from dataclasses import dataclass

from flask import Flask, Response, request
from pydantic import TypeAdapter

from qoscast.apps.agent_runtime import AgentRuntime
from qoscast.apps.discovery.link_monitor import LinkMonitor
from qoscast.apps.hosts.automatic import AutomaticChannels
from qoscast.apps.hosts.flooding import Flooding
from qoscast.apps.hosts.membership import Membership
from qoscast.apps.openflow.flow_manager import FlowManager
from qoscast.apps.packet_in import PacketInDispatcher
from qoscast.apps.restart.graceful_restart import GracefulRestart
from qoscast.apps.rpc.backend import OsKenBackend
from qoscast.apps.rpc.web_routes import create_web_routes
from qoscast.apps.unicast import UnicastRouter
from qoscast.controller.forwarding.rules import FIRST_FLOOD_METER, FIRST_HOST_METER, FIRST_STREAM_METER
from qoscast.controller.model.mfib import Protection
from qoscast.controller.model.status import ControllerStatus, InstalledState, in_use, second_trees_in_use


class ErrorCounter(logging.Handler):
    """Counts logged errors. os-ken logs a handler's exception and carries on, but the run must not pass.

    An error is not counted if the file of a user's app is in its traceback, or on the stack that logs it.
    """

    def __init__(self, user_apps: tuple[str, ...]) -> None:
        super().__init__(logging.ERROR)
        self.count = 0
        self._user_apps = user_apps

    def emit(self, record: logging.LogRecord) -> None:
        text = "".join([self.format(record), *traceback.format_stack()]) if self._user_apps else ""
        if not any(f'File "{file}"' in text for file in self._user_apps):
            self.count += 1


@dataclass(frozen=True)
class Apps:
    """The running apps that the routes and the launchers need."""

    flow_manager: FlowManager
    agents: AgentRuntime
    discovery: LinkMonitor
    membership: Membership
    unicast: UnicastRouter
    restart: GracefulRestart
    dispatcher: PacketInDispatcher
    automatic: AutomaticChannels
    flooding: Flooding


def create_api(apps: Apps, errors: ErrorCounter) -> Flask:
    flow_manager, agents, membership = apps.flow_manager, apps.agents, apps.membership
    api = Flask(__name__)
    control_plane = agents.control_plane
    api.register_blueprint(
        create_web_routes(control_plane, OsKenBackend(control_plane, flow_manager, apps.restart))
    )
    status_json, installed_json = TypeAdapter(ControllerStatus), TypeAdapter(InstalledState)
    protection_json = TypeAdapter(list[Protection])
    loads_json = TypeAdapter(list[tuple[str, int, int]])

    @api.get("/internal/status")
    def status() -> Response:
        state = ControllerStatus(
            switches_up=len(control_plane.agents),
            links_up=len(control_plane.links_up),
            busy=control_plane.busy or membership.busy or apps.discovery.busy or apps.restart.busy,
            member_events=tuple(control_plane.member_events[request.args.get("after", 0, type=int) :]),
            messages=dict(control_plane.messages),
            openflow_errors=flow_manager.errors,
            internal_errors=errors.count,
            corrections=flow_manager.corrections,
            flood_tree_ready=apps.flooding.ready,
        )
        return Response(status_json.dump_json(state), mimetype="application/json")

    @api.get("/internal/protection")
    def protection() -> Response:
        """The lab asks this just before a failure, so it reads nothing from the switches."""
        if apps.restart.busy:
            return Response("the controller is taking over the network after a restart", 503)
        return Response(
            protection_json.dump_json(control_plane.protection.levels()), mimetype="application/json"
        )

    @api.get("/internal/holdings")
    def installed_state() -> Response:
        mfib = agents.read_mfib_entries(flow_manager.read_back())
        installed, leftovers = in_use(mfib)
        channels = tuple(control_plane.channels.values())
        drops: Counter[int] = sum(map(Counter, flow_manager.meter_drops().values()), Counter())
        flooded = sum(
            count for meter, count in drops.items() if FIRST_FLOOD_METER <= meter < FIRST_STREAM_METER
        )
        state = InstalledState(
            installed,
            tuple(control_plane.reservations()),
            policed={name: drops[number] for name, number in agents.numbers.items()},
            silent=tuple(control_plane.silent_sources),
            protection=tuple(control_plane.protection.levels()),
            leftovers=leftovers,
            second_trees=second_trees_in_use(mfib),
            channels=channels,
            refusing=tuple(control_plane.refusing),
            dropped={
                "vlan_tag": flow_manager.vlan_drops(),
                "before_tree": apps.automatic.overflowed,
                "malformed": agents.malformed + membership.malformed + apps.unicast.malformed,
                "rate_limited": sum(count for meter, count in drops.items() if meter >= FIRST_HOST_METER)
                - flooded,
                "broadcast_limited": flooded,
                "too_many_groups": membership.router.over_limit,
            },
        )
        return Response(installed_json.dump_json(state), mimetype="application/json")

    @api.post("/internal/background")
    def background() -> str:
        for switch, port, rate in loads_json.validate_json(request.get_data()):
            control_plane.set_background((switch, port), rate)
        apps.restart.save()
        return ""

    return api
