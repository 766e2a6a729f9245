"""Turns what the agents say of their members into what is true of the members' packets.

The agents know nothing of detours or versions. While a tree is frozen, a member that they call cut off may be
on a detour, and one that they call served may have no packets yet.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace

from controller.model.channel import BY_DETOUR, Channel, Notice, Standing
from controller.model.network import Arc, Endpoint
from controller.model.notices import NoticeLog
from controller.model.walk import Route, Walk
from controller.planners.detours import Outcome, link_name

WANTS_STREAM = (Standing.WAITING, Standing.SERVED, Standing.CUT_OFF)
"""In any other standing, a member is not meant to get the stream."""


class MemberNews:
    """The only writer of one channel's notices."""

    def __init__(self, channel: Channel, log: NoticeLog) -> None:
        self.reasons: dict[Endpoint, str] = {}
        """For the members that a failure has hit: why no detour helped."""
        self.believed: dict[Endpoint, Notice] = {}
        """While the tree is frozen: the last word of each member's agent."""
        self._channel, self._log = channel, log

    @property
    def told(self) -> Mapping[Endpoint, Notice]:
        return self._log.latest.get(self._channel.name, {})

    def tell(self, notice: Notice) -> None:
        member = notice.switch, notice.port
        if notice.standing is not Standing.CUT_OFF or notice.on_detour:
            self.reasons.pop(member, None)
        elif not self._channel.protect:
            notice = replace(notice, reason=self.reasons.get(member, "protect is off"))
        else:
            notice = replace(notice, reason=self.reasons.get(member, self._other_cause()))
        self._log.extend([notice])

    def tell_routes(
        self, members: Iterable[Endpoint], walk: Walk, doubted: Collection[str], now: int
    ) -> None:
        """Says what the frozen tree does for these members.

        A detour through a `doubted` switch may be dead, so it is not announced yet.
        """
        for member in sorted(members):
            if (notice := self.believed.get(member)) is None:
                continue
            route, told = walk.route(member), self.told.get(member)
            if notice.standing not in WANTS_STREAM:
                self._tell_if_new(notice)
            elif route is None:
                if told is not None and told.standing not in WANTS_STREAM:
                    continue
                had_stream = told is not None and told.standing in (Standing.SERVED, Standing.CUT_OFF)
                standing = Standing.CUT_OFF if had_stream else Standing.WAITING
                self._tell_if_new(Notice(now, notice.channel, *member, standing))
            elif route.on_detour or route.delay > self._channel.delay_bound:
                if not any(switch in doubted for switch in route.switches):
                    about = now, notice.channel, *member, Standing.CUT_OFF
                    self._tell_if_new(Notice(*about, route.delay, route.switches, served_by=BY_DETOUR))
            else:
                about = now, notice.channel, *member, Standing.SERVED
                by = notice.served_by if notice.path == route.switches else ""
                self._tell_if_new(Notice(*about, route.delay, route.switches, served_by=by))

    def tell_beliefs(self, now: int) -> None:
        """The agents' tree has taken over, so what they say is true again."""
        believed, self.believed = self.believed, {}
        for notice in believed.values():
            late_for = max(0, notice.time + notice.late_for - now)
            self._tell_if_new(replace(notice, time=now, late_for=late_for))

    def _tell_if_new(self, notice: Notice) -> None:
        told = self.told.get((notice.switch, notice.port))
        if told is None:
            is_new = notice.standing is not Standing.LEFT
        else:
            is_new = bool(notice.late_for) or _content(told) != _content(notice)
        if is_new:
            self.tell(notice)

    def _other_cause(self) -> str:
        if self._channel.other_sources:
            return "its source has stopped or its branch was taken down, and detours cover neither"
        return "its branch was taken down, and detours do not cover that"


def _content(notice: Notice) -> object:
    refusal = notice.reason if notice.standing is Standing.REFUSED else ""
    return notice.standing, notice.delay, notice.path, refusal


def why_cut_off(
    route: Route,
    after: Walk,
    outcomes: Mapping[Endpoint, Outcome] | None,
    is_up: Callable[[Endpoint], bool],
    is_down: Callable[[str], bool],
) -> str:
    """Why no detour helps a member that had this route. Without `outcomes` the detours' plans are unknown."""

    def failed_too(arc: Arc) -> str:
        return f"{link_name(arc)}, on its detour, is down too"

    if (root := route.switches[0]) not in after.merges or is_down(root):
        return f"its source at {root} has stopped or is out of reach, and no detour covers a source"
    cuts = [hop for hop in route.hops if not is_up(hop.arc.end)]
    # The last cut that the stream gets to: detours have taken it round any before that.
    cut = next((hop for hop in reversed(cuts) if hop.arc.switch in after.merges), next(iter(cuts), None))
    if cut is not None and cut.on_detour:
        return failed_too(cut.arc)
    if cut is None or outcomes is None:
        return "no detour reaches it"
    if (outcome := outcomes.get(cut.arc.end)) is None:
        return "its detours were still being planned"
    if (detour := outcome.detour) is None:
        return outcome.none_round(link_name(cut.arc))
    if is_down(cut.arc.peer) and not detour.round_switch:
        return f"its detour leads into switch {cut.arc.peer}, which is down or has no links left"
    for arc in detour.arcs:
        if not is_up(arc.end) and arc.peer != cut.arc.peer:
            return failed_too(arc)
    return "no detour reaches it"
