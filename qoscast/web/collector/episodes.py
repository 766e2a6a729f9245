"""Cuts the stream of events into episodes: a join, a leave or a repair, each with the messages it caused."""

from collections import deque
from itertools import count

from qoscast.web.collector.current_state import CurrentState
from qoscast.web.models import Episode, EpisodeSummary, Event

KEPT, MAX_STEPS, MAX_STEPS_KEPT = 200, 5000, 100_000
QUIET_SECONDS = 1.0
"""Without a step for this long, an episode is over."""
OVERLAP_SECONDS = 0.05
"""A new cause begins a new episode, unless the last one had a step less than this long ago."""
CAUSE_SECONDS = 0.3
NAMED_CAUSES = 3
NO_CAUSE = "the switches act on their own"


class Episodes:
    """Groups each channel's events into episodes, and keeps the latest for replays.

    An episode begins with a cause, such as a join or a failed link, and ends when the channel has been quiet
    for a while. It gets an id, and is listed, once it has a join, a leave, a message or a tree swap.
    """

    def __init__(self, current: CurrentState) -> None:
        self._current = current
        self._kept: dict[int, Episode] = {}
        self._steps_kept = 0
        self._latest: dict[str, Episode] = {}
        """Each channel's open episode. The one that was active most recently comes last."""
        self._causes: deque[Event] = deque(maxlen=100)
        self._ids = count(1)

    def summaries(self) -> list[EpisodeSummary]:
        keys = EpisodeSummary.model_fields
        kept = list(self._kept.values())  # Another thread may add one meanwhile.
        return [EpisodeSummary(**{key: getattr(each, key) for key in keys}) for each in kept]

    def get(self, number: int) -> Episode | None:
        return self._kept.get(number)

    def add(self, event: Event) -> None:
        if event.type in ("link", "switch"):
            self._causes.append(event)
            if event.type == "switch":
                self._explain_links(event)
        elif ("switch", event.switch) in self._current.down and _needs_a_live_switch(event):
            return
        elif event.channel is not None and event.type != "channel":
            self._add_step(event.channel, event)
            self._drop_old(event)

    def end(self, channel: str) -> None:
        """Makes the channel's next step begin a new episode."""
        self._latest.pop(channel, None)

    def begin_change(self, channel: str, change: Event) -> None:
        """Begins an episode with a change of the channel's settings."""
        self.end(channel)
        episode = self._latest[channel] = self._begin(channel, [], change)
        episode.title = change.text
        self._extend(episode, [], change)

    def _explain_links(self, switch: Event) -> None:
        """Adds a switch's event to the episodes that its links began.

        The links of a dying switch often fail, and the tree is even repaired, before the switch itself is
        missed.
        """
        for episode in self._latest.values():
            if _idle(episode, switch) < CAUSE_SECONDS and any(
                step.type == "link" and step.up == switch.up and switch.switch in (step.switch, step.peer)
                for step in episode.steps
            ):
                self._extend(episode, [], switch)
                if not switch.up and not episode.truncated:
                    dropped = _move_failure_up(episode)
                    self._steps_kept -= dropped if episode.id in self._kept else 0
                _name(episode)

    def _add_step(self, channel: str, event: Event) -> None:
        episode = self._latest.pop(channel, None)
        last = episode.steps[-1] if episode else None
        causes = [
            each
            for each in self._causes
            if event.at_s - each.at_s < CAUSE_SECONDS and (last is None or each.id > last.id)
        ]
        by_host = event.type in ("join", "leave")
        # No link causes a join or a leave. But a switch that is back does, since it hears its hosts again.
        if by_host:
            causes = [each for each in causes if each.type == "switch" and each.switch == event.switch]
        caused = bool(causes) or by_host
        if episode is None or _idle(episode, event) > (OVERLAP_SECONDS if caused else QUIET_SECONDS):
            episode = self._begin(channel, causes, event)
        self._latest[channel] = episode
        self._extend(episode, causes, event)
        if caused and not episode.truncated:
            _name(episode)
        if event.swap_reason and not episode.swap_reason:
            episode.swap_reason = event.swap_reason
            if episode.title == NO_CAUSE:
                episode.title = f"tree swap, to {event.swap_reason}"
        # A link that failed or came back, and caused no message, is not listed as an episode.
        if not episode.id and (event.type in ("join", "leave", "message") or event.swap_reason):
            episode.id = next(self._ids)
            self._kept[episode.id] = episode
            self._steps_kept += len(episode.steps)

    def _begin(self, channel: str, causes: list[Event], first: Event) -> Episode:
        now, down = self._current, set(self._current.down)
        for cause in causes:  # Undo the causes, to get the state before them.
            down ^= {(cause.type, cause.link or cause.switch or "")}
        return Episode(
            id=0,
            channel=channel,
            kind="other",
            title=NO_CAUSE,
            at_s=(causes or [first])[0].at_s,
            duration_ms=0,
            messages=0,
            before=[way for own in now.branches.get(channel, {}).values() for way in own.values()],
            standings=dict(now.members.get(channel, {}).values()),
            links_down=sorted(name for kind, name in down if kind == "link"),
            switches_down=sorted(name for kind, name in down if kind == "switch"),
            rerouted=list(now.rerouted.get(channel, {}).values()),
            steps=[],
            truncated=False,
        )

    def _extend(self, episode: Episode, causes: list[Event], event: Event) -> None:
        episode.messages += event.type == "message"
        episode.duration_ms = max(episode.duration_ms, round(1000 * (event.at_s - episode.at_s), 3))
        if len(episode.steps) >= MAX_STEPS:
            episode.truncated = True
        else:
            episode.steps += [*causes, event]
            self._steps_kept += len(causes) + 1 if episode.id in self._kept else 0

    def _drop_old(self, now: Event) -> None:
        while len(self._kept) > KEPT or self._steps_kept > MAX_STEPS_KEPT:
            self._steps_kept -= len(self._kept.pop(next(iter(self._kept))).steps)
        while (oldest := next(iter(self._latest.values()), None)) and _idle(oldest, now) > QUIET_SECONDS:
            self.end(oldest.channel)


