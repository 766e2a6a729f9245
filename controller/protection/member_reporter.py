"""Turns what the agents say of their members into what is true of the members' packets.

The agents know nothing of detours or versions. While a tree is frozen, a member that they call cut off may be
on a detour, and one that they call served may have no packets yet.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace

from qoscast.controller.event_log import MemberEventLog
from qoscast.controller.model.channel import (
    BY_DETOUR,
    BY_OPTIMIZER,
    BY_SECOND_PATH,
    Channel,
    MemberEvent,
    MemberState,
)
from qoscast.controller.model.network import Arc, SwitchPort
from qoscast.controller.model.walk import Route, Walk
from qoscast.controller.planners.detours import DetourResult, link_name

WANTS_STREAM = (MemberState.WAITING, MemberState.SERVED, MemberState.CUT_OFF)
"""In any other state, a member is not meant to get the stream."""


class MemberReporter:
    """Writes one channel's member events to the log. Nothing else does."""

    def __init__(self, channel: Channel, log: MemberEventLog) -> None:
        self.reasons: dict[SwitchPort, str] = {}
        """For the members that a failure has hit: why no detour helped."""
        self.agent_states: dict[SwitchPort, MemberEvent] = {}
        """While the tree is frozen: the last word of each member's agent."""
        self.swap_reason = ""
        """Why the optimizer has replaced the tree, until a member has been told."""
        self.channel, self._log = channel, log

    @property
    def reported(self) -> Mapping[SwitchPort, MemberEvent]:
        return self._log.latest.get(self.channel.name, {})

    def report(self, member_event: MemberEvent) -> None:
        member = member_event.switch, member_event.port
        if member_event.served_by == BY_OPTIMIZER:
            member_event = replace(member_event, swap_reason=self.swap_reason)
        if member_event.state is not MemberState.CUT_OFF or member_event.on_detour:
            self.reasons.pop(member, None)
        elif not self.channel.protect:
            member_event = replace(member_event, reason=self.reasons.get(member, "protection is turned off"))
        else:
            member_event = replace(member_event, reason=self.reasons.get(member, self._other_cause()))
        self._log.extend([member_event])

    def report_routes(
        self, members: Iterable[SwitchPort], walk: Walk, suspected: Collection[str], now: int
    ) -> None:
        """Says what the frozen tree does for these members.

        A detour through a `suspected` switch may be dead, so it is not announced yet.
        """
        for member in sorted(members):
            if (member_event := self.agent_states.get(member)) is None:
                continue
            route, reported = walk.route(member), self.reported.get(member)
            if member_event.state not in WANTS_STREAM:
                self._report_if_new(member_event)
            elif route is None:
                if reported is not None and reported.state not in WANTS_STREAM:
                    continue
                had_stream = reported is not None and reported.state in (
                    MemberState.SERVED,
                    MemberState.CUT_OFF,
                )
                state = MemberState.CUT_OFF if had_stream else MemberState.WAITING
                self._report_if_new(MemberEvent(now, member_event.channel, *member, state))
            elif route.on_detour or route.delay > self.channel.delay_bound:
                if not any(switch in suspected for switch in route.switches):
                    about = now, member_event.channel, *member, MemberState.CUT_OFF
                    by = BY_SECOND_PATH if route.on_second_tree else BY_DETOUR
                    self._report_if_new(MemberEvent(*about, route.delay, route.switches, served_by=by))
            else:
                about = now, member_event.channel, *member, MemberState.SERVED
                by = member_event.served_by if member_event.path == route.switches else ""
                self._report_if_new(MemberEvent(*about, route.delay, route.switches, served_by=by))

    def report_agent_states(self, now: int) -> None:
        """The agents' tree has taken over, so what they say is true again."""
        believed, self.agent_states, before = self.agent_states, {}, len(self._log)
        for member_event in believed.values():
            late_for = max(0, member_event.time + member_event.late_for - now)
            self._report_if_new(replace(member_event, time=now, late_for=late_for))
        if len(self._log) > before:
            self.swap_reason = ""

    def report_second_path(self, member: SwitchPort, path: list[Arc], now: int) -> None:
        if (last := self.reported.get(member)) is None or last.state is not MemberState.SERVED:
            return
        swap_reason, self.swap_reason = self.swap_reason, ""
        self._log.extend(
            [
                replace(
                    last,
                    time=now,
                    late_for=0,
                    swap_reason=swap_reason,
                    second_path=(*(arc.switch for arc in path), member[0]),
                    second_delay=sum(arc.delay for arc in path),
                )
            ]
        )

    def _report_if_new(self, member_event: MemberEvent) -> None:
        reported = self.reported.get((member_event.switch, member_event.port))
        if reported is None:
            is_new = member_event.state is not MemberState.LEFT
        else:
            is_new = bool(member_event.late_for) or _content(reported) != _content(member_event)
        if is_new:
            self.report(member_event)

    def _other_cause(self) -> str:
        if self.channel.other_sources:
            return "its source has stopped or its branch was removed; detours cannot help with either"
        return "its branch was removed; detours cannot help with that"


def _content(member_event: MemberEvent) -> object:
    refusal = member_event.reason if member_event.state is MemberState.REFUSED else ""
    return member_event.state, member_event.delay, member_event.path, refusal


def why_cut_off(
    route: Route,
    after: Walk,
    outcomes: Mapping[SwitchPort, DetourResult] | None,
    is_up: Callable[[SwitchPort], bool],
    is_down: Callable[[str], bool],
) -> str:
    """Why no detour helps a member that had this route. Without `outcomes` the detours' plans are unknown."""

    def failed_too(arc: Arc) -> str:
        return f"{link_name(arc)}, on its detour, is down too"

    if (root := route.switches[0]) not in after.merges or is_down(root):
        return f"its source at {root} has stopped or is out of reach, and no detour covers a source"
    cuts = [hop for hop in route.hops if not is_up(hop.arc.switch_port)]
    # The last cut that the stream gets to: detours have taken it round any before that.
    cut = next((hop for hop in reversed(cuts) if hop.arc.switch in after.merges), next(iter(cuts), None))
    if cut is not None and cut.on_detour:
        return failed_too(cut.arc)
    if cut is None or outcomes is None:
        return "no detour reaches it"
    if (outcome := outcomes.get(cut.arc.switch_port)) is None:
        return "its detours were still being planned"
    if (detour := outcome.detour) is None:
        return outcome.none_round(link_name(cut.arc))
    if is_down(cut.arc.peer) and set(detour.bypasses).isdisjoint(route.switches):
        return f"its detour leads into switch {cut.arc.peer}, which is down or has no links left"
    for arc in detour.arcs:
        if not is_up(arc.switch_port) and arc.peer != cut.arc.peer:
            return failed_too(arc)
    return "no detour reaches it"
