"""The API, as a table that both the server and the OpenAPI description are made from."""

import json
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, TypeVar

from flask import request
from pydantic import TypeAdapter

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.errors import InputError, unknown_name_error
from qoscast.controller.model.units import SECOND
from qoscast.mininet_topos.parsing.documents import Document
from qoscast.mininet_topos.runner.clock import checked_speed
from qoscast.mininet_topos.runner.figures import FailureCost
from qoscast.mininet_topos.runner.rpc import LabRequest
from qoscast.mininet_topos.scenarios.scenario import links_between, receiving_host
from qoscast.web import models
from qoscast.web.api.explain import explain
from qoscast.web.api.settings import patched, read_settings
from qoscast.web.api.views import NotFoundError, Views
from qoscast.web.collector.poller import NoLabError, Poller
from qoscast.web.names import link_id

BodyT = TypeVar("BodyT", bound=models.Body)
Handler = TypeVar("Handler", bound=Callable[..., Any])
_CHANNEL = TypeAdapter(Channel)


class ConflictError(InputError):
    """The request is well formed, but does not fit the present state. It gets status 409."""


@dataclass(frozen=True)
class Operation:
    """One route of the API. Its handler's docstring and return type go into the OpenAPI description."""

    method: str
    path: str
    handler: Callable[..., Any]
    status: int
    body: str | None
    """The name of its request's schema."""
    query: dict[str, bool] = field(default_factory=dict)
    """Each parameter, and whether it is required."""


OPERATIONS: list[Operation] = []


def operation(
    method: str, path: str, status: int = 200, body: str | None = None, **query: bool
) -> Callable[[Handler], Handler]:
    def register(handler: Handler) -> Handler:
        OPERATIONS.append(Operation(method, path, handler, status, body, query))
        return handler

    return register


def _current(poller: Poller, fresh: bool = False) -> Views:
    views = Views(poller, fresh)
    poller.require_controller()
    return views


@operation("GET", "/status")
def get_status(poller: Poller) -> models.Status:
    """What is running, and what is down. It answers while the controller is away."""
    return Views(poller).status()


@operation("GET", "/state")
def get_state(poller: Poller) -> models.State:
    """Everything but the topology, at one moment. It answers while the controller is away."""
    return Views(poller).state()


@operation("GET", "/topology")
def get_topology(poller: Poller) -> models.Topology:
    """Switches with their positions, links and hosts."""
    return Views(poller).topology()


@operation("GET", "/layout")
def get_layout(poller: Poller) -> models.Layout:
    """Positions for the switches at which few links cross. It ignores the switches' own coordinates."""
    down, found = Views(poller).switches_down, poller.untangled()
    switches = [
        models.Switch(name=name, x=round(x, 5), y=round(y, 5), up=name not in down)
        for name, (x, y) in found.points.items()
    ]
    return models.Layout(switches=switches, crossings=found.crossings, topology_crossings=found.before)


@operation("GET", "/channels")
def list_channels(poller: Poller) -> list[models.Channel]:
    """Every channel."""
    views = _current(poller)
    return [views.channel(view) for view in views.chosen(None)]


@operation("POST", "/channels", 201, "ChannelSettings")
def create_channel(poller: Poller) -> models.Channel:
    """Add a channel. A lab also starts its stream, and joins its members."""
    settings = _json_body()
    with poller.changing:
        return _put(_current(poller, fresh=True), settings, None)


@operation("GET", "/channels/{name}")
def get_channel(poller: Poller, name: str) -> models.Channel:
    """One channel."""
    views = _current(poller)
    return views.channel(views.find(name))


@operation("PUT", "/channels/{name}", body="ChannelSettings")
def replace_channel(poller: Poller, name: str) -> models.Channel:
    """Replace all of a channel's keys. The stream and the answer are as for PATCH."""
    settings = _json_body()
    with poller.changing:
        views = _current(poller, fresh=True)
        return _put(views, {"name": name} | settings, views.find(name).channel.name)


