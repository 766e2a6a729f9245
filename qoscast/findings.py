"""What a run checked and what it found, in the words that the terminal and both reports share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from controller.model.plan import Cover
from controller.model.units import SECOND, plain

if TYPE_CHECKING:
    from mininet_topos.playing.outcome import Outcome
    from mininet_topos.playing.tally import FailureCost, MemberCost

CLAIMS = {
    Cover.PROTECTED: "protected",
    Cover.LATE: "protected but late",
    Cover.UNPROTECTED: "unprotected",
    None: "no claim",
}


@dataclass(frozen=True)
class Verdict:
    """`passed` is None for a run that was interrupted, and so not judged."""

    passed: bool | None
    text: str
    checked: list[str]
    found: list[str]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def verdict(outcome: "Outcome") -> Verdict:
    found = list(_found(outcome))
    if outcome.interrupted:
        text = "Interrupted: the figures cover the run so far, and the invariants were not checked."
        return Verdict(None, text, [], found)
    text = "The run passes these checks."
    if outcome.problems:
        text = f"The run fails, with {counted(len(outcome.problems), 'problem')}."
    return Verdict(not outcome.problems, text, list(_checked(outcome)), found)


def _checked(outcome: "Outcome") -> Iterator[str]:
    yield "the installed rules, against the invariants"
    measured = sum(each.received is not None for each in outcome.receivers)
    if measured:
        delays = "late packets" if outcome.exact else "a late median"
        yield f"the packets of {counted(measured, 'receiver')}, for outages, {delays} and duplicates"
    if judged := sum(
        each.claim_kept is not None for failure in outcome.failures for each in failure.receivers
    ):
        yield f"{counted(judged, 'claim')} of protection, against the loss at a failure"


def _found(outcome: "Outcome") -> Iterator[str]:
    measured = [each for each in outcome.receivers if each.received is not None]
    costs = [each for failure in outcome.failures for each in failure.receivers]
    if measured:
        lost, late = sum(each.lost or 0 for each in measured), sum(each.late or 0 for each in measured)
        by_failures = f" ({sum(each.lost or 0 for each in costs):,} through failures)" if lost else ""
        announced = f" ({sum(each.late_announced or 0 for each in measured):,} announced)" if late else ""
        yield (
            f"{counted(sum(each.received or 0 for each in measured), 'packet')} received, "
            f"{lost:,} lost{by_failures}, {late:,} late{announced}, "
            f"{counted(sum(each.duplicates or 0 for each in measured), 'duplicate')}"
        )
    if unmeasured := len(outcome.receivers) - len(measured):
        yield f"{counted(unmeasured, 'receiver')} whose packets were not measured"
    if unjudged := sum(each.claim_kept is None and bool(each.note) for each in costs):
        yield f"{counted(unjudged, 'claim')} of protection not judged"
    if outcome.refused:
        yield f"{counted(len(outcome.refused), 'member')} refused"
    for what, times in (
        ("without a stream while served", outcome.outages),
        ("with a quorum not met", outcome.shortfalls),
        ("over a variation bound", outcome.excesses),
    ):
        if times:
            yield f"{counted(len(times), 'period')} {what}"
    if drops := sum(outcome.queue_drops.values()):
        yield f"{counted(drops, 'packet')} dropped in the links' queues"


def warnings(outcome: "Outcome", most: int) -> Iterator[str]:
    """What went wrong without failing the run: so many lines of each kind."""
    for lines in _shortfalls(outcome), _excesses(outcome), _queue_drops(outcome), _excused(outcome):
        yield from lines[:most]
        if len(lines) > most:
            yield f"And {len(lines) - most:,} more of that kind; report.json has all."


def _shortfalls(outcome: "Outcome") -> list[str]:
    lines = []
    for each in outcome.shortfalls:
        end = "the end" if each.end is None else f"{each.end / SECOND:.3f} s"
        lines.append(
            f"{each.channel}: the quorum of {each.quorum} was not met from {each.start / SECOND:.3f} s "
            f"to {end}, with as few as {each.fewest} served."
        )
    return lines


def _excesses(outcome: "Outcome") -> list[str]:
    return [
        f"{each.channel}: for {each.duration_ms:.0f} ms from {each.at_s:.3f} s, the members' delays "
        f"differed by up to {each.variation_ms:.1f} ms, over the variation bound of "
        f"{plain(each.variation_bound_ms)} ms ({'announced' if each.announced else 'not announced'})."
        for each in outcome.excesses
    ]


def _queue_drops(outcome: "Outcome") -> list[str]:
    arcs = outcome.scenario.network.arcs
    return [
        f"The queue of link {end[0]} > {arcs[end].peer} was full, and dropped {counted(count, 'packet')}."
        for end, count in sorted(outcome.queue_drops.items(), key=lambda item: -item[1])
    ]


def _excused(outcome: "Outcome") -> list[str]:
    return [f"{each.describe()}; not judged, as {each.excuse}." for each in outcome.outages if each.excuse]


def _harm(cost: "MemberCost") -> tuple[bool, int, int]:
    return cost.claim_kept is False, cost.lost or 0, cost.late or 0


def worst_failures(failures: "Sequence[FailureCost]", most: int) -> "list[FailureCost]":
    """In order of time, each with its worst member first. Broken claims count most, then losses."""
    ranked = sorted(
        range(len(failures)),
        key=lambda index: max(map(_harm, failures[index].receivers), default=(False, -1, 0)),
        reverse=True,
    )
    chosen = (failures[index] for index in sorted(ranked[:most]))
    return [replace(each, receivers=sorted(each.receivers, key=_harm, reverse=True)) for each in chosen]


def cost_remark(cost: "MemberCost") -> str:
    parts = ["the stream did not come back"] if cost.stream_back is False else []
    if cost.claim_kept is False:
        parts.append(f"claim broken: {cost.note}")
    elif cost.note:
        parts.append(f"not judged: {cost.note}")
    return "; ".join(parts)
