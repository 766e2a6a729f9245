"""The API's bodies.

The OpenAPI description is made from these classes, so their names and docstrings are part of the API.
"""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from qoscast.controller.model.channel import MemberState
from qoscast.controller.model.mfib import ProtectionLevel

API_VERSION = 1


class Body(BaseModel):
    """The base of every body. It refuses unknown keys, and makes a field's docstring its description."""

    model_config = ConfigDict(use_attribute_docstrings=True, extra="forbid")


class Problem(Body):
    error: str


class Speed(Body):
    speed: float
    """Simulated seconds in each real second, from 0.001 to 1."""


class Clock(Speed):
    """How fast simulated time passes."""

    reached_speed: float | None
    """Null while the machine keeps up. Otherwise the lower speed that it has lately reached."""


class Status(Body):
    api_version: int
    version: str
    mode: Literal["lab", "controller", "sim"]
    """The simulator takes the same requests as a lab, but its packets and times are simulated."""
    title: str
    time_s: float
    """Since the lab's time zero, or since the dashboard started. Every other time is on this clock."""
    controller: Literal["up", "recovering", "down"]
    """Unless it is up, all but measurements and failed parts is the last that it said."""
    topology_revision: int
    """Grows when switches, links or hosts are discovered."""
    switches: int
    links: int
    switches_down: list[str]
    """As the controller sees it, and what the lab has failed."""
    links_down: list[str]
    messages: dict[str, int]
    """Protocol messages by name, since the controller started."""
    clock: Clock | None = None
    """Only in the simulator."""


class Switch(Body):
    name: str
    x: float
    """From 0 to 1, from its coordinates or else computed."""
    y: float
    """Upwards."""
    up: bool


class Direction(Body):
    delay_ms: float
    """As planned with: the allowance for switching is included."""
    cost: float
    bandwidth_mbit: float


class Link(Body):
    id: str
    a: str
    a_port: int
    b: str
    b_port: int
    up: bool
    forward: Direction
    back: Direction


class Host(Body):
    name: str
    switch: str
    port: int
    address: str


class Topology(Body):
    revision: int
    switches: list[Switch]
    links: list[Link]
    hosts: list[Host]


class Layout(Body):
    """Other positions for the switches, chosen so that few links cross."""

    switches: list[Switch]
    crossings: int | None
    """Pairs of links that cross, if drawn straight. Null if the network is too large to count them."""
    topology_crossings: int | None
    """The same, at the positions that /topology gives."""


class SavedScenario(Body):
    text: str
    """A scenario file, in YAML."""


class Channel(Body):
    name: str
    group: str
    sources: list[str]
    source_switches: list[str]
    rate_mbit: float
    """Reserved on each link of the tree. 0 is best effort."""
    delay_bound_ms: float
    protocol: str
    """The one that runs it."""
    lab_traffic: bool
    """The lab sends and measures a stream on it."""
    settings: dict[str, Any]
    """Every key, in the form that PUT takes."""


class Measured(Body):
    """From packets. A null was not measured."""

    at: Literal["host", "switch"]
    """The host's socket; or, for others than the lab's own receivers, the counters of its switch."""
    rate_mbit: float
    """At the host, over the last second; at the switch, over the last four."""
    delay_ms: float | None = None
    """The median over the same time."""
    max_delay_ms: float | None = None
    received: int | None = None
    """Since it joined, as are those below."""
    lost: int | None = None
    duplicates: int | None = None
    longest_gap_ms: float | None = None


class Member(Body):
    channel: str
    host: str
    """Its name, or SWITCH:PORT if it has none."""
    switch: str
    port: int
    standing: MemberState
    on_detour: bool
    on_second_path: bool
    """Its first path is cut or late, so `path` is its second path until the repair."""
    reason: str
    """Why it is refused; or, if it is cut off, why no detour helps."""
    delay_bound_ms: float
    planned_delay_ms: float | None
    path: list[str]
    """The switches that its packets pass now."""
    second_path: list[str]
    """On a hitless channel: the switches that its second copy passes. Empty if it gets none."""
    second_delay_ms: float | None
    """As planned for that path."""
    protection: ProtectionLevel | None
    protection_reason: str
    lab_receiver: bool
    """It is the lab's own socket, so /lab/leave ends it."""
    measured: Measured | None


class MemberCost(Body):
    """What one failure cost one member, from its packets. A null figure was not measured."""

    channel: str
    host: str
    protection: ProtectionLevel | None
    """As claimed just before the failure."""
    protection_reason: str
    lost: int | None
    late: int | None
    gap_ms: float | None
    stream_back: bool | None
    """False if no packet has come since the loss."""


