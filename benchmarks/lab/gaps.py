"""What a failure did to a member's packets."""

from itertools import pairwise

from qoscast.mininet_topos.runner.backend import MembershipLog


def outage(span: MembershipLog) -> int:
    """The silence in which most packets went missing. If none did, the longest silence."""
    steps = zip(pairwise(span.numbers), pairwise(span.arrivals), strict=True)
    whole = not lost(span)
    return max((0 if whole else after - before, end - start) for (before, after), (start, end) in steps)[1]


def lost(span: MembershipLog) -> int:
    return max(span.numbers) - min(span.numbers) + 1 - len(set(span.numbers))


def duplicates(span: MembershipLog) -> int:
    return len(span.numbers) - len(set(span.numbers))
