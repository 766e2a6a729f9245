"""Switch rules as values, and the rules that every switch has."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache, partial

from qoscast.controller.model.groups import is_ipv6
from qoscast.controller.model.units import MS, SECOND

IN_PORT, CONTROLLER = 0xFFFFFFF8, 0xFFFFFFFD
BFD_ADDRESS = "169.254.1.0"
VLAN_PRESENT = 0x1000
UNTAGGED, PRIORITY_TAGGED = 0, VLAN_PRESENT
"""A tag with VLAN id 0 carries only a priority (IEEE 802.1Q), so a host that sends one is on no VLAN."""
ANY_TAG = (VLAN_PRESENT, VLAN_PRESENT)
NO_VLAN = (0, 0x0FFF)
"""Matches both. Only a match that is sure of a tag may remove it, so a flow that forwards cannot use this."""
FIRST_STAMP_VLAN = 100
FIRST_HOLD_VLAN = 200
"""From here up, the VLAN id tells the link how many steps to hold the packet back."""
MARK_PREFIX = 0x0271
"""Starts the source MAC address of every channel's packets on links."""

ETH_IP, ETH_IPV6, ETH_ARP, ETH_LLDP = 0x0800, 0x86DD, 0x0806, 0x88CC
ETH_SIGNALLING = 0x88B5
"""IEEE's first EtherType for local experiments."""
ETH_RESERVED, ETH_BEST_EFFORT = 0x8100, 0x88A8
TAG_TYPES = (ETH_RESERVED.to_bytes(2), ETH_BEST_EFFORT.to_bytes(2))
IP_IGMP, IP_ICMPV6 = 2, 58
MLD_TYPES = (130, 131, 132, 143)

HOST_PACKETS_PER_SECOND, HOST_PACKET_BURST = 200, 400
"""What one host port may send to the controller."""
FIRST_HOST_METER, FIRST_STREAM_METER = 20_000, 40_000
"""New streams have a meter of their own, so that they cannot crowd out a port's reports."""
FLOOD_PACKETS_PER_SECOND, FLOOD_PACKET_BURST = 100, 200
"""What one host port may send to all other hosts."""
FIRST_FLOOD_METER = 30_000

BURST_TIME = 200 * MS
LEAST_BURST = 72_000
"""In bytes: the fragments of the largest UDP datagram, with their headers."""

PRIORITY_CONTROL, PRIORITY_CHANNEL, PRIORITY_UNICAST, PRIORITY_UNICAST_MISS = 400, 300, 200, 100
PRIORITY_BUFFER, PRIORITY_SENDER, PRIORITY_LINK_LOCAL, PRIORITY_NEW_STREAM = 350, 70, 60, 50
PRIORITY_HOST_VLAN = 49
PRIORITY_FLOOD_TREE, PRIORITY_FLOOD_ENTRY = 320, 61


@dataclass(frozen=True, slots=True)
class Output:
    """The action that sends a packet out of a port."""

    port: int


@dataclass(frozen=True, slots=True)
class ToGroup:
    """The action that hands a packet to a group."""

    group: int


@dataclass(frozen=True, slots=True)
class PushTag:
    """The action that adds a VLAN tag."""

    vlan: int
    eth_type: int


@dataclass(frozen=True, slots=True)
class SetTag:
    """The action that changes the VLAN id."""

    vlan: int


@dataclass(frozen=True, slots=True)
class PopTag:
    """The action that removes the VLAN tag."""


@dataclass(frozen=True, slots=True)
class SetEthSrc:
    """The action that changes the source MAC address."""

    mac: str


@dataclass(frozen=True, slots=True)
class WatchPort:
    """Opens each bucket of a fast-failover group: the bucket is used while the port or the group is live."""

    port: int
    group: int | None = None


@dataclass(frozen=True, slots=True)
class UnknownAction:
    """An action that was read back from a switch, and that qoscast never installs."""


@dataclass(frozen=True, slots=True)
class ToMeter:
    """The instruction that passes a packet through a meter."""

    meter: int


