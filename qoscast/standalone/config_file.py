"""The stand-alone controller's configuration: a topology and a scenario's channels, all optional."""

import re
from collections import defaultdict
from dataclasses import fields, replace
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, field_validator

from qoscast.controller.config.controller import HOP_ALLOWANCE, Signalling
from qoscast.controller.config.standalone import ArcConfig, HostConfig, LinkConfig, StandaloneConfig
from qoscast.controller.forwarding.capabilities import LAST_REAL_PORT
from qoscast.controller.model.errors import InputError, unknown_name_error
from qoscast.controller.model.network import (
    MAX_LINKS,
    Arc,
    Host,
    Metrics,
    Network,
    build_network,
    datapath_ids,
)
from qoscast.controller.model.units import parse_delay
from qoscast.mininet_topos.parsing.documents import (
    FORMAT_VERSION,
    Delay,
    Document,
    Loss,
    Name,
    Rate,
    Schema,
    Version,
)
from qoscast.mininet_topos.parsing.yaml_json import read_document
from qoscast.mininet_topos.scenarios.reader import read_streams
from qoscast.mininet_topos.scenarios.schema import MAX_CHANNELS, ChannelEntry
from qoscast.mininet_topos.topologies import load_topology
from qoscast.mininet_topos.topologies.aliases import machine_aliases
from qoscast.mininet_topos.topologies.native import (
    BackEntry,
    Mtu,
    QueueSize,
    TopologyFile,
    read_native,
    switch_attributes,
)

NO_NETWORK = Network((), (), ())
_OWN_SUFFIXES = (".yaml", ".yml", ".json")
_LAB_KEYS = ("duration", "seed", "events")
_LAB_CHANNEL_KEYS = ("members", "traffic", "send_rate", "packet_size")


def _host_address(value: object) -> str:
    try:
        address = IPv4Address(str(value).strip())
    except ValueError:
        raise InputError(f"{str(value)[:50]!r} is not an IPv4 address; write it like 10.0.0.1") from None
    if address.is_multicast or address.is_unspecified:
        raise InputError(f"{address} is not a host's address")
    return str(address)


def _host_address6(value: object) -> str:
    try:
        return str(IPv6Address(str(value).strip()))
    except ValueError:
        raise InputError(f"{str(value)[:50]!r} is not an IPv6 address; write it like fd00::1") from None


def _datapath_id(value: object) -> int:
    digits = str(value).strip().casefold().removeprefix("0x").replace(":", "")
    if not re.fullmatch("[0-9a-f]{1,16}", digits):
        raise InputError("must be up to 16 hexadecimal digits, as Mininet and ovs-ofctl write it")
    return int(digits, 16)


def _is_on(value: object) -> bool:
    """Accepts true or false, and also the BFD interval that a scenario has for this key."""
    word = str(value).strip().casefold()
    if word in ("true", "yes", "on", "false", "no", "off"):
        return word in ("true", "yes", "on")
    try:
        return parse_delay(value) > 0
    except InputError:
        raise InputError("must be true or false") from None


PortNumber = Annotated[int, Field(ge=1, le=LAST_REAL_PORT)]


class HostEntry(Schema):
    """One entry under `hosts`."""

    address: Annotated[str, BeforeValidator(_host_address)] | None = None
    address6: Annotated[str, BeforeValidator(_host_address6)] | None = None
    switch: Name | None = None
    port: PortNumber | None = None


class PartialLink(BackEntry):
    """One entry under `links`. What it leaves out comes from the topology, or is discovered."""

    a: Name
    b: Name
    a_port: PortNumber | None = None
    back: BackEntry | None = None


def _host_entry(value: object) -> object:
    """A host that is given as one string is its address or, as in a topology, its switch."""
    if not isinstance(value, str):
        return value
    return {"address" if re.fullmatch(r"\s*\d+(\.\d+){2,}(/\d+)?\s*", value) else "switch": value}


