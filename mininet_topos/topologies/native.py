"""The native topology format, in YAML or JSON."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from difflib import get_close_matches
from itertools import pairwise
from typing import Annotated, Any

from pydantic import Field, field_validator

from qoscast.controller.model.errors import InputError, unknown_name_error
from qoscast.controller.model.network import (
    DEFAULT_BANDWIDTH,
    DEFAULT_MTU,
    MAX_HOLD,
    MAX_LINKS,
    MAX_MTU,
    MAX_QUEUE_SIZE,
    MAX_SWITCHES,
    MIN_MTU,
    Arc,
    DelayLevel,
    Metrics,
    Network,
    build_network,
)
from qoscast.controller.model.units import MBIT, MS, format_delay, format_loss
from qoscast.mininet_topos.parsing.documents import (
    FORMAT_VERSION,
    Delay,
    Document,
    Loss,
    Name,
    Number,
    Rate,
    Schema,
    Size,
    Version,
)
from qoscast.mininet_topos.parsing.numbers import tidy

MAX_LEVELS = 64
MAX_COST = 1e15
SWITCH_KEYS = ("x", "y", "terminal", "root", "dpid")
_TRUTH = {"yes": True, "on": True, "no": False, "off": False}
Cost = Annotated[Number, Field(ge=0, le=MAX_COST, allow_inf_nan=False)]
QueueSize = Annotated[int, Field(ge=1, le=MAX_QUEUE_SIZE)]
Mtu = Annotated[Size, Field(ge=MIN_MTU, le=MAX_MTU)]
KEYS_FOR_ALL_LINKS = {"loss", "max_queue_size", "mtu"}


class LevelEntry(Schema):
    """One delay level of a link: a delay that MRDC-JOIN may choose, and its cost."""

    delay: Delay
    cost: Cost


Levels = Annotated[list[LevelEntry], Field(max_length=MAX_LEVELS)]


class BackEntry(Schema):
    """The values in which a link's direction from b to a differs from that from a to b."""

    delay: Delay | None = None
    bandwidth: Rate | None = None
    cost: Cost | None = None
    jitter: Delay | None = None
    levels: Levels | None = None
    hold: bool | None = None
    loss: Loss | None = None
    max_queue_size: QueueSize | None = None
    mtu: Mtu | None = None


class LinkEntry(Schema):
    """One link in a topology file."""

    a: Name
    b: Name
    delay: Delay
    bandwidth: Rate = DEFAULT_BANDWIDTH
    cost: Cost = 1
    jitter: Delay = 0
    levels: Levels = Field(default_factory=list)
    hold: bool = True
    loss: Loss = 0
    max_queue_size: QueueSize | None = None
    mtu: Mtu = DEFAULT_MTU
    back: BackEntry | None = None


class TopologyFile(Schema):
    """The top-level keys of a topology file. Those that a link has too are the defaults for all links."""

    version: Version = FORMAT_VERSION
    switches: dict[Name, dict[str, Any] | None] | None = None
    links: list[LinkEntry]
    hosts: dict[Name, Name] | None = None
    loss: Loss = 0
    max_queue_size: QueueSize | None = None
    mtu: Mtu = DEFAULT_MTU

    @field_validator("switches", mode="before")
    @classmethod
    def _list_as_mapping(cls, value: Any) -> Any:
        if isinstance(value, dict):
            return value
        if not isinstance(value, list) or not all(isinstance(name, str) for name in value):
            raise InputError("must be a list of names, or a mapping from name to attributes")
        return dict.fromkeys(value)

    @field_validator("links", mode="before")
    @classmethod
    def _not_too_many(cls, value: Any) -> Any:
        if isinstance(value, list) and len(value) > MAX_LINKS:
            raise InputError(f"more than the limit of {MAX_LINKS:,} links")
        return value


def read_native(document: Document) -> Network:
    file = document.validate(TopologyFile)
    switches = file.switches or dict.fromkeys(end for link in file.links for end in (link.a, link.b))
    if not 1 <= len(switches) <= MAX_SWITCHES:
        raise document.error((), f"must have 1 to {MAX_SWITCHES:,} switches, but has {len(switches):,}")
    links, notes = [], []
    for_all = KEYS_FOR_ALL_LINKS & file.model_fields_set
    for index, link in enumerate(file.links):
        for key, end in ("a", link.a), ("b", link.b):
            if end not in switches:
                raise document.error(("links", index, key), unknown_name_error("switch", end, switches))
        if link.a == link.b:
            notes.append(f"dropped the link from {link.a} to itself")
            continue
        if inherited := for_all - link.model_fields_set:
            link = link.model_copy(update={key: getattr(file, key) for key in inherited})
        with document.at("links", index):
            there = _metrics(link)
            differences = {key: value for key, value in link.back or () if value is not None}
        with document.at("links", index, "back"):
            back = _metrics(link.model_copy(update=differences)) if differences else there
        links.append((link.a, link.b, there, back))
    for host, switch in (file.hosts or {}).items():
        if switch not in switches:
            raise document.error(("hosts", host), unknown_name_error("switch", switch, switches))
    attributes = switch_attributes(switches, notes)
    network = build_network(switches, links, file.hosts)
    notes += letter_case_notes(network.switches)
    return replace(network, attributes=attributes, notes=tuple(notes), host_mtu=file.mtu)