class FailureCost(Body):
    """A failure of a link, a switch or the controller, and the members that it affected."""

    at_s: float
    text: str
    receivers: list[MemberCost]


class Hop(Body):
    """One direction of a link."""

    link: str
    switch: str
    peer: str


class Detour(Body):
    protects: Hop
    links: list[Hop]


class Tree(Body):
    """What the controller has told the switches."""

    channel: str
    cost: float
    """Of `links` and `detour_links`."""
    links: list[Hop]
    detour_links: list[Hop]
    """Detours that carry the stream now."""
    detours: list[Detour]
    """Those that stand by."""
    second_cost: float
    second_links: list[Hop]
    """The second tree of a hitless channel, which always carries a copy of the stream."""


class Reservation(Hop):
    reserved_mbit: float
    background_mbit: float
    reservable_mbit: float
    channels: dict[str, float]
    """All that each channel has reserved here, in Mbit/s."""
    second_trees: dict[str, float]
    """The part of that which is for a channel's second tree."""


class Leg(Hop):
    delay_ms: float
    total_ms: float
    detour: bool


class Explanation(Body):
    channel: str
    host: str
    served: bool
    summary: str
    standing: MemberState | None
    """Null for a host that has not joined."""
    delay_bound_ms: float
    planned_delay_ms: float | None
    spare_ms: float | None
    switching_ms: float | None
    """The part of the planned delay that is an allowance for switching."""
    least_delay_ms: float | None
    """Over the links that are up, whatever their bandwidth. Null if there is no path."""
    legs: list[Leg]
    second_legs: list[Leg]
    """Its second path, if it has one."""
    member: Member | None


class Message(Body):
    name: str
    meaning: str
    content: str
    """For people; its form may change."""
    addressee: str | None = None
    """The switch that it is being relayed to, if not the neighbour."""
    repeats: int
    """How often it has been sent again, for want of an acknowledgement. A repeat is not an event."""
    arrived_s: float | None = None
    """In an episode, once the neighbour has it."""


EventType = Literal[
    "join",
    "leave",
    "message",
    "branch",
    "member",
    "link",
    "switch",
    "channel",
    "topology",
    "controller",
    "lost",
]


class Event(Body):
    """Keys that do not apply are left out."""

    id: int
    type: EventType
    at_s: float
    text: str
    channel: str | None = None
    host: str | None = None
    switch: str | None = None
    peer: str | None = None
    link: str | None = None
    up: bool | None = None
    """Whether the link, switch, branch, channel or controller has come or gone."""
    standing: MemberState | None = None
    message: Message | None = None
    sentence: str | None = None
    """For a message: what it says, in one plain sentence. Its form may change."""
    served_by: Literal["detour", "second_path"] | None = None
    """The member's branch is cut off, but it gets the stream in this way, along `route`."""
    route: list[Hop] | None = None
    swap_reason: str | None = None
    """The member has moved to a new tree, such as "a cheaper tree (cost 12, was 15)"."""


class EpisodeSummary(Body):
    id: int
    channel: str
    kind: Literal["join", "leave", "repair", "other"]
    title: str
    at_s: float
    duration_ms: float
    messages: int
    swap_reason: str = ""
    """Set if the controller swapped the tree for a better one."""


class Episode(EpisodeSummary):
    """One burst of a channel's signalling, with its cause."""

    before: list[Hop]
    """The agents' branches when it began."""
    standings: dict[str, MemberState]
    """Of each member then; and so too the failed parts."""
    links_down: list[str]
    switches_down: list[str]
    rerouted: list[Event]
    """The last event of each member that was then on a detour or its second path."""
    steps: list[Event]
    truncated: bool


class State(Body):
    """All that changes, in one answer."""

    status: Status
    channels: list[Channel]
    members: list[Member]
    trees: list[Tree]
    reservations: list[Reservation]
    episodes: list[EpisodeSummary]


class Picture(Body):
    """What one host has decoded of one channel's video."""

    channel: str
    host: str
    frames: int
    """How many it has decoded."""
    damaged_frames: int
    """How many of those differ from the frames that were sent."""
    missing_frames: int
    """How many it never decoded. They are counted when the next intact frame comes."""
    damaged: bool
    """Whether the latest frame is damaged."""
    age_s: float | None
    """The time since the latest one was decoded."""
    jpeg: str | None
    """The latest one, in base64."""


class Membership(Body):
    channel: str
    host: str


class Part(Body):
    """A link or a switch."""

    link: str | list[str] | None = Field(None, examples=["s1:2", ["s1", "s2"]])
    """An id, or two switches for every link between them."""
    switch: str | None = None


class Failure(Part):
    silent: bool = False
    """A link keeps its carrier, and a switch freezes."""
