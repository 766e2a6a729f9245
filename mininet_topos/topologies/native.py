"""The native topology format, in YAML or JSON."""

import re
from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field, field_validator

from controller.model.errors import InputError, unknown
from controller.model.network import (
    DEFAULT_BANDWIDTH,
    MAX_LINKS,
    MAX_SWITCHES,
    Arc,
    Metrics,
    Network,
    build_network,
)
from controller.model.units import MBIT, MS
from mininet_topos.documents import FORMAT_VERSION, Delay, Document, Name, Rate, Schema, Version

Cost = Annotated[float, Field(ge=0, le=1e15, allow_inf_nan=False)]


class BackEntry(Schema):
    delay: Delay | None = None
    bandwidth: Rate | None = None
    cost: Cost | None = None


class LinkEntry(Schema):
    a: Name
    b: Name
    delay: Delay
    bandwidth: Rate = DEFAULT_BANDWIDTH
    cost: Cost = 1
    back: BackEntry | None = None


class TopologyFile(Schema):
    version: Version = FORMAT_VERSION
    switches: dict[Name, dict[str, Any] | None] | None = None
    links: list[LinkEntry]
    hosts: dict[Name, Name] | None = None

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
    for index, link in enumerate(file.links):
        for key, end in ("a", link.a), ("b", link.b):
            if end not in switches:
                raise document.error(("links", index, key), unknown("switch", end, switches))
        if link.a == link.b:
            notes.append(f"dropped the link from {link.a} to itself")
            continue
        there = Metrics(link.delay, link.cost, link.bandwidth)
        differences = link.back.model_dump(exclude_none=True) if link.back else {}
        links.append((link.a, link.b, there, replace(there, **differences)))
    for host, switch in (file.hosts or {}).items():
        if switch not in switches:
            raise document.error(("hosts", host), unknown("switch", switch, switches))
    attributes = {name: _with_numbers(values) for name, values in switches.items() if values}
    return replace(build_network(switches, links, file.hosts), attributes=attributes, notes=tuple(notes))


def _with_numbers(value: Any) -> Any:
    """Attributes have no schema, so what looks like a number is one."""
    if isinstance(value, dict):
        return {key: _with_numbers(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [_with_numbers(inner) for inner in value]
    if isinstance(value, str) and re.fullmatch(
        r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?", value
    ):
        return tidy(float(value))
    return value


def tidy(number: float) -> float:
    """12 rather than 12.0."""
    return int(number) if number == int(number) else number


def to_native(network: Network) -> dict[str, Any]:
    """Delays are in ms and bandwidths in Mbit/s, the units of bare numbers."""

    def metrics(arc: Arc) -> dict[str, float]:
        return {
            "delay": tidy(arc.delay / MS),
            "bandwidth": tidy(arc.bandwidth / MBIT),
            "cost": tidy(arc.cost),
        }

    links = []
    for link in network.links:
        there = metrics(link.forward)
        back = {key: value for key, value in metrics(link.back).items() if value != there[key]}
        links.append(
            {"a": link.forward.switch, "b": link.forward.peer, **there} | ({"back": back} if back else {})
        )
    described = {switch: network.attributes.get(switch, {}) for switch in network.switches}
    return {
        "version": FORMAT_VERSION,
        "switches": described if network.attributes else list(described),
        "links": links,
        "hosts": {host.name: host.switch for host in network.hosts},
    }
