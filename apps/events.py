"""The os-ken events that our apps send to each other."""

from dataclasses import dataclass

from os_ken.controller.event import EventBase

from qoscast.controller.model.network import SwitchPort


@dataclass
class HostPortChanged(EventBase):
    """A port that faces hosts has come up, or has gone down or turned out to be a link."""

    switch_port: SwitchPort
    up: bool


@dataclass
class EdgePortChanged(EventBase):
    """A host port has become an edge port, or is one no longer. Frames are flooded only between those.

    An edge port is known to lead to no other switch of ours, whereas a new host port may yet turn out to.
    """

    switch_port: SwitchPort
    is_edge: bool


@dataclass
class TopologyChanged(EventBase):
    """The set of links and switches that are up has changed."""


@dataclass
class SwitchGone(EventBase):
    """A switch has failed, and has not merely lost its control connection."""

    switch: str


@dataclass
class SwitchReturned(EventBase):
    """A switch that had lost only its control connection has connected again."""

    switch: str


@dataclass
class PacketIn(EventBase):
    """A switch has sent a frame to the controller. Each subclass stands for one kind of frame."""

    switch_port: SwitchPort
    data: bytes
    priority_tagged: bool = False
    """The frame came with a tag of VLAN 0, which has been removed from `data`."""


class ProbeIn(PacketIn):
    """An LLDP frame has arrived, which may be one of our probes."""


class SignalIn(PacketIn):
    """A frame with a message from one agent to another has arrived."""


class IgmpIn(PacketIn):
    """An IGMP or MLD packet has arrived."""


class StreamIn(PacketIn):
    """A multicast packet that no tree carries yet has arrived."""


class ArpIn(PacketIn):
    """An ARP packet has arrived."""


class UnicastIn(PacketIn):
    """A unicast packet for which its switch has no flow has arrived."""
