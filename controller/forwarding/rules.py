"""Switch rules as values, and the rules that a channel's forwarding asks for.

Per switch and channel there is a flow on the tree's incoming port, which makes loops impossible even in
mid-change, and an ALL group with a bucket per branch. Inside the network a packet carries its stamp as a VLAN
tag; the last switch takes the tag off.

A reserved channel passes a meter where it enters, and gets an 802.1Q tag, which links serve first. A
best-effort channel gets an 802.1ad tag. No rule forwards a tag that a host put on, and links ignore DSCP, so
a host cannot mark its way to priority.
"""

from dataclasses import dataclass, field
from itertools import pairwise

from controller.model.channel import Channel
from controller.model.network import LAB_HOLD_STEP, Host
from controller.model.tree import Forwarding
from controller.model.units import MS, SECOND

CONTROLLER = 0xFFFFFFFD
VLAN_PRESENT = 0x1000
FIRST_STAMP_VLAN = 100
FIRST_HOLD_VLAN = 200
"""From here up, the VLAN id tells the link how many steps to hold the packet back."""

ETH_IP, ETH_ARP, ETH_LLDP = 0x0800, 0x0806, 0x88CC
ETH_SIGNALLING = 0x88B5
"""IEEE's first EtherType for local experiments."""
ETH_RESERVED, ETH_BEST_EFFORT = 0x8100, 0x88A8
TAG_TYPES = (ETH_RESERVED.to_bytes(2), ETH_BEST_EFFORT.to_bytes(2))
IP_IGMP = 2

BURST_TIME = 200 * MS
LEAST_BURST = 8 * 4 * 1518

PRIORITY_CONTROL, PRIORITY_CHANNEL, PRIORITY_UNICAST, PRIORITY_UNICAST_MISS = 400, 300, 200, 100


@dataclass(frozen=True)
class Output:
    port: int


@dataclass(frozen=True)
class ToGroup:
    group: int


@dataclass(frozen=True)
class PushTag:
    vlan: int
    eth_type: int


@dataclass(frozen=True)
class SetTag:
    vlan: int


@dataclass(frozen=True)
class PopTag:
    pass


@dataclass(frozen=True)
class ToMeter:
    meter: int


