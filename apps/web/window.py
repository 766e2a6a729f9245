"""The private routes through which the web process watches a fleet and changes its channels."""

import secrets
from collections.abc import Callable
from typing import Protocol

from flask import Blueprint, Response, request
from pydantic import TypeAdapter

from apps.web.journal import Feed, Journal
from apps.web.overview import Overview, take_overview
from controller.agents.fleet import Fleet
from controller.model.channel import Channel
from controller.model.errors import InputError, unknown
from controller.model.network import Network
from controller.protocols.registry import PROTOCOLS

Counts = list[tuple[str, str, dict[str, int]]]
"""A channel, a switch, and the bytes that each of its flows there has passed on."""


class Surroundings(Protocol):
    """What a fleet runs in."""

    @property
    def recovering(self) -> bool: ...
    def now(self) -> int: ...
    def pause(self) -> None: ...
    def save(self) -> None: ...
    def count_bytes(self, places: list[tuple[str, str]]) -> Counts: ...


def create_window(fleet: Fleet, around: Surroundings) -> Blueprint:
    window = Blueprint("window", __name__, url_prefix="/internal")
    journal, life = Journal(fleet, around.now, around.pause), secrets.token_hex(8)
    feed_json, overview_json = TypeAdapter(Feed), TypeAdapter(Overview)
    network_json, channel_json = TypeAdapter(Network), TypeAdapter(Channel)
    places_json, counts_json = TypeAdapter(list[tuple[str, str]]), TypeAdapter(Counts)
    known_network, revision = fleet.network, 0

    @window.post("/feed")
    def feed() -> bytes:
        nonlocal known_network, revision
        news = journal.take()
        if fleet.network is not known_network:
            known_network, revision = fleet.network, revision + 1
        return feed_json.dump_json(Feed(life, revision, around.recovering, *news))

    @window.get("/network")
    def network() -> bytes:
        return network_json.dump_json(fleet.network)

    @window.get("/overview")
    def overview() -> bytes:
        return overview_json.dump_json(take_overview(fleet, around.pause))

    @window.post("/counts")
    def counts() -> bytes:
        return counts_json.dump_json(around.count_bytes(places_json.validate_json(request.get_data())))

    def changing(change: Callable[[], None]) -> Response:
        if around.recovering:
            return Response("the controller is taking over the network after a restart; try again", 503)
        try:
            change()
        except InputError as error:
            return Response(str(error), 409)
        around.save()
        return Response()

    @window.post("/put-channel")
    def put_channel() -> Response:
        return changing(lambda: _put(fleet, channel_json.validate_json(request.get_data())))

    @window.post("/delete-channel")
    def delete_channel() -> Response:
        return changing(lambda: _delete(fleet, request.get_data(as_text=True)))

    return window


def _put(fleet: Fleet, channel: Channel) -> None:
    if channel.protocol not in PROTOCOLS:
        raise unknown("protocol", channel.protocol, PROTOCOLS)
    for other in fleet.channels.values():
        if other.group == channel.group and other.name != channel.name and not other.automatic:
            raise InputError(f"{channel.group} is already the group of {other.name}")
    if fleet.channels.get(channel.name) != channel:
        if channel.name in fleet.channels:
            fleet.remove_channel(channel.name)
        fleet.add_channel(channel)


def _delete(fleet: Fleet, name: str) -> None:
    if name not in fleet.channels:
        raise unknown("channel", name, fleet.channels)
    fleet.remove_channel(name)