@operation("PATCH", "/channels/{name}", body="ChannelChanges")
def change_channel(poller: Poller, name: str) -> models.Channel:
    """Change some of a channel's keys.

    No packet is lost, unless the group or the sources change. If a member that has the stream would lose it,
    nothing changes, and the answer is 409 with the reason.
    """
    changes = _json_body()
    with poller.changing:
        views = _current(poller, fresh=True)
        settings = views.channel(views.find(name)).settings
        return _put(views, patched(settings, changes, views.network, name in views.streams), name)


@operation("DELETE", "/channels/{name}", 204)
def delete_channel(poller: Poller, name: str) -> None:
    """Delete a channel, with its rules and reservations, and the lab's stream and receivers."""
    with poller.changing:
        views = _current(poller, fresh=True)
        views.find(name)
        if name in views.streams:
            poller.send_to_lab(LabRequest("delete", channel=name))
        else:
            poller.ask_controller("delete-channel", name.encode())
        poller.snapshot(fresh=True)


def _put(views: Views, settings: dict[str, Any], replacing: str | None) -> models.Channel:
    # A channel that the controller made for a user's own programs does not become the lab's.
    in_lab = views.lab is not None if replacing is None else replacing in views.streams
    stream = read_settings(settings, views.network, in_lab)
    name = stream.channel.name
    if replacing is None and name in views.by_name:
        raise ConflictError(f"there is already a channel called {name!r}")
    if replacing not in (None, name):
        raise InputError("name: a channel cannot be renamed; delete it and add another")
    try:
        if in_lab:
            views.poller.send_to_lab(LabRequest("put", stream=stream))
        else:
            if views.lab is not None and stream.channel.hitless:
                views.poller.send_to_lab(LabRequest("filter", stream=stream))
            views.poller.ask_controller("put-channel", _CHANNEL.dump_json(stream.channel))
    except InputError as error:
        raise ConflictError(error) from None
    after = _current(views.poller, fresh=True)
    return after.channel(after.find(name))


@operation("GET", "/members", channel=False)
def list_members(poller: Poller, channel: str | None) -> list[models.Member]:
    """Those who have joined, served or not, with what is measured of each."""
    views = _current(poller)
    return [member for view in views.chosen(channel) for member in views.members(view)]


@operation("GET", "/trees", channel=False)
def list_trees(poller: Poller, channel: str | None) -> list[models.Tree]:
    """Each channel's tree and detours, and a hitless channel's second tree."""
    views = _current(poller)
    return [views.tree(view) for view in views.chosen(channel)]


@operation("GET", "/reservations")
def list_reservations(poller: Poller) -> list[models.Reservation]:
    """Each direction of a link that has reservations or background load."""
    return _current(poller).reservations()


@operation("GET", "/explain", channel=True, host=True)
def explain_host(poller: Poller, channel: str, host: str) -> models.Explanation:
    """A host's paths and its delay budget, or why it is not served."""
    return explain(_current(poller), channel, host)


@operation("GET", "/episodes")
def list_episodes(poller: Poller) -> list[models.EpisodeSummary]:
    """The latest joins, leaves and repairs, oldest first."""
    return poller.event_stream.episodes.summaries()


@operation("GET", "/episodes/{id}")
def get_episode(poller: Poller, id: int) -> models.Episode:
    """One of them, message by message."""
    if (episode := poller.event_stream.episodes.get(id)) is None:
        raise NotFoundError(f"there is no episode {id}, or it is no longer kept")
    return episode


@operation("GET", "/failures")
def list_failures(poller: Poller) -> list[models.FailureCost]:
    """What each failure in a lab has cost so far, oldest first. It answers while the controller is away."""
    return [models.FailureCost.model_validate(_unjudged(each)) for each in poller.failures()]


def _unjudged(failure: FailureCost) -> dict[str, Any]:
    """Claims are judged only at the end of a run, when the machine's load is known."""
    keys = models.MemberCost.model_fields
    receivers = [{key: getattr(each, key) for key in keys} for each in failure.receivers]
    return {"at_s": failure.at_s, "text": failure.text, "receivers": receivers}


