"""Group addresses, IPv4 and IPv6. Everywhere else a group is the text that `parse_group` gives."""

from ipaddress import IPv4Network, IPv6Address, ip_address

from qoscast.controller.model.errors import InputError

_LINK_LOCAL = IPv4Network("224.0.0.0/24")
_LINK_SCOPE = 2

ETHERNET_HEADER, VLAN_TAG = 14, 4
IPV4_OVERHEAD, IPV6_OVERHEAD = 46, 66


def is_ipv6(address: str) -> bool:
    return ":" in address


def is_routable(group: str) -> bool:
    """Multicast, and meant to leave its link."""
    address = ip_address(group)
    if isinstance(address, IPv6Address):
        return address.is_multicast and address.packed[1] & 0xF > _LINK_SCOPE
    return address.is_multicast and address not in _LINK_LOCAL


def parse_group(value: object) -> str:
    text = str(value).strip()
    try:
        group = str(ip_address(text))
    except ValueError:
        group = ""
    if not group or "%" in group:
        raise InputError(f"{text[:50]!r} is not an IP address; write it like 239.1.1.1 or ff05::1:1")
    if not is_routable(group):
        usable = "a scope above 2, like ff05::1:1" if is_ipv6(group) else "224.0.1.0 to 239.255.255.255"
        raise InputError(f"{group} is not a routable multicast group; use {usable}")
    return group


def frame_overhead(group: str) -> int:
    """Bytes round a UDP payload inside the network: Ethernet, the VLAN tag, IP and UDP."""
    return IPV6_OVERHEAD if is_ipv6(group) else IPV4_OVERHEAD


def largest_payload(group: str) -> int:
    """Of a UDP packet that is not fragmented."""
    return 1518 - frame_overhead(group)


def ip_size(group: str, payload: int) -> int:
    """Returns the size of the IP packet with this UDP payload, which is what an MTU limits."""
    return payload + frame_overhead(group) - ETHERNET_HEADER - VLAN_TAG
