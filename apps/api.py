"""The controller's HTTP routes. They serve the lab alone, over a private socket, and are not public API."""

import logging

from flask import Flask, Response, request
from pydantic import TypeAdapter

from apps.agents import Agents
from apps.membership import Membership
from apps.writer import SwitchWriter
from controller.forwarding.rules import read_forwarding
from controller.model.deployment import Holdings, Installed, Status


class ErrorCounter(logging.Handler):
    """os-ken logs a handler's exception and carries on. A run must not pass for all that."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.count = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.count += 1


def create_api(agents: Agents, membership: Membership, writer: SwitchWriter, errors: ErrorCounter) -> Flask:
    api = Flask(__name__)
    fleet = agents.fleet
    status_json, holdings_json = TypeAdapter(Status), TypeAdapter(Holdings)
    loads_json = TypeAdapter(list[tuple[str, int, int]])

    @api.get("/internal/status")
    def status() -> Response:
        state = Status(
            switches_up=len(fleet.agents),
            links_up=len(fleet.links_up),
            busy=fleet.busy or membership.router.in_doubt,
            notices=tuple(fleet.notices[request.args.get("after", 0, type=int) :]),
            messages=dict(fleet.messages),
            openflow_errors=writer.errors,
            internal_errors=errors.count,
        )
        return Response(status_json.dump_json(state), mimetype="application/json")

    @api.get("/internal/holdings")
    def holdings() -> Response:
        found: Installed = {name: {} for name in fleet.channels}
        for switch, rules in writer.read_back().items():
            for name, channel in fleet.channels.items():
                if forwarding := read_forwarding(channel, agents.group_ids[name], rules):
                    found[name][switch] = forwarding
        homes = {
            name: {source.switch for source in channel.sources} for name, channel in fleet.channels.items()
        }
        drops = {switch: writer.meter_drops(switch) for switch in set().union(*homes.values())}
        policed = {name: sum(drops[s].get(agents.group_ids[name], 0) for s in homes[name]) for name in homes}
        state = Holdings(found, tuple(fleet.reservations()), policed, tuple(fleet.silent))
        return Response(holdings_json.dump_json(state), mimetype="application/json")

    @api.post("/internal/background")
    def background() -> str:
        for switch, port, rate in loads_json.validate_json(request.get_data()):
            fleet.set_background((switch, port), rate)
        return ""

    return api
