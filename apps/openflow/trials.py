"""Finds out when a switch takes rules again, with rules that do nothing and are deleted at once."""

import time
from collections.abc import Callable
from enum import Enum, auto
from itertools import count, islice

from os_ken.lib import hub

from qoscast.apps.openflow.connection import Connection
from qoscast.apps.openflow.refusals import Refusal
from qoscast.controller.forwarding.diff import Barrier, Put, PutFlow, PutGroup, diff
from qoscast.controller.forwarding.rules import ETH_SIGNALLING, NO_RULES, Match, Rules, ToGroup, WatchPort

FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 1.0, 30.0
RELAPSE_SECONDS = 3.0
"""A refusal this soon after a trial has passed shows that it proved little, so the pauses keep growing."""
MOST_RULES = 8


class Kind(Enum):
    """The kinds of rule that a switch may have separate room for."""

    FLOW = auto()
    GROUP = auto()
    FAILOVER_GROUP = auto()
    METER = auto()


def _watches(change: PutGroup) -> list[WatchPort]:
    return [action for bucket in change.buckets for action in bucket if isinstance(action, WatchPort)]


def _kind_of(change: Put) -> Kind:
    if isinstance(change, PutGroup):
        return Kind.FAILOVER_GROUP if _watches(change) else Kind.GROUP
    return Kind.FLOW if isinstance(change, PutFlow) else Kind.METER


def trial_rules(refused: Put | None, size: int, wanted: Rules) -> Rules:
    """Builds harmless rules of the refused rule's kind, or flows. No channel has such low group ids."""
    numbers = range(1, size + 1)
    if refused is None or isinstance(refused, PutFlow):
        # At the lowest priority they drop only what the switch would drop anyway.
        return Rules(
            {Match.of(0, eth_type=ETH_SIGNALLING, eth_dst=f"02:00:00:00:00:{n:02x}"): () for n in numbers}
        )
    if isinstance(refused, PutGroup):
        if not (watches := _watches(refused)):
            return Rules(groups={number: ((),) * len(refused.buckets) for number in numbers})
        fork = size + 1
        buckets = ((WatchPort(watches[0].port, fork), ToGroup(fork)),)
        return Rules(groups={fork: ((),), **dict.fromkeys(numbers, buckets)})
    free = (number for number in count(1) if number not in wanted.meters)
    return Rules(meters=dict.fromkeys(islice(free, size), refused.meter))


class Trials:
    """Tries one switch at growing intervals, on behalf of all who wait for it to take rules again."""

    def __init__(self, connection: Callable[[], Connection | None], wanted: Callable[[], Rules]) -> None:
        self._connection, self._wanted = connection, wanted
        self._refused: dict[Kind, tuple[Put, int]] = {}
        """Holds, for each kind, a rule that was refused and how many of that kind its owner needed."""
        self._waiting: list[Callable[[], None]] = []
        self._pause, self._passed_at = FIRST_PAUSE_SECONDS, -RELAPSE_SECONDS
        self._wake_up = hub.Event()

    def note(self, refusals: list[Refusal]) -> None:
        for kind, refusal in {_kind_of(each.change): each for each in refusals}.items():
            own = refusal.batch.steps if refusal.batch.owner is not None else []
            size = sum(isinstance(step, Put) and not step.exists and _kind_of(step) is kind for step in own)
            least = self._refused[kind][1] if kind in self._refused else MOST_RULES
            self._refused[kind] = refusal.change, max(1, min(size, least))

    def wait(self, action: Callable[[], None]) -> None:
        self._waiting.append(action)
        if len(self._waiting) == 1:
            if time.monotonic() > self._passed_at + RELAPSE_SECONDS:
                self._pause = FIRST_PAUSE_SECONDS
            self._wake_up.clear()
            hub.spawn(self._keep_trying)

    def retry_now(self) -> None:
        """Ends the current pause, because the switch has connected again."""
        self._pause = FIRST_PAUSE_SECONDS
        self._wake_up.set()

    def _keep_trying(self) -> None:
        while True:
            if not self._wake_up.wait(self._pause):
                self._pause = min(2 * self._pause, LONGEST_PAUSE_SECONDS)
            self._wake_up.clear()
            if (connection := self._connection()) and connection.synced and self._passes(connection):
                break
        connection.send_again()
        actions, self._waiting, self._passed_at = self._waiting, [], time.monotonic()
        for action in actions:
            hub.spawn(action)

    def _passes(self, connection: Connection) -> bool:
        """Whether any kind passes. A kind that is never taken must not delay those who need another."""
        if not self._refused:
            return self._takes(connection, None, 1)
        passed = [kind for kind, each in list(self._refused.items()) if self._takes(connection, *each)]
        for kind in passed:
            del self._refused[kind]
        return bool(passed)

    def _takes(self, connection: Connection, refused: Put | None, size: int) -> bool:
        rules = trial_rules(refused, size, self._wanted())
        return connection.accepts([*diff(NO_RULES, rules), Barrier(), *diff(rules, NO_RULES)])
