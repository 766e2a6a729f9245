"""Duplicate elimination on a host's interface, with nftables. The lab and `qoscast hitless` both use it.

A hitless channel brings each packet to a member twice, and OpenFlow cannot drop the second copy. So the
source's interface numbers its frames, in their destination MAC address, and the member's interface lets each
number in once. Frames are numbered below IP, so programs, fragments and checksums are not affected.
"""

import secrets
from collections.abc import Collection

from qoscast.controller.model.errors import MachineError
from qoscast.controller.model.groups import is_ipv6
from qoscast.controller.model.units import MS, SECOND
from qoscast.mininet_topos.lab.commands import run

NUMBERED_PREFIX = 0x0371
"""The first two bytes of a numbered frame's destination: multicast, and locally administered. The other four
are the number. A member's filter touches no other frame."""
NUMBERS = 2**31
DEFAULT_TIMEOUT = 10 * SECOND
"""How long a member remembers a number. It is far above any usual delay, because a switch that has stalled
sends its copies when it goes on."""
MOST_REMEMBERED = 2**20
"""For each IP version. Memory is taken only as needed. A frame that finds the set full is let in."""

_KEYS = {
    # The last field tells apart the segments of one large UDP write (GSO), which is numbered as a whole. IPv6
    # has no identification, so the bytes where UDP has its checksum stand in.
    "ip": "ip saddr . ip daddr . ether daddr . ip id",
    "ip6": "ip6 saddr . ip6 daddr . ether daddr . @nh,368,16",
}
_MEMBERSHIP_REPORTS = ("ip protocol igmp", "ip6 nexthdr 0 @nh,320,8 58")
"""IGMPv2 and MLDv1 report to the group's own address. MLD is ICMPv6 (58) after hop-by-hop options (0)."""


def table_of(device: str) -> str:
    return f"netdev qoscast-{device}"


def filter_commands(device: str, groups: Collection[str], timeout: int) -> list[str]:
    """Returns the nft commands that number the frames sent to `groups`, and drop the copies that come in.

    They replace earlier rules in one transaction, and keep the numbers that were seen. So they can be run
    again while streams flow.
    """
    table = table_of(device)

    def hook(name: str) -> list[str]:
        return [
            f'add chain {table} {name} {{ type filter hook {name} device "{device}" priority 0; }}',
            f"flush chain {table} {name}",
        ]

    commands = [f"add table {table}", *hook("ingress")]
    for family, key in _KEYS.items():
        seen = f"seen_{family}"
        # Each number has a limit of one frame. Unlike a look-up followed by an insertion, that also holds for
        # two copies that arrive together on two processors.
        once = f"{key} timeout {timeout // MS}ms limit rate over 1/week burst 1 packets"
        commands += [
            f"add set {table} {seen} {{ typeof {key}; flags dynamic, timeout; size {MOST_REMEMBERED}; }}",
            f"add rule {table} ingress @ll,0,16 {NUMBERED_PREFIX:#x} add @{seen} {{ {once} }} counter drop",
        ]
    commands += [f"add chain {table} numbering", f"flush chain {table} numbering"]
    if not groups:  # A host that only receives can do with an older kernel, which has no egress hook.
        return commands
    commands += [*hook("egress"), f"add rule {table} egress jump numbering"]
    commands += [f"add rule {table} numbering {report} accept" for report in _MEMBERSHIP_REPORTS]
    for group in sorted(groups):
        # A new rule counts from its offset. Members may still remember the numbers of the rule before it.
        number = f"numgen inc mod {NUMBERS} offset {secrets.randbelow(NUMBERS)}"
        commands.append(
            f"add rule {table} numbering {'ip6' if is_ipv6(group) else 'ip'} daddr {group} "
            f"@ll,0,16 set {NUMBERED_PREFIX:#x} @ll,16,32 set {number} counter"
        )
    return commands


def run_nft(commands: list[str], pid: int | None = None) -> None:
    try:
        run(["nft", "-f", "-"], pid, commands)
    except MachineError as error:
        cause = str(error).splitlines()[0].rpartition("Error: ")[2]
        raise MachineError(
            f"cannot set up the duplicate filter that protect: hitless needs ({cause}). It takes nftables "
            "1.0.6 and Linux 5.16 or later, with the netdev family and its egress hook"
        ) from None