def _idle(episode: Episode, event: Event) -> float:
    return event.at_s - episode.at_s - episode.duration_ms / 1000


def _needs_a_live_switch(step: Event) -> bool:
    """A failed switch's agent works on until the controller misses the switch, but none of it takes place."""
    return step.type == "message" or (step.type == "branch" and bool(step.up))


def _move_failure_up(episode: Episode) -> int:
    """Moves the last step, a switch's failure, before the failures of its links, and drops what the switch
    did after that. A message that arrived shows that it still worked. Returns the number of steps dropped."""
    *steps, failure = episode.steps
    place = None
    for index, step in enumerate(steps):
        if step.switch == failure.switch and step.message and step.message.arrived_s is not None:
            place = None
        elif (
            place is None
            and step.type == "link"
            and not step.up
            and failure.switch in (step.switch, step.peer)
        ):
            place = index
    if place is None:
        return 0
    later = [
        step for step in steps[place:] if step.switch != failure.switch or not _needs_a_live_switch(step)
    ]
    episode.steps = [*steps[:place], failure.model_copy(update={"at_s": steps[place].at_s}), *later]
    episode.messages = sum(step.type == "message" for step in episode.steps)
    return len(steps) - place - len(later)


def _name(episode: Episode) -> None:
    """Sets the title and kind from the most general cause: a dead switch explains its dead links."""
    steps = episode.steps
    if steps[0].type in ("join", "leave"):  # What came back meanwhile did not cause it.
        steps = [step for step in steps if not step.up]
    for kinds in ("switch",), ("link",), ("join", "leave"):
        if causes := [step for step in steps if step.type in kinds]:
            texts = list(dict.fromkeys(step.text for step in causes))
            more = f" and {len(texts) - NAMED_CAUSES} more" if len(texts) > NAMED_CAUSES else ""
            episode.title = ", ".join(texts[:NAMED_CAUSES]) + more
            first = causes[0]
            if first.type == "join" or first.type == "leave":
                episode.kind = first.type
            else:
                episode.kind = "other" if first.up else "repair"
            return
