"""Works out from a switch's errors which rules it has refused, whose they are, and why."""

import logging
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cache

from os_ken.ofproto import ofproto_v1_3 as ofp

from qoscast.apps.openflow.connection import Connection
from qoscast.apps.openflow.transactions import Batch, Error
from qoscast.controller.forwarding.diff import Change, Delete, Key, Put, PutFlow, PutGroup, PutMeter, key_of
from qoscast.controller.forwarding.missing_rules import MissingRules
from qoscast.controller.forwarding.rules import ToGroup, ToMeter

LOG = logging.getLogger(__name__)
MOST_WARNINGS_KEPT = 4096
_GROUP, _METER = ofp.OFPET_GROUP_MOD_FAILED, ofp.OFPET_METER_MOD_FAILED
_MISTAKEN = {
    (_GROUP, ofp.OFPGMFC_GROUP_EXISTS),
    (_GROUP, ofp.OFPGMFC_UNKNOWN_GROUP),
    (_METER, ofp.OFPMMFC_METER_EXISTS),
    (_METER, ofp.OFPMMFC_UNKNOWN_METER),
}
"""These errors show that we were wrong about whether the switch has that group or meter."""
_POINTS_TO_NOTHING = {
    (ofp.OFPET_BAD_ACTION, ofp.OFPBAC_BAD_OUT_GROUP),
    (_METER, ofp.OFPMMFC_UNKNOWN_METER),
    (_METER, ofp.OFPMMFC_INVALID_METER),
}
_CAUSES = {
    (ofp.OFPET_FLOW_MOD_FAILED, ofp.OFPFMFC_TABLE_FULL): "its flow table is full",
    (_GROUP, ofp.OFPGMFC_OUT_OF_GROUPS): "its group table is full",
    (_GROUP, ofp.OFPGMFC_OUT_OF_BUCKETS): "it has no room for more group buckets",
    (_GROUP, ofp.OFPGMFC_CHAINING_UNSUPPORTED): "it cannot send from one group to another",
    (_GROUP, ofp.OFPGMFC_WATCH_UNSUPPORTED): "it cannot watch a port or a group",
    (_GROUP, ofp.OFPGMFC_BAD_TYPE): "it does not have that type of group",
    (_METER, ofp.OFPMMFC_OUT_OF_METERS): "its meter table is full",
}
_PURPOSES = {
    "base": "a basic rule, so it may not hear its hosts or its links",
    "unicast": "a unicast rule, so that traffic is slow or lost",
    "flood": "a rule for broadcasts and link-local multicast, so some hosts may not get those",
    "sender": "a rule for a new stream, whose packets keep coming to the controller",
    "buffer": "a rule that holds a new stream, whose first packets may be lost",
    "count": "a rule that counts a source's packets, so that source may seem to have stopped",
}


@dataclass(frozen=True)
class Refusal:
    """A wanted rule that a switch would not take."""

    key: Key
    change: Put
    owner: Hashable
    cause: str
    batch: Batch


def settle(connection: Connection, xid: int, owners: Callable[[], Mapping[Key, Hashable]]) -> list[Refusal]:
    """Updates the connection's missing rules after a barrier's reply, and returns the refusals.

    All errors for the changes before the barrier have arrived by then. Where a second try may succeed, the
    rules are sent again, and only that try's errors are refusals.
    """
    if not (outcomes := connection.transactions.settle(xid)):
        return []
    missing_rules, owners = connection.missing_rules, cache(owners)
    refusals: dict[Key, Refusal] = {}
    try_again = False
    for change, batch, error in outcomes:
        if (key := key_of(change)) is None:
            continue
        bound_to_fail = _modifies_nothing(change, missing_rules.get(key))
        if not isinstance(change, Put) or (error is None and not bound_to_fail):
            missing_rules.discard(key)
            refusals.pop(key, None)
            try_again |= isinstance(change, Delete) and error is None and bool(refusals)
            continue
        # An earlier change to the same rule may have failed while this one was on its way.
        exists = (missing_rules.get(key) or change).exists
        if mistaken := error in _MISTAKEN and not isinstance(change, PutFlow):
            exists = not change.exists
        owner = owners().get(key) if batch.owner is None else batch.owner
        missing_rules.add(key, replace(change, exists=exists), owner)
        if error is None or bound_to_fail or _lacks_what_it_points_to(change, missing_rules):
            continue
        # The switch may have been edited by hand. The audit finds a group or a meter that has been removed.
        if batch.checked or not (mistaken or (error in _POINTS_TO_NOTHING and _pointed_to(change))):
            refusals[key] = Refusal(key, change, owner, _cause(error), batch)
        elif mistaken:
            try_again = True
    if try_again:
        connection.send_again()
        return []
    return list(refusals.values())


def _modifies_nothing(change: Change, lacking: Put | None) -> bool:
    """Whether it modifies a group or a meter that was never added."""
    return isinstance(change, PutGroup | PutMeter) and change.exists and bool(lacking and not lacking.exists)


def _pointed_to(change: Put) -> list[Key]:
    if isinstance(change, PutMeter):
        return []
    parts = change.buckets if isinstance(change, PutGroup) else (change.actions,)
    return [action for part in parts for action in part if isinstance(action, ToGroup | ToMeter)]


def _lacks_what_it_points_to(change: Put, missing_rules: MissingRules) -> bool:
    return any(lacking and not lacking.exists for lacking in map(missing_rules.get, _pointed_to(change)))


def _cause(error: Error) -> str:
    return _CAUSES.get(error) or f"it answers {ofp.ofp_error_code_to_str(*error)}"


class Warnings:
    """Tells the user of refused rules: once for each switch, purpose and cause."""

    def __init__(self) -> None:
        self._given: set[tuple[str, str, str]] = set()

    def give(self, switch: str, refusals: list[Refusal]) -> None:
        if len(self._given) > MOST_WARNINGS_KEPT:
            self._given.clear()
        for refusal in refusals:
            warning = switch, refusal.cause, _purpose(refusal.owner)
            if warning not in self._given:
                self._given.add(warning)
                LOG.warning("%s refuses rules, because %s; one is %s", *warning)

    def give_for_user_app(self, error: Error) -> None:
        """Warns once for each cause, because few apps handle the error events that they get."""
        if (warning := ("", _cause(error), "user app")) not in self._given:
            self._given.add(warning)
            LOG.warning("a switch refuses a message from an --app, because %s", warning[1])


def _purpose(owner: Hashable) -> str:
    kind, *details = owner if isinstance(owner, tuple) else (owner,)
    return (
        f"a rule of channel {details[0]}"
        if kind == "channel"
        else _PURPOSES.get(kind, "a rule of no channel")
    )
