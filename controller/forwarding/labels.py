"""How packets and groups show their channel, the version of its tree, and their detour."""

from functools import lru_cache

from qoscast.controller.forwarding.diff import Key
from qoscast.controller.forwarding.rules import MARK_PREFIX, Match, MatchValue, ToGroup, stream_fields
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.mfib import ON_TREE

_LABEL_BITS = 28
_ANY_SOURCE = 1 << 27
"""This bit is above every label. It is set in the marks of a channel whose flows match no source address, so
that those flows never take the packets of an automatic channel of the same group."""
_PORT_BITS, _VERSION_BITS = 12, 4
_FORK = 0x800


@lru_cache(2**14)
def mark(version: int, label: int = ON_TREE, any_source: bool = False) -> str:
    number = MARK_PREFIX << 32 | version << _LABEL_BITS | label
    return (number | _ANY_SOURCE if any_source else number).to_bytes(6).hex(":")


def unmark(mac: object) -> tuple[int, int] | None:
    number = int(mac.replace(":", ""), 16) if isinstance(mac, str) else 0
    return divmod(number & 0xFFFFFFFF & ~_ANY_SOURCE, 2**_LABEL_BITS) if number >> 32 == MARK_PREFIX else None


def group_id(number: int, version: int, port: int = 0) -> int:
    """Port 0 is the ALL group; any other is that branch's fast-failover group."""
    return (number << _VERSION_BITS | version) << _PORT_BITS | port


def detour_group_id(number: int, version: int, port: int) -> int:
    """The group that copies a packet onto the first links of that port's detour."""
    return group_id(number, version, _FORK | port)


def port_of(fork: int) -> int:
    return fork % _FORK


def members_id(number: int, version: int) -> int:
    """The group that holds the members, where they are too many for the ALL group."""
    return group_id(number, version, _FORK)


def is_for_detour(key: Key) -> bool:
    """Whether a channel's rule is a failover group, a fork or a tunnel's flow."""
    if isinstance(key, ToGroup):
        return key.group % _FORK != 0
    return isinstance(key, Match) and (unmark(key.get("eth_src")) or (0, ON_TREE))[1] != ON_TREE


def owner_of(group: int) -> tuple[int, int]:
    """The channel's number, and the version."""
    return divmod(group >> _PORT_BITS, 1 << _VERSION_BITS)


def stream_of(channel: Channel) -> dict[str, MatchValue]:
    """Channels that share a group differ in their source. Several sources are known by their ports alone."""
    return stream_fields(channel.group, channel.matched_address)
