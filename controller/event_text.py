"""The words for a member's events, such as "is repaired after 60 ms".

The terminal, the reports, the stand-alone controller and the API all take their wording from here.
"""

from collections.abc import Sequence
from itertools import takewhile

from qoscast.controller.model.channel import BY_OPTIMIZER, BY_SECOND_PATH, MemberEvent, MemberState
from qoscast.controller.model.network import SwitchPort
from qoscast.controller.model.units import MS, format_delay


class MemberEventFormatter:
    """Puts member events into words, in the order in which they happened.

    The words depend on what happened to the member before: one that is served after it was cut off "is
    repaired". So the formatter keeps a short history of each member until it leaves.
    """

    def __init__(self) -> None:
        self._histories: dict[str, dict[SwitchPort, list[MemberEvent]]] = {}

    def format(self, member_event: MemberEvent, bound: int | None) -> tuple[str, bool]:
        """Returns the text that follows the member's name, and whether the event only repeats the last."""
        histories = self._histories.setdefault(member_event.channel, {})
        history = histories.pop(member := (member_event.switch, member_event.port), [])
        if member_event.state is not MemberState.LEFT:
            histories[member] = shortened(history, member_event)
        elif not histories:
            del self._histories[member_event.channel]
        return describe_member_event(member_event, history, bound), is_repeat(member_event, history)

    def forget(self, channel: str) -> None:
        self._histories.pop(channel, None)


def describe_member_event(
    member_event: MemberEvent, history: Sequence[MemberEvent] = (), bound: int | None = None
) -> str:
    """Returns the text that follows the member's name, given its earlier events and its delay bound."""
    match member_event.state:
        case MemberState.SERVED if member_event.second_path:
            where = f" on {member_event.swap_reason}" if member_event.swap_reason else ""
            planned = format_delay(member_event.second_delay or 0)
            return f"has a second path{where}: {' > '.join(member_event.second_path)}, planned {planned}"
        case MemberState.SERVED if member_event.late_for:
            late = f"its packets may be late for {format_delay(member_event.late_for)}"
            return f"{_served(member_event, history)}; {late}"
        case MemberState.SERVED:
            return _served(member_event, history)
        case MemberState.CUT_OFF if member_event.on_detour:
            return _on_detour(member_event, bound)
        case MemberState.CUT_OFF:
            return f"is cut off: {member_event.reason}" if member_event.reason else "is cut off"
        case MemberState.STANDBY:
            return "stands by: the quorum is full"
        case MemberState.REFUSED:
            return f"is refused: {member_event.reason}"
        case MemberState.LEFT:
            return "has left the tree"
        case MemberState.WAITING:
            return "has joined, and waits for its branch"


def is_repeat(member_event: MemberEvent, history: Sequence[MemberEvent]) -> bool:
    """A restarted controller reports every member again.

    A warning of late packets is never a repeat, because each one covers a different time.
    """

    def content(each: MemberEvent) -> object:
        return each.state, each.on_detour, each.delay, each.path, each.reason

    if not history or member_event.late_for:
        return False
    return content(member_event) == content(history[-1]) and member_event.second_path in (
        (),
        history[-1].second_path,
    )


def shortened(history: Sequence[MemberEvent], member_event: MemberEvent) -> list[MemberEvent]:
    """Adds the event, and keeps only what later wording needs: the last event, the start of a cut, and one
    event of that cut in which the member had no detour."""
    if member_event.state is MemberState.CUT_OFF and (cut := _first_cut(history)):
        without_stream = [each for each in history if each is not cut and not each.on_detour]
        return [cut, *without_stream[-1:], member_event]
    return [member_event]


def _first_cut(history: Sequence[MemberEvent]) -> MemberEvent | None:
    cuts = list(takewhile(lambda each: each.state is MemberState.CUT_OFF, reversed(history)))
    return cuts[-1] if cuts else None


def _served(member_event: MemberEvent, history: Sequence[MemberEvent]) -> str:
    route = f"{' > '.join(member_event.path)}, planned {format_delay(member_event.delay or 0)}"
    by = f" by {member_event.served_by}" if member_event.served_by else ""
    if member_event.swap_reason:
        by = f" on {member_event.swap_reason}"
    if cut := _first_cut(history):
        if all(each.on_detour for each in history):  # It never waited, however long the repair took.
            way = "second path" if history[-1].served_by == BY_SECOND_PATH else "detour"
            took = f"{(member_event.time - cut.time) / MS:.0f} ms"
            return f"is repaired{by}, and had the stream on its {way} for the {took} until then: {route}"
        if member_event.swap_reason:
            return f"is repaired after {(member_event.time - cut.time) / MS:.0f} ms{by}: {route}"
        return f"is repaired{by} after {(member_event.time - cut.time) / MS:.0f} ms: {route}"
    if not history or history[-1].state is not MemberState.SERVED:
        return f"is served{by}: {route}"
    if member_event.served_by == BY_OPTIMIZER:
        return f"moves to {member_event.swap_reason or 'a better tree'}: {route}"
    if (member_event.path, member_event.delay) == (history[-1].path, history[-1].delay):
        return f"stays on {route}"
    return f"moves to {route}"


def _on_detour(member_event: MemberEvent, bound: int | None) -> str:
    way = "its second path" if member_event.served_by == BY_SECOND_PATH else "a detour"
    if member_event.delay is None:
        return f"is on {way}"
    text = f"is on {way}: planned {format_delay(member_event.delay)} along {' > '.join(member_event.path)}"
    if bound is not None and member_event.delay > bound:
        return f"{text}; its packets are late until the repair, as the bound is {format_delay(bound)}"
    return text
