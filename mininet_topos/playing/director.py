"""Plays a scenario's events on a stage, and narrates them with the controller's responses."""

import random
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial

from controller.model.channel import Channel, Notice, Standing
from controller.model.deployment import Holdings, Status
from controller.model.network import Endpoint, Host, Link
from controller.model.tree import Tree, trace
from controller.model.units import MS, SECOND, format_rate, plain
from mininet_topos.playing.album import Album
from mininet_topos.playing.failures import FailureLog
from mininet_topos.playing.narration import describe_notice, is_repeat
from mininet_topos.playing.quorum import QuorumWatch, Shortfall
from mininet_topos.playing.stage import Stage
from mininet_topos.scenarios.picks import pick_link, pick_switch
from mininet_topos.scenarios.scenario import (
    Action,
    Execute,
    Flood,
    Pick,
    Picked,
    RestartController,
    Scenario,
    SetBackground,
    SetLinks,
    SetMember,
    SetSource,
    SetSwitch,
    Stream,
)

POLL = 100 * MS
_HOW_PICKED = {Pick.BUSIEST: " (the busiest on the tree)", Pick.RANDOM: " (picked at random)"}


@dataclass(frozen=True)
class Entry:
    """One line of the run's story."""

    time: int
    kind: str
    text: str
    details: dict[str, object] = field(default_factory=dict)