class ConfigurationFile(Schema):
    """The keys of the file. A scenario's own keys are accepted, so that a scenario can serve as one."""

    version: Version = FORMAT_VERSION
    topology: Any = None
    switches: dict[Name, dict[str, Any] | None] = Field(default_factory=dict)
    links: Annotated[list[PartialLink], Field(max_length=MAX_LINKS)] = Field(default_factory=list)
    hosts: dict[Name, Annotated[HostEntry, BeforeValidator(_host_entry)]] = Field(default_factory=dict)
    channels: Annotated[list[ChannelEntry], Field(max_length=MAX_CHANNELS)] = Field(default_factory=list)
    bandwidth: Rate | None = None
    loss: Loss | None = None
    max_queue_size: QueueSize | None = None
    mtu: Mtu | None = None
    other_links: bool = True
    hop_allowance: Delay = HOP_ALLOWANCE
    signalling: Annotated[Signalling, BeforeValidator(lambda word: str(word).strip().casefold())] = (
        Signalling.WIRE
    )
    bfd: Annotated[bool, BeforeValidator(_is_on)] = False
    duration: Any = None
    seed: Any = None
    events: Any = None

    @field_validator("switches", mode="before")
    @classmethod
    def _as_in_a_topology(cls, value: Any) -> Any:
        return (
            TopologyFile.model_validate({"switches": value, "links": []}).switches
            if isinstance(value, list)
            else value
        )


def read_configuration(spec: str | None) -> StandaloneConfig:
    """`spec` is a configuration, a scenario or any topology."""
    if spec is None:
        return _settings(Document("", {}), Path())
    if Path(spec).suffix.lower() in _OWN_SUFFIXES:
        document = read_document(Path(spec))
        if not isinstance(document.data, dict) or "nodes" not in document.data:
            return _settings(document, Path(spec).parent)
    return _settings(Document(spec, {}), Path(), load_topology(spec))


def _settings(document: Document, folder: Path, topology: Network | None = None) -> StandaloneConfig:
    file = document.validate(ConfigurationFile)
    topology = topology or _topology(document, file, folder)
    listed = [*topology.switches, *file.switches]
    for index, link in enumerate(file.links):
        for key, end in ("a", link.a), ("b", link.b):
            if topology.switches and end not in listed:
                raise document.error(("links", index, key), unknown_name_error("switch", end, listed))
    described = topology if topology.switches else _as_network(file)
    hosts = _hosts(document, file, described)
    sources = tuple(Host(name, "", 0, 0, each.address, "", each.address6) for name, each in hosts.items())
    entries = [entry.model_copy(update={"members": []}) for entry in file.channels]
    streams = read_streams(document, Network((), (), sources), entries, folder)
    notes = list(topology.notes)
    attributes = topology.attributes | switch_attributes(file.switches, notes)
    bridges = machine_aliases(described).switches
    return StandaloneConfig(
        channels=tuple(stream.channel for stream in streams),
        switch_names=_switch_names(document, attributes),
        aliases={
            (n, bridges[name]): name for name, n in datapath_ids(described).items() if bridges[name] != name
        },
        links=_links(file, topology),
        other_links=file.other_links,
        hosts={host.address: host for host in reversed(hosts.values())},
        bandwidth=file.bandwidth,
        allowance=file.hop_allowance,
        signalling=file.signalling,
        bfd=file.bfd,
        notes=(*notes, *_unused(file)),
    )


def _topology(document: Document, file: ConfigurationFile, folder: Path) -> Network:
    if file.topology is None:
        return NO_NETWORK
    if isinstance(file.topology, dict):
        return read_native(document.part("topology"))
    with document.at("topology"):
        if not isinstance(file.topology, str):
            raise InputError("must be a file, waxman:nodes=20, topohub:topozoo/Abilene, or a mapping")
        return load_topology(file.topology, folder)


def _as_network(file: ConfigurationFile) -> Network:
    """Builds a network only to number its switches and hosts as the lab and `mn --custom` would."""
    links = [(link.a, link.b, Metrics(0), Metrics(0)) for link in file.links if link.a != link.b]
    homes = {name: host.switch for name, host in file.hosts.items() if host.switch and not host.address}
    switches = {*file.switches, *(end for link in file.links for end in (link.a, link.b))}
    return build_network(switches, links, {name: home for name, home in homes.items() if home in switches})