@dataclass(frozen=True, slots=True)
class Meter:
    """A meter that drops what exceeds its rate and burst. It counts in kbit, or in packets."""

    per_second: int
    burst: int
    packets: bool = False

    @classmethod
    def for_rate(cls, rate: int, burst: int | None = None) -> "Meter":
        """`rate` is in bits a second, and `burst` in bytes."""
        return cls(-(-rate // 1000), -(-8 * (burst or usual_burst(rate)) // 1000))


def usual_burst(rate: int) -> int:
    """Returns the burst, in bytes, of a channel that states none."""
    return max(LEAST_BURST, rate * BURST_TIME // (8 * SECOND))


Action = ToMeter | Output | ToGroup | PushTag | SetTag | SetEthSrc | WatchPort | UnknownAction | PopTag
Actions = tuple[Action, ...]
MatchValue = int | str | tuple[int, int] | tuple[str, str]


@lru_cache(2**15)
def _shared(pair: tuple[str, MatchValue]) -> tuple[str, MatchValue]:
    """Gives one shared object for equal pairs. Copies would be most of a large controller's memory."""
    return pair


@dataclass(frozen=True, slots=True)
class Match:
    """The priority and the match fields of a flow. Together they identify it on its switch."""

    priority: int
    fields: tuple[tuple[str, MatchValue], ...]
    """By their OpenFlow names; a pair is a value and its mask."""

    @classmethod
    def of(cls, priority: int, **fields: MatchValue) -> "Match":
        return cls(priority, tuple(map(_shared, sorted(fields.items()))))

    def get(self, name: str) -> MatchValue | None:
        for field_name, value in self.fields:
            if field_name == name:
                return value
        return None


@dataclass(frozen=True, slots=True)
class Rules:
    """A set of flows, groups and meters for one switch. A group is given as its buckets."""

    flows: dict[Match, Actions] = field(default_factory=dict)
    groups: dict[int, tuple[Actions, ...]] = field(default_factory=dict)
    meters: dict[int, Meter] = field(default_factory=dict)


NO_RULES = Rules()


def merged(parts: Iterable[Rules]) -> Rules:
    whole = Rules()
    for part in parts:
        whole.flows.update(part.flows)
        whole.groups.update(part.groups)
        whole.meters.update(part.meters)
    return whole


def stream_fields(group: str, source: str = "") -> dict[str, MatchValue]:
    """Packets to a group, from one source or from any."""
    eth_type, family = (ETH_IPV6, "ipv6") if is_ipv6(group) else (ETH_IP, "ipv4")
    fields: dict[str, MatchValue] = {"eth_type": eth_type, f"{family}_dst": group}
    return fields | {f"{family}_src": source} if source else fields


_TO_CONTROLLER = (Output(CONTROLLER),)
_UNICAST = ("00:00:00:00:00:00", "01:00:00:00:00:00")
_ANY_MARK = ((MARK_PREFIX << 32).to_bytes(6).hex(":"), "ff:ff:00:00:00:00")
_MULTICAST: list[dict[str, MatchValue]] = [
    {"eth_type": ETH_IP, "ipv4_dst": ("224.0.0.0", "240.0.0.0")},
    {"eth_type": ETH_IPV6, "ipv6_dst": ("ff00::", "ff00::")},
]
LINK_LOCAL_GROUPS: list[dict[str, MatchValue]] = [
    {"eth_type": ETH_IP, "ipv4_dst": ("224.0.0.0", "255.255.255.0")},
    {"eth_type": ETH_IPV6, "ipv6_dst": ("ff02::", "ff0f::")},
    {"eth_type": ETH_IP, "ipv4_dst": "239.255.255.250"},
    {"eth_type": ETH_IPV6, "ipv6_dst": ("ff00::c", "fff0:ffff:ffff:ffff:ffff:ffff:ffff:ffff")},
]
"""Link-local groups, and SSDP, which every desktop both joins and sends to. They are flooded."""
_INTERFACE_LOCAL: dict[str, MatchValue] = {"eth_type": ETH_IPV6, "ipv6_dst": ("ff00::", "ff0e::")}


def sender_rules(port: int, group: str, source: str) -> Rules:
    """Counts a known stream's packets, and keeps them from the controller, while no tree takes them."""
    return Rules(
        {Match.of(PRIORITY_SENDER, in_port=port, vlan_vid=NO_VLAN, **stream_fields(group, source)): ()}
    )


def buffering_rules(port: int, group: str, source: str) -> Rules:
    """Keeps a stream off a tree that is half built."""
    match = Match.of(PRIORITY_BUFFER, in_port=port, vlan_vid=NO_VLAN, **stream_fields(group, source))
    return Rules({match: (ToMeter(FIRST_STREAM_METER + port), *_TO_CONTROLLER)})


def base_rules(link_ports: Iterable[int], host_ports: Iterable[int]) -> Rules:
    """Anything that no rule matches is dropped by the switch."""
    # Links serve BFD first, so a host must not be able to pass for it.
    rules = Rules({Match.of(PRIORITY_CONTROL + 1, eth_type=ETH_IP, ipv4_dst=BFD_ADDRESS): ()})
    for fields in _INTERFACE_LOCAL, *LINK_LOCAL_GROUPS:  # What is not flooded is no new stream either.
        rules.flows[Match.of(PRIORITY_LINK_LOCAL, **fields)] = ()
    # A priority tag is removed, and a second tag behind it would then pass for ours.
    for eth_type in ETH_RESERVED, ETH_BEST_EFFORT:
        rules.flows[Match.of(PRIORITY_CONTROL + 1, vlan_vid=PRIORITY_TAGGED, eth_type=eth_type)] = ()
    # A switch that reads through two tags does not show the second, but to pass for ours it needs our mark.
    rules.flows[Match.of(PRIORITY_UNICAST + 1, vlan_vid=PRIORITY_TAGGED, eth_src=_ANY_MARK)] = ()
    for port in link_ports:
        for eth_type in ETH_LLDP, ETH_SIGNALLING:
            rules.flows[Match.of(PRIORITY_CONTROL, in_port=port, eth_type=eth_type)] = _TO_CONTROLLER
        rules.flows[Match.of(PRIORITY_UNICAST_MISS, in_port=port, vlan_vid=0, eth_dst=_UNICAST)] = (
            _TO_CONTROLLER
        )
    for port in host_ports:
        for first in FIRST_HOST_METER, FIRST_STREAM_METER:
            rules.meters[first + port] = Meter(HOST_PACKETS_PER_SECOND, HOST_PACKET_BURST, packets=True)
        # No other rule would forward these frames either. This one counts them.
        rules.flows[Match.of(PRIORITY_HOST_VLAN, in_port=port, vlan_vid=ANY_TAG)] = ()
        limited = (ToMeter(FIRST_HOST_METER + port), *_TO_CONTROLLER)
        own = partial(Match.of, in_port=port, vlan_vid=NO_VLAN)
        rules.flows[own(PRIORITY_CONTROL, eth_type=ETH_ARP)] = limited
        rules.flows[own(PRIORITY_CONTROL, eth_type=ETH_IP, ip_proto=IP_IGMP)] = limited
        for kind in MLD_TYPES:
            rules.flows[own(PRIORITY_CONTROL, eth_type=ETH_IPV6, ip_proto=IP_ICMPV6, icmpv6_type=kind)] = (
                limited
            )
        rules.flows[own(PRIORITY_UNICAST_MISS, eth_dst=_UNICAST)] = limited
        for fields in _MULTICAST:
            rules.flows[own(PRIORITY_NEW_STREAM, **fields)] = (
                ToMeter(FIRST_STREAM_METER + port),
                *_TO_CONTROLLER,
            )
        for eth_type in ETH_LLDP, ETH_SIGNALLING:
            rules.flows[Match.of(PRIORITY_CONTROL, in_port=port, eth_type=eth_type)] = ()
    return rules