class Director:
    def __init__(
        self, scenario: Scenario, stage: Stage, narrate: Callable[[Entry], None], album: Album | None = None
    ) -> None:
        self.scenario = scenario
        self.stage = stage
        self.album = album
        self.channels: dict[str, Channel] = {channel.name: channel for channel in scenario.channels}
        """Every channel that the controller was seen to have, as it last was."""
        self.story: list[Entry] = []
        self.notices: defaultdict[tuple[str, Host], list[Notice]] = defaultdict(list)
        self.background: dict[Endpoint, int] = {}
        self.failure_log = FailureLog(stage)
        self.last_change = 0
        self.lock = threading.RLock()
        """Held while acting or listening, since a dashboard acts from a thread of its own."""
        self._narrate = narrate
        self._heard = self._last_event = 0
        self._introduced = set(self.channels)
        self._random = random.Random(scenario.seed)
        self._failed_links: list[tuple[Link, ...]] = []
        self._failed_switches: list[str] = []
        self._quorums: dict[str, QuorumWatch] = {}
        self._past_shortfalls: list[Shortfall] = []
        for name in self.channels:
            self._watch_quorum(name)

    def play_events(self) -> None:
        joins = [(0, SetMember(s.channel, host, True)) for s in self.scenario.streams for host in s.members]
        before = None
        # Load that is there at time zero is there for the first joins too.
        for time, action in sorted(
            [*joins, *self.scenario.events],
            key=lambda event: (event[0], not isinstance(event[1], SetBackground)),
        ):
            self.wait_until(time)
            self.perform(action, same_moment=time == before)
            before = time

    def wait_until(self, time: int) -> None:
        while (now := self.stage.now()) < time:
            self.stage.wait_until(min(time, now + POLL))
            with self.lock:
                self.look_if_quiet(self.listen(), until=time)

    def look_if_quiet(self, status: Status, until: int) -> None:
        """Has the trees read for the report, if nothing is under way and nothing is due before `until`."""
        album = self.album
        if album and not album.instant and album.wants(len(self.story)) and self._at_rest(status):
            album.read_aside(len(self.story), until)

    def wait_for_rest(self, limit: int) -> None:
        """Until the agents have nothing left to do, and the last change has had time to show."""
        deadline = self.stage.now() + limit
        while self.stage.now() < deadline:
            if self._at_rest(self.listen()):
                if self.album and self.album.wants(len(self.story)):
                    self.holdings()
                return
            self.stage.wait_until(self.stage.now() + POLL // 2)

    def _at_rest(self, status: Status) -> bool:
        return self.stage.now() >= self.last_change + 3 * POLL and self._has_caught_up(status)

    def _has_caught_up(self, status: Status) -> bool:
        if status.busy:
            return False
        # A silent failure, or a link's return, takes the controller a while to notice.
        return status.links_up == len(self.stage.network.links) - len(self.stage.broken()[0])

    def listen(self) -> Status:
        with self.lock:
            return self._listen()

    def _listen(self) -> Status:
        status = self.stage.status(self._heard)
        self._heard += len(status.notices)
        entries = [Entry(time, "output", text) for time, text in self.stage.remarks()]
        for notice in status.notices:
            if notice.channel not in self._introduced:
                self._introduced.add(notice.channel)
                text = f"the controller has a channel that is not in the scenario: {notice.channel}"
                entries.append(Entry(notice.time, "channel", text, {"channel": notice.channel}))
            if host := self.stage.network.host_at.get((notice.switch, notice.port)):
                entries += self._hear(notice, host)
        entries += self._review_quorums()
        for entry in sorted(entries, key=lambda entry: entry.time):
            self._tell(entry)
        if self.failure_log.awaits_recovery and self._has_caught_up(status):
            self.failure_log.note_recovered()
        return status

    def _hear(self, notice: Notice, host: Host) -> list[Entry]:
        history, entries = self.notices[notice.channel, host], []
        if not is_repeat(notice, history):
            channel = self.channels.get(notice.channel)
            news = describe_notice(notice, history, channel.delay_bound if channel else None)
            details: dict[str, object] = {"channel": notice.channel, "host": host.name}
            details |= {"by": notice.served_by} if notice.served_by else {}
            details |= {"reason": notice.reason} if notice.reason else {}
            details |= {"late_for_ms": notice.late_for / MS} if notice.late_for else {}
            text = f"{notice.channel}: {host.name} {news}"
            if notice.standing is not Standing.WAITING:  # The join itself has just been told.
                entries.append(Entry(notice.time, notice.standing.value, text, details))
            history.append(notice)
            self.last_change = max(self.last_change, notice.time)
        if watch := self._quorums.get(notice.channel):
            entries += _quorum_entries(watch, watch.hear(notice))
        return entries

    def _watch_quorum(self, name: str) -> None:
        """Afresh, since a channel that is changed builds its tree again."""
        if earlier := self._quorums.pop(name, None):
            now = self.stage.now()
            self._past_shortfalls += [replace(each, end=each.end or now) for each in earlier.shortfalls]
        if (stream := self.scenario.streams_by_name.get(name)) and stream.channel.quorum:
            self._quorums[name] = QuorumWatch(stream.channel, stream.channel.quorum, self.stage.now())

    def _review_quorums(self, final: bool = False) -> list[Entry]:
        now, watches = self.stage.now(), self._quorums.values()
        return [entry for watch in watches for entry in _quorum_entries(watch, watch.review(now, final))]

    def finish_quorums(self) -> list[Shortfall]:
        """Every time that a quorum was not met. At the end of a run, even a short one counts."""
        for entry in self._review_quorums(final=True):
            self._tell(entry)
        current = (each for watch in self._quorums.values() for each in watch.shortfalls)
        return sorted([*self._past_shortfalls, *current], key=lambda each: each.start)

    def holdings(self) -> Holdings:
        held = self.album.read(len(self.story)) if self.album else self.stage.holdings()
        # Replaced, not updated: another thread may be going through it.
        self.channels = self.channels | {channel.name: channel for channel in held.channels or ()}
        return held

    def trees(self, channel: str | None = None) -> dict[str, Tree]:
        """That channel's, or those of the scenario's channels."""
        installed, (down, _) = self.holdings().installed, self.stage.broken()
        names = [each.name for each in self.scenario.channels] if channel is None else [channel]
        return {
            name: trace(self.stage.network, self.channels[name], installed[name], down)
            for name in names
            if name in installed
        }

    def change_streams(self, streams: Iterable[Stream], name: str, change: str) -> None:
        """That channel has been added, changed or deleted while the scenario runs."""
        self.scenario = replace(self.scenario, streams=tuple(streams))
        self.channels = self.channels | {channel.name: channel for channel in self.scenario.channels}
        self._introduced.add(name)
        self._watch_quorum(name)
        self._announce(f"channel_{change}", f"channel {name} is {change}", channel=name)

    def restorations(self) -> list[Action]:
        """What undoes every failure so far."""
        everything = Picked(Pick.ALL)
        switches: list[Action] = [SetSwitch(everything, up=True)] if self._failed_switches else []
        return switches + ([SetLinks(everything, up=True)] if self._failed_links else [])

    def perform(self, action: Action, same_moment: bool = False) -> None:
        """With `same_moment`, it was due together with the action before it."""
        with self.lock:
            if not same_moment:
                self.failure_log.next_moment()
            if isinstance(action, SetMember | SetSource):
                self._perform_on_channel(action)
            else:
                self._perform(action)

    def _perform_on_channel(self, action: SetMember | SetSource) -> None:
        """The channel may have been changed or deleted since the event was planned."""
        name = action.channel.name
        stream = self.scenario.streams_by_name.get(name)
        if stream is None or stream.channel.sources != action.channel.sources:
            self._announce(
                "skipped", f"{name} has been deleted or has other sources, so an event is left out"
            )
        else:
            self._perform(replace(action, channel=stream.channel))

    def _perform(self, action: Action) -> None:
        album = self.album
        # Events of one moment share a picture.
        if album and album.instant and album.wants(len(self.story)) and self.stage.now() > self._last_event:
            self.holdings()
        self._last_event = self.stage.now()
        match action:
            case SetMember(channel, host, member):
                kind = "join" if member else "leave"
                self._announce(
                    kind, f"{host.name} {kind}s {channel.name}", channel=channel.name, host=host.name
                )
                self.stage.set_member(channel, host, member)
                if member and (watch := self._quorums.get(channel.name)):
                    watch.expect(host.end)
            case SetSource(channel) if not self.scenario.streams_by_name[channel.name].traffic:
                self._announce(
                    "skipped",
                    f"the lab sends nothing on {channel.name}, so it has no source to stop or start",
                )
            case SetSource(channel, host, sending):
                text = f"source {host.name} of {channel.name} {'sends again' if sending else 'falls silent'}"
                self._announce("resume" if sending else "silence", text, channel=channel.name, host=host.name)
                self.stage.set_sending(channel, host, sending)
                self.last_change = self.stage.now() + channel.silence_limit + 2 * POLL  # Time to notice.
            case SetLinks(target, up, silent):
                self._set_links(target, up, silent)
            case SetSwitch(target, up, silent):
                self._set_switches(target, up, silent)
            case RestartController():
                self.listen()
                self._fail(
                    "restart", "the controller is killed, and starts again", self.stage.restart_controller
                )
            case Execute(host, command):
                self._announce("exec", f"{host.name} runs: {command}", host=host.name, command=command)
                self.stage.execute(host, command)
            case Flood(source, sink, rate, duration):
                load = f"{format_rate(rate)} for {plain(duration / SECOND)} s"
                text = f"{source.name} floods {sink.name} at {load}"
                self._announce("flood", text, **{"from": source.name, "to": sink.name})
                self.stage.flood(action)
            case SetBackground(loads, text):
                if text:
                    self._announce("background", text)
                self.background.update(loads)
                self.stage.set_background(loads)

    def _set_links(self, target: tuple[Link, ...] | Picked, up: bool, silent: bool) -> None:
        network = self.stage.network
        if not isinstance(target, Picked):
            bundles = [tuple(network.link_at[link.forward.end] for link in target)]
        elif up:
            bundles = self._failed_links[-1 if target.pick is Pick.LAST else 0 :]
        else:
            link = pick_link(network, self.trees(target.channel).values(), target.pick, self._random)
            bundles = [(link,)] if link else []
        if not bundles:
            self._announce("skipped", "no link to restore" if up else "no link on a tree to fail")
        for links in bundles:
            text = f"link {links[0]} {_outcome(target, up, silent)}"
            self._failed_links = [each for each in self._failed_links if not set(each) <= set(links)]
            self._failed_links += [] if up else [links]
            if up:
                self._announce("restore_link", text, link=list(links[0].switches))
                for link in links:
                    self.stage.set_link(link, True)
                    self.failure_log.note_restored(link)
            else:
                kind = "drop_link" if silent else "fail_link"
                self._fail(kind, text, partial(self._cut, links, silent), links=links, silent=silent)

    def _cut(self, links: tuple[Link, ...], silent: bool) -> None:
        for link in links:
            if silent:
                self.stage.drop_link(link)
            else:
                self.stage.set_link(link, False)

    def _set_switches(self, target: str | Picked, up: bool, silent: bool) -> None:
        if not isinstance(target, Picked):
            switches = [target]
        elif up:
            switches = self._failed_switches[-1 if target.pick is Pick.LAST else 0 :]
        else:
            picked = pick_switch(list(self.trees(target.channel).values()), target.pick, self._random)
            switches = [picked] if picked else []
        if not switches:
            self._announce("skipped", "no switch to restore" if up else "no switch on a tree to fail")
        for switch in switches:
            text = f"switch {switch} {_outcome(target, up, silent)}"
            self._failed_switches = [each for each in self._failed_switches if each != switch]
            self._failed_switches += [] if up else [switch]
            if up:
                self._announce("restore_switch", text, switch=switch)
                self.stage.set_switch(switch, True)
                self.failure_log.note_restored(switch)
            elif silent:
                freeze = partial(self.stage.freeze_switch, switch)
                self._fail("freeze_switch", text, freeze, switch=switch, silent=True)
            else:
                self._fail("fail_switch", text, partial(self.stage.set_switch, switch, False), switch=switch)

    def _fail(
        self,
        kind: str,
        text: str,
        act: Callable[[], None],
        links: tuple[Link, ...] = (),
        switch: str | None = None,
        silent: bool = False,
    ) -> None:
        self.failure_log.ask_for_claims()  # First, so that the story has the time of the failure itself.
        details: dict[str, object] = {"link": list(links[0].switches)} if links else {}
        details |= {} if switch is None else {"switch": switch}
        self.failure_log.carry_out(text, self._announce(kind, text, **details), act, links, switch, silent)

    def _announce(self, kind: str, text: str, **details: object) -> int:
        now = self.stage.now()
        self.last_change = max(self.last_change, now)
        self._tell(Entry(now, kind, text, details))
        return now

    def _tell(self, entry: Entry) -> None:
        if entry.kind != "output":
            self.story.append(entry)
        self._narrate(entry)


def _quorum_entries(watch: QuorumWatch, lines: list[tuple[int, str]]) -> list[Entry]:
    return [Entry(time, "quorum", text, {"channel": watch.channel.name}) for time, text in lines]


def _outcome(target: object, up: bool, silent: bool) -> str:
    if up:
        return "is restored"
    how = _HOW_PICKED[target.pick] if isinstance(target, Picked) else ""
    return f"fails{' silently' if silent else ''}{how}"