def _switch_names(document: Document, switches: dict[str, dict[str, Any]]) -> dict[int, str]:
    names: dict[int, str] = {}
    for name, attributes in switches.items():
        if (text := attributes.get("dpid")) is not None:
            with document.at("switches", name, "dpid"):
                if (owner := names.setdefault(_datapath_id(text), name)) != name:
                    raise InputError(f"is already the datapath id of {owner}")
    return names


def _links(file: ConfigurationFile, topology: Network) -> tuple[LinkConfig, ...]:
    def whole(arc: Arc) -> ArcConfig:
        return ArcConfig(arc.least_delay, arc.bandwidth, arc.cost, arc.jitter, arc.loss, arc.mtu)

    def amended(arc: ArcConfig, *entries: BackEntry | None) -> ArcConfig:
        for entry in filter(None, entries):
            given = entry.model_dump(include={each.name for each in fields(ArcConfig)}, exclude_none=True)
            arc = replace(arc, **given)
        return arc

    for_all = BackEntry.model_construct(loss=file.loss, mtu=file.mtu)
    blank = amended(ArcConfig(), for_all)
    links = [
        LinkConfig(*link.switches, amended(whole(link.forward), for_all), amended(whole(link.back), for_all))
        for link in topology.links
    ]
    unamended: defaultdict[frozenset[str], list[int]] = defaultdict(list)
    for index, link in enumerate(links):
        unamended[frozenset((link.a, link.b))].append(index)
    for entry in file.links:
        if not (indexes := unamended[frozenset((entry.a, entry.b))]):
            indexes.append(len(links))
            links.append(LinkConfig(entry.a, entry.b, blank, blank))
        old = links[index := indexes.pop(0)]
        there, back = (old.there, old.back) if old.a == entry.a else (old.back, old.there)
        arcs = amended(there, entry), amended(back, entry, entry.back)
        links[index] = LinkConfig(entry.a, entry.b, *arcs, entry.a_port)
    return tuple(links)


def _hosts(document: Document, file: ConfigurationFile, described: Network) -> dict[str, HostConfig]:
    """Returns the hosts by name. Of several names for one address, the first is used."""

    def by_convention(name: str) -> HostConfig | None:
        host = described.hosts_by_name.get(name)
        if host is None and re.fullmatch(r"h[1-9][0-9]{0,6}", name):
            host = Host(name, "", 0, int(name[1:]))
        return HostConfig(name, host.address, host.address6) if host else None

    hosts: dict[str, HostConfig] = {}
    owners: dict[object, str] = {}
    for name, entry in file.hosts.items():
        with document.at("hosts", name):
            host = HostConfig(name, entry.address) if entry.address else by_convention(name)
            if host is None:
                raise InputError("needs an address, like 10.0.0.1")
            if entry.port is not None and entry.switch is None:
                raise InputError("has a port, so it needs a switch")
            place = (entry.switch, entry.port) if entry.switch and entry.port else None
            for what, key in (f"the address {host.address}", host.address), ("that port", place):
                if key and (owner := owners.setdefault(key, name)) != name:
                    raise InputError(f"{owner} has {what} already")
            hosts[name] = replace(host, address6=entry.address6 or host.address6, place=place)
    for index, channel in enumerate(file.channels):
        for name in channel.sources:
            if name not in hosts:
                with document.at("channels", index, "sources"):
                    hosts[name] = by_convention(name) or _named_by_address(name, hosts)
    for name in described.hosts_by_name:
        if name not in hosts and (host := by_convention(name)):
            hosts[name] = host
    return hosts


def _named_by_address(name: str, hosts: dict[str, HostConfig]) -> HostConfig:
    if re.fullmatch(r"[\d.]+", name):
        address = _host_address(name)
        return next((host for host in hosts.values() if host.address == address), HostConfig(name, address))
    raise InputError(f"{unknown_name_error('host', name, hosts)}. Give its IPv4 address here, or under hosts")


def _unused(file: ConfigurationFile) -> list[str]:
    keys = [key for key in _LAB_KEYS if key in file.model_fields_set]
    keys += [key for key in _LAB_CHANNEL_KEYS if any(key in each.model_fields_set for each in file.channels)]
    note = f"only the lab and the simulator use {', '.join(keys)}; here, hosts join and send by themselves"
    return [note] if keys else []