@operation("GET", "/video")
def list_pictures(poller: Poller) -> list[models.Picture]:
    """The latest frame at each lab host that watches a video. It answers while the controller is away."""
    pictures = []
    for picture in poller.pictures():
        keys = asdict(picture)
        decoded = keys.pop("time")
        age = None if decoded is None else round((time.monotonic_ns() - decoded) / SECOND, 3)
        pictures.append(models.Picture(**keys, age_s=age))
    return pictures


@operation("GET", "/lab/scenario")
def get_scenario(poller: Poller) -> models.SavedScenario:
    """All that was done in the lab so far, as a scenario file that plays it again."""
    return models.SavedScenario(text=poller.scenario())


@operation("POST", "/lab/join", 204, "Membership")
def join(poller: Poller) -> None:
    """Open a socket on a lab host, and join the channel with it."""
    _set_member(poller, True)


@operation("POST", "/lab/leave", 204, "Membership")
def leave(poller: Poller) -> None:
    """Close that socket."""
    _set_member(poller, False)


@operation("POST", "/lab/fail", 204, "Failure")
def fail(poller: Poller) -> None:
    """Cut a link, or kill a switch."""
    failure = _lab_body(poller, models.Failure)
    _set_part(poller, failure, up=False, silent=failure.silent)


@operation("POST", "/lab/restore", 204, "Part")
def restore(poller: Poller) -> None:
    """Undo a failure."""
    _set_part(poller, _lab_body(poller, models.Part), up=True, silent=False)


@operation("POST", "/lab/restart", 204)
def restart(poller: Poller) -> None:
    """Kill the controller, and start it again."""
    poller.send_to_lab(LabRequest("restart"))


@operation("POST", "/lab/speed", 204, "Speed")
def set_speed(poller: Poller) -> None:
    """Slow the simulator down, or return it to real time. A lab on real switches answers 409."""
    speed = checked_speed(_lab_body(poller, models.Speed).speed)
    try:
        poller.send_to_lab(LabRequest("speed", speed=speed))
    except InputError as error:
        raise ConflictError(error) from None


def _set_member(poller: Poller, member: bool) -> None:
    membership = _lab_body(poller, models.Membership)
    views = Views(poller)
    if (stream := views.streams.get(membership.channel)) is None:
        views.find(membership.channel)
        raise ConflictError(f"{membership.channel} is not one of the lab's channels; a program must join it")
    host = receiving_host(poller.network, stream.channel, membership.host)
    poller.send_to_lab(LabRequest("member", member, membership.channel, host.name))


def _set_part(poller: Poller, part: models.Part, up: bool, silent: bool) -> None:
    network = poller.network
    match part.link, part.switch:
        case None, str(switch):
            poller.send_to_lab(LabRequest("switch", up, name=network.switch(switch), silent=silent))
        case str(name), None:
            switch_ports = {link_id(link): link.forward.switch_port for link in network.links}
            if name not in switch_ports:
                raise unknown_name_error("link", name, switch_ports)
            poller.send_to_lab(LabRequest("links", up, switch_ports=(switch_ports[name],), silent=silent))
        case [a, b], None:
            links = links_between(network, a, b)
            poller.send_to_lab(
                LabRequest(
                    "links", up, switch_ports=tuple(link.forward.switch_port for link in links), silent=silent
                )
            )
        case _:
            raise InputError('give either "switch", or "link": an id or two switches')


def _lab_body(poller: Poller, model: type[BodyT]) -> BodyT:
    if poller.lab is None:
        raise NoLabError
    body = _json_body()
    for key in body.keys() - model.model_fields.keys():
        raise unknown_name_error("key", key, model.model_fields)
    return Document("", body).validate(model)


def _json_body() -> dict[str, Any]:
    """Numbers arrive as text, as they do from a file, so a host may be called 7."""

    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        for key, count in Counter(key for key, _ in pairs).items():
            if count > 1:
                raise InputError(f"the key {key[:60]!r} appears twice")
        return dict(pairs)

    try:
        text = request.get_data()
        body = json.loads(text, object_pairs_hook=mapping, parse_int=str, parse_float=str, parse_constant=str)
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"the body is not JSON: {error}") from None
    except RecursionError:
        raise InputError("the body is nested too deeply") from None
    if not isinstance(body, dict):
        raise InputError("the body must be a JSON object")
    return body
