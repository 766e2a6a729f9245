"""What the apps tell each other."""

from dataclasses import dataclass

from os_ken.controller.event import EventBase

from controller.model.network import Endpoint


@dataclass
class HostPortChanged(EventBase):
    end: Endpoint
    up: bool


@dataclass
class RoutesChanged(EventBase):
    pass


@dataclass
class SwitchGone(EventBase):
    switch: str


@dataclass
class SwitchReturned(EventBase):
    """Only its control connection had gone."""

    switch: str


@dataclass
class PacketIn(EventBase):
    end: Endpoint
    data: bytes
    priority_tagged: bool = False
    """It came with a tag of VLAN 0, which is not in `data`."""


class ProbeIn(PacketIn):
    pass


class SignalIn(PacketIn):
    pass


class IgmpIn(PacketIn):
    """Or MLD."""


class StreamIn(PacketIn):
    """Multicast that no tree carries yet."""


class ArpIn(PacketIn):
    pass


class UnicastIn(PacketIn):
    pass