def letter_case_notes(switches: Iterable[str]) -> list[str]:
    """Names that differ only in letter case are usually one switch, typed in two ways."""
    spellings = defaultdict(list)
    for name in switches:
        spellings[name.casefold()].append(repr(name))
    alike = [" and ".join(names[:4]) for names in spellings.values() if len(names) > 1]
    listed = "; ".join(alike[:5]) + ("; ..." if alike[5:] else "")
    return [f"kept names that differ only in letter case as separate switches: {listed}"] if alike else []


def switch_attributes(
    switches: dict[str, dict[str, Any] | None], notes: list[str]
) -> dict[str, dict[str, Any]]:
    """Reads the switches' attributes. Any key is allowed, so a likely misspelling only adds a note."""
    found = {name: _attributes(values) for name, values in switches.items() if values}
    unknown = dict.fromkeys(
        key for values in found.values() for key in values if key.strip().lower() not in SWITCH_KEYS
    )
    for key in list(unknown)[:100]:
        for meant in get_close_matches(key.lower()[:60], SWITCH_KEYS, n=1, cutoff=0.75):
            notes.append(f"ignored the switches' {key[:60]!r}; did you mean {meant!r}?")
    return found


def _attributes(values: dict[str, Any]) -> dict[str, Any]:
    found = {}
    for given, value in values.items():
        proper = given.strip().lower()
        key = proper if proper in SWITCH_KEYS and proper not in values else given
        found[key] = _typed(value)
        if key in ("terminal", "root"):
            found[key] = _TRUTH.get(str(value).lower(), found[key])
        elif key in ("x", "y") and re.fullmatch("-?[0-9]+,[0-9]+", str(value)):
            found[key] = _typed(value.replace(",", "."))
        elif key == "dpid" and str(found[key]) != value:  # 1e3 is hexadecimal here.
            found[key] = value
    return found


def _metrics(link: LinkEntry) -> Metrics:
    levels = tuple(
        DelayLevel(each.delay, each.cost) for each in sorted(link.levels, key=lambda each: each.delay)
    )
    least = link.delay + link.jitter
    if levels and not link.hold:
        raise InputError("a link with hold: false has no levels")
    if levels and not least <= levels[0].delay <= levels[-1].delay <= least + MAX_HOLD:
        allowed = f"{format_delay(least)}, its delay and jitter, to {format_delay(least + MAX_HOLD)}"
        raise InputError(f"its levels must be from {allowed}")
    if any(slower.cost > quicker.cost for quicker, slower in pairwise(levels)):
        raise InputError("a slower level must not cost more")
    return Metrics(
        link.delay,
        link.cost,
        link.bandwidth,
        link.jitter,
        levels,
        link.hold,
        link.loss,
        link.max_queue_size,
        link.mtu,
    )


def _typed(value: Any) -> Any:
    """Converts text that looks like a number or a truth value, since attributes have no schema."""
    if isinstance(value, dict):
        return {key: _typed(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [_typed(inner) for inner in value]
    if isinstance(value, str) and re.fullmatch(
        r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?", value
    ):
        return tidy(float(value))
    if isinstance(value, str) and value.lower() in ("true", "false"):
        return value.lower() == "true"
    return value


def to_native(network: Network) -> dict[str, Any]:
    """Delays are in ms and bandwidths in Mbit/s, the units of bare numbers."""

    def metrics(arc: Arc) -> dict[str, object]:
        return {
            "delay": tidy(arc.least_delay / MS),
            "bandwidth": tidy(arc.bandwidth / MBIT),
            "cost": tidy(arc.cost),
            "jitter": tidy(arc.jitter / MS),
            "levels": [{"delay": tidy(level.delay / MS), "cost": tidy(level.cost)} for level in arc.levels],
            "hold": bool(arc.hold_step),
            "loss": format_loss(arc.loss),
            "max_queue_size": arc.max_queue_size,
            "mtu": arc.mtu,
        }

    defaults = {"jitter": 0, "levels": [], "hold": True, "loss": "0%", "mtu": network.host_mtu}
    links = []
    for link in network.links:
        there = metrics(link.forward)
        back = {key: value for key, value in metrics(link.back).items() if value != there[key]}
        if link.back.max_queue_size is None and "max_queue_size" in back:
            back["max_queue_size"] = MAX_QUEUE_SIZE  # `back` has no way to say that it has no limit.
        given = {key: value for key, value in there.items() if value != defaults.get(key)}
        links.append(
            {"a": link.forward.switch, "b": link.forward.peer, **given} | ({"back": back} if back else {})
        )
    described = {switch: network.attributes.get(switch, {}) for switch in network.switches}
    return {
        "version": FORMAT_VERSION,
        "switches": described if network.attributes else list(described),
        "links": links,
        "hosts": {host.name: host.switch for host in network.hosts},
    } | ({"mtu": network.host_mtu} if network.host_mtu != DEFAULT_MTU else {})