@dataclass(frozen=True)
class Meter:
    kbps: int
    burst_kbit: int

    @classmethod
    def for_rate(cls, rate: int) -> "Meter":
        return cls(-(-rate // 1000), max(LEAST_BURST, rate * BURST_TIME // SECOND) // 1000)


Action = ToMeter | Output | ToGroup | PushTag | SetTag | PopTag
Actions = tuple[Action, ...]
MatchValue = int | str | tuple[int, int] | tuple[str, str]


@dataclass(frozen=True)
class Match:
    priority: int
    fields: tuple[tuple[str, MatchValue], ...]
    """By their OpenFlow names; a pair is a value and its mask."""

    @classmethod
    def of(cls, priority: int, **fields: MatchValue) -> "Match":
        return cls(priority, tuple(sorted(fields.items())))

    def get(self, name: str) -> MatchValue | None:
        return dict(self.fields).get(name)


@dataclass(frozen=True)
class Rules:
    flows: dict[Match, Actions] = field(default_factory=dict)
    groups: dict[int, tuple[Actions, ...]] = field(default_factory=dict)
    meters: dict[int, Meter] = field(default_factory=dict)


NO_RULES = Rules()

_TO_CONTROLLER = (Output(CONTROLLER),)
_GROUP_BIT = "01:00:00:00:00:00"
BASE_RULES = Rules(
    {
        Match.of(PRIORITY_CONTROL, eth_type=ETH_LLDP): _TO_CONTROLLER,
        Match.of(PRIORITY_CONTROL, eth_type=ETH_SIGNALLING): _TO_CONTROLLER,
        Match.of(PRIORITY_CONTROL, eth_type=ETH_ARP): _TO_CONTROLLER,
        Match.of(PRIORITY_CONTROL, eth_type=ETH_IP, ip_proto=IP_IGMP): _TO_CONTROLLER,
        Match.of(
            PRIORITY_UNICAST_MISS, vlan_vid=0, eth_dst=("00:00:00:00:00:00", _GROUP_BIT)
        ): _TO_CONTROLLER,
    }
)
"""Anything else, such as multicast that nobody wants, is dropped by the switch."""


def channel_rules(channel: Channel, group_id: int, switch: str, forwarding: Forwarding | None) -> Rules:
    """The meter has the group's number. It outlasts the members, and so does its count of drops."""
    at_source = any(source.switch == switch for source in channel.sources)
    meters = {group_id: Meter.for_rate(channel.rate)} if channel.rate and at_source else {}
    if forwarding is None:
        return Rules(meters=meters)
    stream: dict[str, MatchValue] = {"eth_type": ETH_IP, "ipv4_dst": channel.group}
    if not channel.other_sources:
        stream["ipv4_src"] = channel.source.address
    flows: dict[Match, Actions] = {}
    for port, stamp in forwarding.inputs:
        actions: Actions = (ToGroup(group_id),)
        vlan: MatchValue = (VLAN_PRESENT, VLAN_PRESENT)
        if forwarding.stamp is not None:
            tag = PushTag(
                FIRST_STAMP_VLAN + forwarding.stamp, ETH_RESERVED if channel.rate else ETH_BEST_EFFORT
            )
            vlan, actions = 0, (*map(ToMeter, meters), tag, *actions)
        elif stamp is not None:
            vlan = VLAN_PRESENT | FIRST_STAMP_VLAN + stamp
        flows[Match.of(PRIORITY_CHANNEL + (stamp is not None), in_port=port, vlan_vid=vlan, **stream)] = (
            actions
        )
    retag = {port: (SetTag(FIRST_HOLD_VLAN + hold // LAB_HOLD_STEP),) for port, hold in forwarding.holds}
    buckets: list[Actions] = [(*retag.get(port, ()), Output(port)) for port in sorted(forwarding.branches)]
    buckets += [(PopTag(), Output(port)) for port in sorted(forwarding.members)]
    return Rules(flows, {group_id: tuple(buckets)}, meters)


def counting_rules(channel: Channel, source: Host) -> Rules:
    """Counts a source's packets while no tree starts there."""
    return Rules(
        {Match.of(PRIORITY_CHANNEL - 1, in_port=source.port, eth_type=ETH_IP, ipv4_dst=channel.group): ()}
    )


def read_forwarding(channel: Channel, group_id: int, rules: Rules) -> Forwarding | None:
    """What a switch's rules do with a channel, for checking rules that were read back."""
    inputs, group_ids, source_stamp = set(), {group_id} & rules.groups.keys(), None
    buckets: list[Actions] = []
    for match, actions in rules.flows.items():
        if match.get("ipv4_dst") != channel.group or not actions:
            continue
        port, vlan = match.get("in_port"), match.get("vlan_vid")
        stamp = vlan - VLAN_PRESENT - FIRST_STAMP_VLAN if isinstance(vlan, int) and vlan else None
        inputs.add((port if isinstance(port, int) else 0, stamp))
        buckets.append(actions)
        for action in actions:
            if isinstance(action, ToGroup):
                group_ids.add(action.group)
            elif isinstance(action, PushTag):
                source_stamp = action.vlan - FIRST_STAMP_VLAN
    if not inputs and not group_ids:
        return None
    buckets += [bucket for number in group_ids for bucket in rules.groups.get(number, ())]
    outputs = [(a.port, PopTag() in bucket) for bucket in buckets for a in bucket if isinstance(a, Output)]
    branches = frozenset(port for port, untagged in outputs if not untagged)
    members = frozenset(port for port, untagged in outputs if untagged)
    holds = frozenset(
        (output.port, (tag.vlan - FIRST_HOLD_VLAN) * LAB_HOLD_STEP)
        for bucket in buckets
        for tag, output in pairwise(bucket)
        if isinstance(tag, SetTag) and isinstance(output, Output)
    )
    return Forwarding(frozenset(inputs), branches, members, source_stamp, holds)
