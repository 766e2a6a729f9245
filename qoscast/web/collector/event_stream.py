"""Turns the controller's trace events and member events into the API's events."""

import threading
from collections import deque
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any

from qoscast.apps.rpc.trace import EventBatch, TraceEvent
from qoscast.controller.event_text import MemberEventFormatter
from qoscast.controller.model.channel import BY_SECOND_PATH, MemberEvent, MemberState, switch_down_reason
from qoscast.controller.model.network import Network
from qoscast.controller.model.units import MS, in_seconds
from qoscast.web.collector.current_state import CurrentState
from qoscast.web.collector.episodes import Episodes
from qoscast.web.models import Event, EventType, Hop, Message
from qoscast.web.names import hop, host_name, link_id

KEPT = 20_000
LONGEST_REACTION = 50 * MS


class EventStream:
    """Numbers the API's events, keeps the latest for listeners, and passes them on to the episodes."""

    def __init__(self, zero: int) -> None:
        self._current = CurrentState()
        self.episodes = Episodes(self._current)
        self.last_id = 0
        self.bounds: dict[str, int] = {}
        """Each channel's delay bound, to say when a detour is late."""
        self.failed_in_lab: frozenset[str] = frozenset()
        """The switches that the lab has failed. The controller may notice only their links at first."""
        self._said: dict[tuple[str, str, str, str | None], str] = {}
        """The sentence of each message that may yet be relayed."""
        self._formatter = MemberEventFormatter()
        self._zero = zero
        self._lines: deque[str] = deque(maxlen=KEPT)
        self._sent: dict[tuple[str, int, int, int], Message] = {}
        self._replayable = True
        self._lines_lock = threading.Lock()

    def lines_after(self, last_id: int, most: int) -> tuple[list[str], int]:
        """Returns server-sent events, and the id of the last. A listener that fell behind is told so."""
        with self._lines_lock:
            dropped = self.last_id - len(self._lines)
            if last_id < dropped:
                text = f"{dropped - last_id} events are no longer kept"
                return [_line(Event(id=dropped, type="lost", at_s=0, text=text))], dropped
            lines = list(islice(self._lines, last_id - dropped, last_id - dropped + most))
            return lines, last_id + len(lines)

    def note(self, kind: EventType, time: int, text: str, **details: Any) -> Event:
        with self._lines_lock:
            self.last_id += 1
            event = Event(
                id=self.last_id, type=kind, at_s=in_seconds(time - self._zero), text=text, **details
            )
            self._lines.append(_line(event))
        if self._replayable:
            self.episodes.add(event)
        return event

    def on_controller_restart(self) -> None:
        """Forgets a controller that has restarted. The new one reports its trees and members again."""
        self._sent.clear()
        self._formatter = MemberEventFormatter()
        self._current.forget_channels()

    def record(self, network: Network, batch: EventBatch, replayable: bool) -> None:
        self._replayable = replayable
        events: list[TraceEvent | MemberEvent] = [*batch.trace_events, *batch.member_events]
        events = _failures_first(sorted(events, key=lambda each: each.time))
        if batch.overflowed and events:
            self.note("lost", events[0].time, "the agents did more than could be recorded")
            self._current.forget_joins()
        for each in events:
            if isinstance(each, MemberEvent):
                self._add_member_event(network, each)
            else:
                self._add_trace_event(network, each)

    def _add_member_event(self, network: Network, member_event: MemberEvent) -> None:
        host = host_name(network, switch_port := (member_event.switch, member_event.port))
        text, _ = self._formatter.format(member_event, self.bounds.get(member_event.channel))
        about: dict[str, Any] = {"channel": member_event.channel, "host": host, "switch": member_event.switch}
        about["swap_reason"] = member_event.swap_reason or None
        if member_event.on_detour:
            about["served_by"] = "second_path" if member_event.served_by == BY_SECOND_PATH else "detour"
            about["route"] = self._route(network, member_event.path)
        event = self.note("member", member_event.time, f"{host} {text}", standing=member_event.state, **about)
        self._current.set_member(member_event.channel, switch_port, member_event.state, event)

    def _route(self, network: Network, switches: tuple[str, ...]) -> list[Hop]:
        """A member event names only switches, so of parallel links this takes the first that is up."""
        route: list[Hop] = []
        for switch, peer in pairwise(switches):
            arcs = (arc for link in network.links_of.get(switch, ()) for arc in link.arcs)
            ways = [hop(network, arc.switch_port) for arc in arcs if (arc.switch, arc.peer) == (switch, peer)]
            route += sorted(ways, key=lambda way: ("link", way.link) in self._current.down)[:1]
        return route

    def _add_trace_event(self, network: Network, event: TraceEvent) -> None:
        time, switch, switch_port = event.time, event.switch, (event.switch, event.port)
        match event.kind:
            case "join" | "leave" if self._current.set_joined(
                event.channel, switch_port, event.kind == "join"
            ):
                host = host_name(network, switch_port)
                about = {"channel": event.channel, "host": host, "switch": switch}
                self.note(event.kind, time, f"{host} {event.kind}s", **about)
            case "sent" if switch_port in network.arcs:
                self._message(network, event)
            case "received" if switch_port in network.arcs:
                message = self._sent.get((*network.arcs[switch_port].peer_switch_port, *event.segment))
                if message and message.arrived_s is None:
                    message.arrived_s = in_seconds(time - self._zero)
            case "branches":
                hops = [hop(network, (switch, p)) for p in event.ports if (switch, p) in network.arcs]
                self._branches(time, event.channel, switch, hops)
            case "link" if switch_port in network.arcs:
                link = network.link_at[switch_port]
                for end in link.switches:
                    if event.up or end in self.failed_in_lab:
                        self._switch(time, end, event.up)
                if self._current.set_part("link", link_id(link), event.up):
                    text = f"link {link} {'is back' if event.up else 'fails'}"
                    about = dict(zip(("switch", "peer"), link.switches, strict=True))
                    self.note("link", time, text, link=link_id(link), up=event.up, **about)
            case "switch":
                self._switch(time, switch, event.up)
                if not event.up:  # Its agent can no longer say that its branches are gone.
                    self._current.forget_joins(switch)
                    for channel in list(self._current.branches):
                        self._branches(time, channel, switch, [])
            case "settings":
                text = f"channel {event.channel} is changed"
                change = self.note("channel", time, text, channel=event.channel, up=True)
                self.episodes.begin_change(event.channel, change)
            case "channel":
                self._current.forget(event.channel)
                self._formatter.forget(event.channel)
                self.episodes.end(event.channel)
                text = f"channel {event.channel} is {'added' if event.up else 'removed'}"
                self.note("channel", time, text, channel=event.channel, up=event.up)

    def _switch(self, time: int, switch: str, up: bool) -> None:
        if self._current.set_part("switch", switch, up):
            self.note("switch", time, f"switch {switch} {'is back' if up else 'fails'}", switch=switch, up=up)

    def _sentence(self, event: TraceEvent, peer: str) -> str:
        """A relayed message does not name its first sender, so its sentence is kept from its first hop."""
        key = event.channel, event.name, event.content, event.addressee
        if not event.sentence:
            said = self._said.get(key, f'it is the message "{event.name}" for {event.addressee}.')
            return f"{event.switch} passes a message on to {peer}: {said}"
        if event.addressee not in (None, peer):
            if len(self._said) > KEPT:
                self._said.clear()
            self._said[key] = event.sentence
        return event.sentence

    def _message(self, network: Network, event: TraceEvent) -> None:
        key, way = (event.switch, event.port, *event.segment), hop(network, (event.switch, event.port))
        if key in self._sent:
            self._sent[key].repeats += 1
            return
        message = self._sent[key] = Message(
            name=event.name,
            meaning=event.meaning,
            content=event.content,
            addressee=event.addressee,
            repeats=0,
        )
        if len(self._sent) > 2 * KEPT:
            self._sent = dict(list(self._sent.items())[KEPT:])
        text = f"{way.switch} sends {event.name} to {way.peer}"
        about = way.model_dump() | {"message": message, "sentence": self._sentence(event, way.peer)}
        self.note("message", event.time, text, channel=event.channel, **about)

    def _branches(self, time: int, channel: str, switch: str, hops: list[Hop]) -> None:
        before, now = self._current.branches_of(channel, switch), {way.link: way for way in hops}
        for link, way in sorted((before | now).items()):
            if (grown := link in now) != (link in before):
                text = f"{switch} {'adds a' if grown else 'drops its'} branch to {way.peer}"
                if not grown and ("switch", switch) in self._current.down:
                    text = f"the branch from {switch} to {way.peer} is gone, because {switch} has failed"
                self.note("branch", time, text, channel=channel, up=grown, **way.model_dump())
        self._current.set_branches(channel, switch, now)  # Last, so that a new episode starts without them.


def _failures_first(events: list[TraceEvent | MemberEvent]) -> list[TraceEvent | MemberEvent]:
    """Moves a failure before the members that it cut off, which are reported before the agents hear of it."""
    ordered: list[TraceEvent | MemberEvent] = []
    for each in events:
        place = len(ordered)
        if isinstance(each, TraceEvent) and each.kind in ("link", "switch") and not each.up:
            while (
                place
                and isinstance(before := ordered[place - 1], MemberEvent)
                and (
                    before.state is MemberState.CUT_OFF or before.reason == switch_down_reason(before.switch)
                )
                and each.time - before.time < LONGEST_REACTION
            ):
                place -= 1
        ordered.insert(place, each if place == len(ordered) else replace(each, time=ordered[place].time))
    return ordered


def _line(event: Event) -> str:
    return f"id: {event.id}\nevent: {event.type}\ndata: {event.model_dump_json(exclude_none=True)}\n\n"
