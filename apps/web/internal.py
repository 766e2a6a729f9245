"""The controller's routes. They serve the lab and the web process over a private socket: not public API."""

import logging
from collections import Counter
from dataclasses import dataclass

from flask import Flask, Response, request
from pydantic import TypeAdapter

from apps.agents import Agents
from apps.discovery import Discovery
from apps.hosts.membership import Membership
from apps.packets import PacketSorter
from apps.recovery import Recovery
from apps.unicast import UnicastRouter
from apps.web.surroundings import LiveSurroundings
from apps.web.window import create_window
from apps.writer import SwitchWriter
from controller.forwarding.rules import FIRST_HOST_METER
from controller.model.deployment import Holdings, Status, in_use
from controller.model.plan import Protection


class ErrorCounter(logging.Handler):
    """os-ken logs a handler's exception and carries on. A run must not pass for all that."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.count = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.count += 1


@dataclass(frozen=True)
class Apps:
    writer: SwitchWriter
    agents: Agents
    discovery: Discovery
    membership: Membership
    unicast: UnicastRouter
    recovery: Recovery
    sorter: PacketSorter


def create_api(apps: Apps, errors: ErrorCounter) -> Flask:
    writer, agents, membership = apps.writer, apps.agents, apps.membership
    api = Flask(__name__)
    fleet = agents.fleet
    api.register_blueprint(create_window(fleet, LiveSurroundings(fleet, writer, apps.recovery)))
    status_json, holdings_json = TypeAdapter(Status), TypeAdapter(Holdings)
    protection_json = TypeAdapter(list[Protection])
    loads_json = TypeAdapter(list[tuple[str, int, int]])

    @api.get("/internal/status")
    def status() -> Response:
        state = Status(
            switches_up=len(fleet.agents),
            links_up=len(fleet.links_up),
            busy=fleet.busy or membership.busy or apps.discovery.busy or apps.recovery.busy,
            notices=tuple(fleet.notices[request.args.get("after", 0, type=int) :]),
            messages=dict(fleet.messages),
            openflow_errors=writer.errors,
            internal_errors=errors.count,
            corrections=writer.corrections,
        )
        return Response(status_json.dump_json(state), mimetype="application/json")

    @api.get("/internal/protection")
    def protection() -> Response:
        """Asked just before a failure, so it reads nothing from the switches."""
        if apps.recovery.busy:
            return Response("the controller is taking over the network after a restart", 503)
        return Response(protection_json.dump_json(fleet.shield.protection()), mimetype="application/json")

    @api.get("/internal/holdings")
    def holdings() -> Response:
        installed, leftovers = in_use(agents.read_plans(writer.read_back()))
        channels = tuple(fleet.channels.values())
        drops: Counter[int] = sum(map(Counter, writer.meter_drops().values()), Counter())
        state = Holdings(
            installed,
            tuple(fleet.reservations()),
            policed={name: drops[number] for name, number in agents.numbers.items()},
            silent=tuple(fleet.silent),
            protection=tuple(fleet.shield.protection()),
            leftovers=leftovers,
            channels=channels,
            refusing=tuple(fleet.refusing),
            dropped={
                "malformed": agents.malformed + membership.malformed + apps.unicast.malformed,
                "rate_limited": sum(count for meter, count in drops.items() if meter >= FIRST_HOST_METER),
                "too_many_groups": membership.router.over_limit,
            },
        )
        return Response(holdings_json.dump_json(state), mimetype="application/json")

    @api.post("/internal/background")
    def background() -> str:
        for switch, port, rate in loads_json.validate_json(request.get_data()):
            fleet.set_background((switch, port), rate)
        apps.recovery.save()
        return ""

    return api
