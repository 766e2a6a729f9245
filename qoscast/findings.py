"""What a run checked and what it found, in the words that the terminal and both reports share."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from qoscast.controller.model.mfib import ProtectionLevel
from qoscast.controller.model.units import SECOND, counted, plain
from qoscast.drop_text import drop_lines
from qoscast.mininet_topos.runner.drops import in_queues
from qoscast.terms import Terms, words

if TYPE_CHECKING:
    from qoscast.mininet_topos.runner.figures import FailureCost, MemberCost
    from qoscast.mininet_topos.runner.result import RunResult

CLAIMS = {
    ProtectionLevel.HITLESS: "hitless",
    ProtectionLevel.PROTECTED: "protected",
    ProtectionLevel.LATE: "partly protected",
    ProtectionLevel.UNPROTECTED: "unprotected",
    None: "protection not known",
}


@dataclass(frozen=True)
class Verdict:
    """Whether a run passed, what was checked, and what was found. `passed` is None if it was interrupted."""

    passed: bool | None
    text: str
    checked: list[str]
    found: list[str]


def protection_lines(members: Iterable[tuple[str, ProtectionLevel, str]]) -> list[str]:
    """Takes each member's name, level and reason. Members that agree in the last two share a line."""
    phrases = CLAIMS | {ProtectionLevel.PROTECTED: "protected within the bound"}
    groups: dict[str, list[str]] = {}
    for name, level, reason in members:
        groups.setdefault(": ".join(filter(None, [phrases[level], reason])), []).append(name)
    return [
        f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} {text}" for text, names in groups.items()
    ]


def level_terms(levels: Iterable[ProtectionLevel | None]) -> Terms:
    """Returns the terms that a reader needs to understand these levels of protection."""
    found = set(levels)
    names = [CLAIMS[level] for level in ProtectionLevel if level in found]
    return words(*(["detour"] if found - {None, ProtectionLevel.HITLESS} else []), *names)


def verdict(result: "RunResult") -> Verdict:
    found = list(_found(result))
    if result.interrupted:
        text = "Interrupted: the figures cover the run so far, and nothing was checked."
        return Verdict(None, text, [], found)
    text = "The run passes these checks."
    if result.problems:
        text = f"The run fails, with {counted(len(result.problems), 'problem')}."
    return Verdict(not result.problems, text, list(_checked(result)), found)


def _checked(result: "RunResult") -> Iterator[str]:
    yield "the switches' rules: correct trees, within the bounds and the bandwidth"
    measured = sum(each.received is not None for each in result.receivers)
    if measured:
        delays = "late packets" if result.exact else "a median delay over the bound"
        yield f"the packets of {counted(measured, 'receiver')}: long gaps, {delays} and duplicates"
    if measured and any(event.kind == "channel_changed" for event in result.events):
        yield "whether a change of a channel cost any packet"
    if judged := sum(
        each.claim_kept is not None for failure in result.failures for each in failure.receivers
    ):
        yield f"whether protection worked, in {counted(judged, 'case')} of a member hit by a failure"


def _found(result: "RunResult") -> Iterator[str]:
    measured = [each for each in result.receivers if each.received is not None]
    costs = [each for failure in result.failures for each in failure.receivers]
    if measured:
        lost, late = sum(each.lost or 0 for each in measured), sum(each.late or 0 for each in measured)
        by_failures = f" ({sum(each.lost or 0 for each in costs):,} due to failures)" if lost else ""
        announced = (
            f" ({sum(each.late_announced or 0 for each in measured):,} with a warning)" if late else ""
        )
        yield (
            f"{counted(sum(each.received or 0 for each in measured), 'packet')} received, "
            f"{lost:,} lost{by_failures}, {late:,} late{announced}, "
            f"{counted(sum(each.duplicates or 0 for each in measured), 'duplicate')}"
        )
    if unmeasured := len(result.receivers) - len(measured):
        yield f"{counted(unmeasured, 'receiver')} whose packets were not measured"
    if unjudged := sum(each.claim_kept is None and bool(each.note) for each in costs):
        yield f"{counted(unjudged, 'case')} in which protection could not be checked"
    if result.refused:
        yield f"{counted(len(result.refused), 'member')} refused"
    for what, times in (
        ("in which a served member got no packets", result.outages),
        ("with fewer members served than the quorum", result.shortfalls),
        ("over a variation bound", result.excesses),
    ):
        if times:
            yield f"{counted(len(times), 'period')} {what}"
    if drops := sum(each.packets for each in in_queues(result.link_drops)):
        yield f"{counted(drops, 'packet')} dropped in the links' queues"


def warnings(result: "RunResult", most: int) -> Iterator[str]:
    """Yields what went wrong without failing the run, with at most `most` lines of each kind."""
    channels = [*result.scenario.channels, *result.other_channels]
    dropped = drop_lines(channels, result.installed_state, result.link_drops)
    for lines in _shortfalls(result), _excesses(result), *dropped, _excused(result):
        yield from lines[:most]
        if len(lines) > most:
            yield f"And {len(lines) - most:,} more of that kind; report.json has all."


def _shortfalls(result: "RunResult") -> list[str]:
    lines = []
    for each in result.shortfalls:
        end = "the end" if each.end is None else f"{each.end / SECOND:.3f} s"
        lines.append(
            f"{each.channel}: the quorum of {each.quorum} was not met from {each.start / SECOND:.3f} s "
            f"to {end}, with as few as {counted(each.fewest, 'member')} served."
        )
    return lines


def _excesses(result: "RunResult") -> list[str]:
    return [
        f"{each.channel}: for {each.duration_ms:.0f} ms from {each.at_s:.3f} s, the members' delays "
        f"differed by up to {each.variation_ms:.1f} ms, over the variation bound of "
        f"{plain(each.variation_bound_ms)} ms ({'with' if each.announced else 'without'} a warning)."
        for each in result.excesses
    ]


def _excused(result: "RunResult") -> list[str]:
    return [
        f"{each.describe()}; this does not fail the run, because {each.excuse}."
        for each in result.outages
        if each.excuse
    ]


def _harm(cost: "MemberCost") -> tuple[bool, int, int]:
    return cost.claim_kept is False, cost.lost or 0, cost.late or 0


def worst_failures(failures: "Sequence[FailureCost]", most: int) -> "list[FailureCost]":
    """Selects the worst failures, by broken claims and then by losses.

    They come in order of time, each with its worst member first.
    """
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
        parts.append(f"protection failed: {cost.note}")
    elif cost.note:
        parts.append(f"not checked: {cost.note}")
    return "; ".join(parts)
