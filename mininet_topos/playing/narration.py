"""A member's news, in words."""

from collections.abc import Sequence
from itertools import takewhile

from controller.model.channel import Notice, Standing
from controller.model.units import MS, format_delay

OPTIMIZER = "optimizer"


def describe_notice(notice: Notice, history: Sequence[Notice] = (), bound: int | None = None) -> str:
    """What follows the member's name. `history` is its earlier news, and `bound` its channel's."""
    match notice.standing:
        case Standing.SERVED if notice.late_for:
            late = f"its packets may be late for {format_delay(notice.late_for)}"
            return f"{_served(notice, history)}; {late}"
        case Standing.SERVED:
            return _served(notice, history)
        case Standing.CUT_OFF if notice.on_detour:
            return _on_detour(notice, bound)
        case Standing.CUT_OFF:
            return f"is cut off: {notice.reason}" if notice.reason else "is cut off"
        case Standing.STANDBY:
            return "stands by: the quorum is full"
        case Standing.REFUSED:
            return f"is refused: {notice.reason}"
        case Standing.LEFT:
            return "has left the tree"
        case Standing.WAITING:
            return "has joined, and waits for its branch"


def is_repeat(notice: Notice, history: Sequence[Notice]) -> bool:
    """A restarted controller repeats itself. But each warning of lateness covers a time of its own."""

    def content(each: Notice) -> object:
        return each.standing, each.on_detour, each.delay, each.path, each.reason

    return bool(history) and not notice.late_for and content(notice) == content(history[-1])


def shortened(history: Sequence[Notice], notice: Notice) -> list[Notice]:
    """As much of the history, with this notice, as the wording of later news needs."""
    if notice.standing is Standing.CUT_OFF and (cut := _first_cut(history)):
        return [cut, notice]
    return [notice]


def _first_cut(history: Sequence[Notice]) -> Notice | None:
    cuts = list(takewhile(lambda each: each.standing is Standing.CUT_OFF, reversed(history)))
    return cuts[-1] if cuts else None


def _served(notice: Notice, history: Sequence[Notice]) -> str:
    route = f"{' > '.join(notice.path)}, planned {format_delay(notice.delay or 0)}"
    by = f" by {notice.served_by}" if notice.served_by else ""
    if cut := _first_cut(history):
        return f"is repaired{by} after {(notice.time - cut.time) / MS:.0f} ms: {route}"
    if not history or history[-1].standing is not Standing.SERVED:
        return f"is served{by}: {route}"
    if notice.served_by == OPTIMIZER:
        return f"moves to a cheaper tree: {route}"
    if (notice.path, notice.delay) == (history[-1].path, history[-1].delay):
        return f"stays on {route}"
    return f"moves to {route}"


def _on_detour(notice: Notice, bound: int | None) -> str:
    if notice.delay is None:
        return "is on a detour"
    text = f"is on a detour: planned {format_delay(notice.delay)} along {' > '.join(notice.path)}"
    if bound is not None and notice.delay > bound:
        return f"{text}; its packets are late until the repair, as the bound is {format_delay(bound)}"
    return text
