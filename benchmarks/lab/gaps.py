"""What a failure did to a member's packets."""

from itertools import pairwise

from qoscast.mininet_topos.runner.backend import MembershipLog


def outage(membership: MembershipLog) -> int:
    """The silence in which most packets went missing. If none did, the longest silence."""
    steps = zip(pairwise(membership.numbers), pairwise(membership.arrivals), strict=True)
    whole = not lost(membership)
    return max((0 if whole else after - before, end - start) for (before, after), (start, end) in steps)[1]


def lost(membership: MembershipLog) -> int:
    return max(membership.numbers) - min(membership.numbers) + 1 - len(set(membership.numbers))


def duplicates(membership: MembershipLog) -> int:
    return len(membership.numbers) - len(set(membership.numbers))
