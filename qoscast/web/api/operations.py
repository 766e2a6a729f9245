"""The API, as a table that both the server and the OpenAPI description are made from."""

import json
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from flask import request
from pydantic import TypeAdapter

from controller.model.channel import Channel
from controller.model.errors import InputError, unknown
from mininet_topos.lab.remote import Order
from mininet_topos.playing.tally import FailureCost
from mininet_topos.reading.documents import Document
from mininet_topos.scenarios.scenario import links_between, receiving_host
from qoscast.web import models
from qoscast.web.api.explain import explain
from qoscast.web.api.settings import patched, read_settings
from qoscast.web.api.views import NotFoundError, Views
from qoscast.web.names import link_id
from qoscast.web.watching.watch import NoLabError, Watch

BodyT = TypeVar("BodyT", bound=models.Body)
Handler = TypeVar("Handler", bound=Callable[..., Any])
_CHANNEL = TypeAdapter(Channel)


class ConflictError(InputError):
    pass


@dataclass(frozen=True)
class Operation:
    """Its handler's docstring describes it, and its handler's return type is its answer."""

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


def _current(watch: Watch, fresh: bool = False) -> Views:
    views = Views(watch, fresh)
    watch.require_controller()
    return views


@operation("GET", "/status")
def get_status(watch: Watch) -> models.Status:
    """What is running, and what is down. It answers while the controller is away."""
    return Views(watch).status()


@operation("GET", "/state")
def get_state(watch: Watch) -> models.State:
    """Everything but the topology, at one moment. It answers while the controller is away."""
    return Views(watch).state()


@operation("GET", "/topology")
def get_topology(watch: Watch) -> models.Topology:
    """Switches with their positions, links and hosts."""
    return Views(watch).topology()


@operation("GET", "/channels")
def list_channels(watch: Watch) -> list[models.Channel]:
    """Every channel."""
    views = _current(watch)
    return [views.channel(view) for view in views.chosen(None)]


@operation("POST", "/channels", 201, "ChannelSettings")
def create_channel(watch: Watch) -> models.Channel:
    """Add a channel. A lab also starts its stream, and joins its members."""
    settings = _json_body()
    with watch.changing:
        return _put(_current(watch, fresh=True), settings, None)


@operation("GET", "/channels/{name}")
def get_channel(watch: Watch, name: str) -> models.Channel:
    """One channel."""
    views = _current(watch)
    return views.channel(views.find(name))


@operation("PUT", "/channels/{name}", body="ChannelSettings")
def replace_channel(watch: Watch, name: str) -> models.Channel:
    """Replace all of a channel's keys. Its tree is built again, which interrupts the stream."""
    settings = _json_body()
    with watch.changing:
        views = _current(watch, fresh=True)
        return _put(views, {"name": name} | settings, views.find(name).channel.name)


@operation("PATCH", "/channels/{name}", body="ChannelChanges")
def change_channel(watch: Watch, name: str) -> models.Channel:
    """Change some of a channel's keys. Its tree is built again, which interrupts the stream."""
    changes = _json_body()
    with watch.changing:
        views = _current(watch, fresh=True)
        settings = views.channel(views.find(name)).settings
        return _put(views, patched(settings, changes, views.network, name in views.streams), name)


@operation("DELETE", "/channels/{name}", 204)
def delete_channel(watch: Watch, name: str) -> None:
    """Delete a channel, with its rules and reservations, and the lab's stream and receivers."""
    with watch.changing:
        views = _current(watch, fresh=True)
        views.find(name)
        if name in views.streams:
            watch.order(Order("delete", channel=name))
        else:
            watch.ask_controller("delete-channel", name.encode())
        watch.overview(fresh=True)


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
            views.watch.order(Order("put", stream=stream))
        else:
            views.watch.ask_controller("put-channel", _CHANNEL.dump_json(stream.channel))
    except InputError as error:
        raise ConflictError(error) from None
    after = _current(views.watch, fresh=True)
    return after.channel(after.find(name))


@operation("GET", "/members", channel=False)
def list_members(watch: Watch, channel: str | None) -> list[models.Member]:
    """Those who have joined, served or not, with what is measured of each."""
    views = _current(watch)
    return [member for view in views.chosen(channel) for member in views.members(view)]


