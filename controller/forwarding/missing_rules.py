"""What a switch lacks of the rules that it was sent."""

from collections import defaultdict
from collections.abc import Hashable

from qoscast.controller.forwarding.diff import Change, Key, Put, PutFlow, PutGroup, PutMeter, diff, keys_of
from qoscast.controller.forwarding.rules import Meter, Rules, UnknownAction, merged

_OTHER_ACTIONS, _OTHER_METER = (UnknownAction(),), Meter(0, 0)


class MissingRules:
    """The wanted rules that one switch does not hold, in its own terms.

    Each is kept as the change that would put it right, with its owner. The change's `exists` says whether the
    switch holds something else under that name.
    """

    def __init__(self) -> None:
        self._lacking: dict[Key, tuple[Put, Hashable]] = {}

    def __bool__(self) -> bool:
        return bool(self._lacking)

    def keys(self) -> list[Key]:
        return list(self._lacking)

    def get(self, key: Key) -> Put | None:
        return self._lacking[key][0] if key in self._lacking else None

    def add(self, key: Key, change: Put, owner: Hashable) -> None:
        self._lacking[key] = change, owner

    def discard(self, key: Key) -> None:
        self._lacking.pop(key, None)

    def take_held(self, sent: Rules) -> Rules:
        """What the switch really holds of these rules. The caller takes over those that it lacks."""
        if not self._lacking:
            return sent
        held = merged([sent])
        for key in keys_of(sent):
            if key in self._lacking:
                _undo(held, self._lacking.pop(key)[0])
        return held

    def take_steps(self) -> dict[Hashable, list[Change]]:
        """For each owner, the steps that send its rules again."""
        wanted: defaultdict[Hashable, Rules] = defaultdict(Rules)
        for lacking in self._lacking.values():
            match lacking:
                case PutFlow(match, actions), owner:
                    wanted[owner].flows[match] = actions
                case PutGroup(group, buckets), owner:
                    wanted[owner].groups[group] = buckets
                case PutMeter(number, meter), owner:
                    wanted[owner].meters[number] = meter
        return {owner: diff(self.take_held(rules), rules) for owner, rules in wanted.items()}


def _undo(rules: Rules, change: Put) -> None:
    match change:
        case PutFlow(match, exists=True):
            rules.flows[match] = _OTHER_ACTIONS
        case PutFlow(match):
            del rules.flows[match]
        case PutGroup(group, exists=True):
            rules.groups[group] = (_OTHER_ACTIONS,)
        case PutGroup(group):
            del rules.groups[group]
        case PutMeter(number, exists=True):
            rules.meters[number] = _OTHER_METER
        case PutMeter(number):
            del rules.meters[number]
