"""The private routes through which the web process watches a fleet and changes its channels."""

import secrets
from collections.abc import Callable
from typing import Protocol

from flask import Blueprint, Response, request
from pydantic import TypeAdapter

from qoscast.apps.rpc.snapshot import StateSnapshot, take_snapshot
from qoscast.apps.rpc.trace import EventBatch, TraceBuffer
from qoscast.controller.control_plane import ControlPlane
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.errors import InputError, unknown_name_error
from qoscast.controller.model.network import Network
from qoscast.controller.protocols.registry import PROTOCOLS

Counts = list[tuple[str, str, dict[str, int]]]
"""A channel, a switch, and the bytes that each of its flows there has passed on."""


class RpcBackend(Protocol):
    """What a fleet runs in."""

    @property
    def recovering(self) -> bool: ...
    def now(self) -> int: ...
    def pause(self) -> None: ...
    def save(self) -> None: ...
    def count_bytes(self, places: list[tuple[str, str]]) -> Counts: ...


def create_web_routes(control_plane: ControlPlane, around: RpcBackend) -> Blueprint:
    window = Blueprint("window", __name__, url_prefix="/internal")
    trace_buffer, boot_id = TraceBuffer(control_plane, around.now, around.pause), secrets.token_hex(8)
    feed_json, overview_json = TypeAdapter(EventBatch), TypeAdapter(StateSnapshot)
    network_json, channel_json = TypeAdapter(Network), TypeAdapter(Channel)
    places_json, counts_json = TypeAdapter(list[tuple[str, str]]), TypeAdapter(Counts)
    known_network, revision = control_plane.network, 0

    @window.post("/feed")
    def feed() -> bytes:
        nonlocal known_network, revision
        news = trace_buffer.take()
        if control_plane.network is not known_network:
            known_network, revision = control_plane.network, revision + 1
        return feed_json.dump_json(EventBatch(boot_id, revision, around.recovering, *news))

    @window.get("/network")
    def network() -> bytes:
        return network_json.dump_json(control_plane.network)

    @window.get("/overview")
    def overview() -> bytes:
        return overview_json.dump_json(take_snapshot(control_plane, around.pause))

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
        return changing(lambda: _put(control_plane, channel_json.validate_json(request.get_data())))

    @window.post("/delete-channel")
    def delete_channel() -> Response:
        return changing(lambda: _delete(control_plane, request.get_data(as_text=True)))

    return window


def _put(control_plane: ControlPlane, channel: Channel) -> None:
    if channel.protocol not in PROTOCOLS:
        raise unknown_name_error("protocol", channel.protocol, PROTOCOLS)
    for other in control_plane.channels.values():
        if other.group == channel.group and other.name != channel.name and not other.automatic:
            raise InputError(f"{channel.group} is already the group of {other.name}")
    if control_plane.channels.get(channel.name) != channel:
        if channel.name in control_plane.channels:
            control_plane.remove_channel(channel.name)
        control_plane.add_channel(channel)


def _delete(control_plane: ControlPlane, name: str) -> None:
    if name not in control_plane.channels:
        raise unknown_name_error("channel", name, control_plane.channels)
    control_plane.remove_channel(name)
