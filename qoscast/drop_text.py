"""Says which packets the network dropped on purpose, why, and what the user can do about it."""

from collections.abc import Iterable, Sequence

from qoscast.controller.forwarding.rules import (
    FLOOD_PACKET_BURST,
    FLOOD_PACKETS_PER_SECOND,
    HOST_PACKET_BURST,
    HOST_PACKETS_PER_SECOND,
    usual_burst,
)
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.status import InstalledState
from qoscast.controller.model.units import counted, format_loss, format_rate, format_size
from qoscast.mininet_topos.runner.drops import DropCause, LinkDrops

LINKS_NAMED = 3
HOST_CAUSES = {
    "vlan_tag": "they had a VLAN tag, and hosts must send without one",
    "rate_limited": f"a port may send the controller {HOST_PACKETS_PER_SECOND} packets a second, and "
    f"{HOST_PACKET_BURST} at once. It gets IGMP, MLD, ARP and the first packets of each new stream",
    "before_tree": f"the controller holds only {HOST_PACKET_BURST} packets of a new stream while it builds "
    "the tree. A configured channel has its tree in advance",
    "broadcast_limited": "they were broadcasts or link-local multicast, of which a port may send "
    f"{FLOOD_PACKETS_PER_SECOND} a second, and {FLOOD_PACKET_BURST} at once",
    "malformed": "they were too short, or had a wrong checksum",
    "too_many_groups": "they were over the limits on groups and streams",
}
"""The reason for each key of `InstalledState.dropped`."""


def drop_lines(
    channels: Iterable[Channel], installed_state: InstalledState, link_drops: Sequence[LinkDrops]
) -> list[list[str]]:
    """Returns the lines for each kind of drop, with the largest count first."""
    by_cause: dict[DropCause, list[LinkDrops]] = {cause: [] for cause in DropCause}
    for each in sorted(link_drops, key=lambda each: -each.packets):
        by_cause[each.cause].append(each)
    policed = installed_state.policed
    metered = sorted((each for each in channels if policed.get(each.name)), key=lambda c: -policed[c.name])
    return [
        [_policed(channel, policed[channel.name]) for channel in metered],
        [_full_queue(each) for each in by_cause[DropCause.QUEUE] + by_cause[DropCause.RESERVED_QUEUE]],
        [_too_large(each) for each in by_cause[DropCause.MTU]],
        [_lost(by_cause[DropCause.LOSS])] if by_cause[DropCause.LOSS] else [],
        *([_from_hosts(cause, count)] for cause, count in installed_state.dropped.items() if count),
    ]


def _policed(channel: Channel, count: int) -> str:
    burst = format_size(channel.burst or usual_burst(channel.rate))
    return (
        f"{channel.name}: its source sent too fast, and the meter dropped {counted(count, 'packet')}. "
        f"The meter allows {format_rate(channel.rate)}, and {burst} at once; "
        "raise the channel's rate or its burst."
    )


def _full_queue(drops: LinkDrops) -> str:
    link, dropped = f"link {drops.start} > {drops.end}", f"and dropped {counted(drops.packets, 'packet')}"
    if drops.cause is DropCause.RESERVED_QUEUE:
        return f"A queue for reserved traffic on {link} was full, {dropped}."
    holds = counted(int(drops.limit or 0), "packet")
    return (
        f"The queue of {link} was full, {dropped}. "
        f"It holds {holds} of traffic that has no reservation; max_queue_size sets that."
    )


def _too_large(drops: LinkDrops) -> str:
    if drops.at_host:
        return (
            f"The interface of {drops.end} dropped {counted(drops.packets, 'frame')} over its MTU, which is "
            f"now {drops.limit} bytes. Send smaller packets, or raise the MTU on that host."
        )
    return (
        f"Link {drops.start} > {drops.end} dropped {counted(drops.packets, 'frame')} over its MTU of "
        f"{drops.limit} bytes. Send smaller packets, or raise mtu in the topology."
    )


def _lost(drops: Sequence[LinkDrops]) -> str:
    named = [
        f"{e.packets:,} on {e.start} > {e.end} ({format_loss(e.limit or 0)})" for e in drops[:LINKS_NAMED]
    ]
    if others := drops[LINKS_NAMED:]:
        named.append(f"{sum(each.packets for each in others):,} elsewhere")
    total = counted(sum(each.packets for each in drops), "packet")
    return f"The links' loss setting dropped {total}, including the controller's own: {', '.join(named)}."


def _from_hosts(cause: str, count: int) -> str:
    reason = HOST_CAUSES.get(cause, cause.replace("_", " "))
    return f"The network dropped {counted(count, 'packet')} from hosts: {reason}."