@operation("GET", "/trees", channel=False)
def list_trees(watch: Watch, channel: str | None) -> list[models.Tree]:
    """Each channel's tree and detours."""
    views = _current(watch)
    return [views.tree(view) for view in views.chosen(channel)]


@operation("GET", "/reservations")
def list_reservations(watch: Watch) -> list[models.Reservation]:
    """Each direction of a link that has reservations or background load."""
    return _current(watch).reservations()


@operation("GET", "/explain", channel=True, host=True)
def explain_host(watch: Watch, channel: str, host: str) -> models.Explanation:
    """A host's path and its delay budget, or why it is not served."""
    return explain(_current(watch), channel, host)


@operation("GET", "/episodes")
def list_episodes(watch: Watch) -> list[models.EpisodeSummary]:
    """The latest joins, leaves and repairs, oldest first."""
    return watch.chronicle.episodes.summaries()


@operation("GET", "/episodes/{id}")
def get_episode(watch: Watch, id: int) -> models.Episode:
    """One of them, message by message."""
    if (episode := watch.chronicle.episodes.get(id)) is None:
        raise NotFoundError(f"there is no episode {id}, or it is no longer kept")
    return episode


@operation("GET", "/failures")
def list_failures(watch: Watch) -> list[models.FailureCost]:
    """What each failure in a lab has cost so far, oldest first. It answers while the controller is away."""
    return [models.FailureCost.model_validate(_unjudged(each)) for each in watch.failures()]


def _unjudged(failure: FailureCost) -> dict[str, Any]:
    """Claims are judged only at the end of a run, when the machine's load is known."""
    keys = models.MemberCost.model_fields
    receivers = [{key: getattr(each, key) for key in keys} for each in failure.receivers]
    return {"at_s": failure.at_s, "text": failure.text, "receivers": receivers}


@operation("POST", "/lab/join", 204, "Membership")
def join(watch: Watch) -> None:
    """Open a socket on a lab host, and join the channel with it."""
    _set_member(watch, True)


@operation("POST", "/lab/leave", 204, "Membership")
def leave(watch: Watch) -> None:
    """Close that socket."""
    _set_member(watch, False)


@operation("POST", "/lab/fail", 204, "Failure")
def fail(watch: Watch) -> None:
    """Cut a link, or kill a switch."""
    failure = _lab_body(watch, models.Failure)
    _set_part(watch, failure, up=False, silent=failure.silent)


@operation("POST", "/lab/restore", 204, "Part")
def restore(watch: Watch) -> None:
    """Undo a failure."""
    _set_part(watch, _lab_body(watch, models.Part), up=True, silent=False)


@operation("POST", "/lab/restart", 204)
def restart(watch: Watch) -> None:
    """Kill the controller, and start it again."""
    watch.order(Order("restart"))


def _set_member(watch: Watch, member: bool) -> None:
    wish = _lab_body(watch, models.Membership)
    views = Views(watch)
    if (stream := views.streams.get(wish.channel)) is None:
        views.find(wish.channel)
        raise ConflictError(f"{wish.channel} is not one of the lab's channels; a program must join it")
    host = receiving_host(watch.network, stream.channel, wish.host)
    watch.order(Order("member", member, wish.channel, host.name))


def _set_part(watch: Watch, part: models.Part, up: bool, silent: bool) -> None:
    network = watch.network
    match part.link, part.switch:
        case None, str(switch):
            watch.order(Order("switch", up, name=network.switch(switch), silent=silent))
        case str(name), None:
            ends = {link_id(link): link.forward.end for link in network.links}
            if name not in ends:
                raise unknown("link", name, ends)
            watch.order(Order("links", up, ends=(ends[name],), silent=silent))
        case [a, b], None:
            links = links_between(network, a, b)
            watch.order(Order("links", up, ends=tuple(link.forward.end for link in links), silent=silent))
        case _:
            raise InputError('give either "switch", or "link": an id or two switches')


def _lab_body(watch: Watch, model: type[BodyT]) -> BodyT:
    if watch.lab is None:
        raise NoLabError
    body = _json_body()
    for key in body.keys() - model.model_fields.keys():
        raise unknown("key", key, model.model_fields)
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
