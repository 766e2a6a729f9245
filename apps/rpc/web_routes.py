"""The private routes through which the web process watches the control plane and changes its channels."""

import secrets
from collections.abc import Callable
from typing import Protocol

from flask import Blueprint, Response, request
from pydantic import TypeAdapter

from qoscast.apps.rpc.snapshot import StateSnapshot, take_snapshot
from qoscast.apps.rpc.trace import EventBatch, TraceBuffer
from qoscast.controller import channel_change
from qoscast.controller.control_plane import ControlPlane
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.errors import InputError, unknown_name_error
from qoscast.controller.model.network import Network
from qoscast.controller.protocols.registry import PROTOCOLS

Counts = list[tuple[str, str, dict[str, int], dict[str, int]]]
"""Each entry has a channel, a switch, and the bytes that each of its flows there has passed on: first for the
tree and its detours, and then for the second tree."""


class RpcBackend(Protocol):
    """What the routes need from the place where the control plane runs: os-ken or the simulator."""

    @property
    def recovering(self) -> bool: ...
    def now(self) -> int: ...
    def pause(self) -> None: ...
    def save(self) -> None: ...
    def count_bytes(self, places: list[tuple[str, str]]) -> Counts: ...


def create_web_routes(control_plane: ControlPlane, backend: RpcBackend, old_events: int = 0) -> Blueprint:
    """The first `old_events` member events are left out, since an earlier controller has told them."""
    routes = Blueprint("web", __name__, url_prefix="/internal")
    trace_buffer = TraceBuffer(control_plane, backend.now, backend.pause, old_events)
    boot_id = secrets.token_hex(8)
    batch_json, snapshot_json = TypeAdapter(EventBatch), TypeAdapter(StateSnapshot)
    network_json, channel_json = TypeAdapter(Network), TypeAdapter(Channel)
    places_json, counts_json = TypeAdapter(list[tuple[str, str]]), TypeAdapter(Counts)
    known_network, revision = control_plane.network, 0

    @routes.post("/feed")
    def feed() -> bytes:
        nonlocal known_network, revision
        events = trace_buffer.take()
        if control_plane.network is not known_network:
            known_network, revision = control_plane.network, revision + 1
        return batch_json.dump_json(EventBatch(boot_id, revision, backend.recovering, *events))

    @routes.get("/network")
    def network() -> bytes:
        return network_json.dump_json(control_plane.network)

    @routes.get("/overview")
    def overview() -> bytes:
        return snapshot_json.dump_json(take_snapshot(control_plane, backend.pause))

    @routes.post("/counts")
    def counts() -> bytes:
        return counts_json.dump_json(backend.count_bytes(places_json.validate_json(request.get_data())))

    def changing(change: Callable[[], None]) -> Response:
        if backend.recovering:
            return Response("the controller is taking over the network after a restart; try again", 503)
        try:
            change()
        except InputError as error:
            return Response(str(error), 409)
        backend.save()
        return Response()

    @routes.post("/put-channel")
    def put_channel() -> Response:
        return changing(lambda: _put(control_plane, channel_json.validate_json(request.get_data())))

    @routes.post("/delete-channel")
    def delete_channel() -> Response:
        return changing(lambda: _delete(control_plane, request.get_data(as_text=True)))

    return routes


def _put(control_plane: ControlPlane, channel: Channel) -> None:
    if channel.protocol not in PROTOCOLS:
        raise unknown_name_error("protocol", channel.protocol, PROTOCOLS)
    channel_change.put_channel(control_plane, channel)


def _delete(control_plane: ControlPlane, name: str) -> None:
    if name not in control_plane.channels:
        raise unknown_name_error("channel", name, control_plane.channels)
    control_plane.remove_channel(name)
