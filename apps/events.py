"""What the apps tell each other."""

from dataclasses import dataclass

from os_ken.controller.event import EventBase

from qoscast.controller.model.network import SwitchPort


@dataclass
class HostPortChanged(EventBase):
    switch_port: SwitchPort
    up: bool


@dataclass
class TopologyChanged(EventBase):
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
    switch_port: SwitchPort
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
