"""The switch as users' apps see it: one that holds their own flows, groups and meters, and none of ours.

Messages are translated in both directions, between the numbers that an app chose and the ranges of
`openflow.id_ranges`. So an app may use group 1 or delete all flows, and still cannot touch a tree.
"""

import logging
from collections.abc import Callable, Mapping
from copy import copy
from typing import Any

from os_ken.controller.handler import DEAD_DISPATCHER
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from qoscast.apps.openflow.id_ranges import (
    FIRST_USER_GROUP,
    FIRST_USER_METER,
    FIRST_USER_XID,
    USER_COOKIE,
    is_user_cookie,
    is_user_group,
    is_user_meter,
    is_user_xid,
)
from qoscast.apps.os_ken_internals import send_unqueued
from qoscast.controller.forwarding.rules import MARK_PREFIX

LOG = logging.getLogger(__name__)
_NESTED = ("body", "instructions", "actions", "buckets")
_GROUP_FIELDS = ("group_id", "watch_group", "out_group")
_CONNECTION_SETTINGS = (parser.OFPRoleRequest, parser.OFPSetAsync)
_DATAPATH_FIELDS = ("id", "address", "ports", "state", "is_active", "close")

Translation = Mapping[str, Callable[[int], int]]
"""For each field of os-ken's message objects that holds an identifier, the function that converts it."""
AddedIds = set[tuple[str, int]]
"""The groups and meters that the apps have added to one switch, each as its field's name and its number."""


def _shifted(kind: str, first: int, last: int) -> Callable[[int], int]:
    def shift(number: int) -> int:
        if number > last:  # OpenFlow's reserved numbers, such as ALL and ANY.
            return number
        if first + number > last:
            raise ValueError(f"{kind} {number} is too large; an app's highest is {last - first}")
        return first + number

    return shift


_TO_SWITCH: Translation = {
    "cookie": lambda cookie: cookie | USER_COOKIE,
    # The mask limits a delete, a modify or a request to the apps' flows. An add ignores it.
    "cookie_mask": lambda mask: mask | USER_COOKIE,
    "meter_id": lambda meter: meter and _shifted("meter", FIRST_USER_METER, ofp.OFPM_MAX)(meter),
    **dict.fromkeys(_GROUP_FIELDS, _shifted("group", FIRST_USER_GROUP, ofp.OFPG_MAX)),
}
_TO_APP: Translation = {
    "cookie": lambda cookie: cookie & ~USER_COOKIE,
    "meter_id": lambda meter: meter - FIRST_USER_METER if is_user_meter(meter) else meter,
    **dict.fromkeys(_GROUP_FIELDS, lambda group: group - FIRST_USER_GROUP if is_user_group(group) else group),
}


def _translated(part: Any, translation: Translation) -> Any:
    """Returns a copy of a message, or of a part of one, with its identifiers converted."""
    if isinstance(part, tuple) and hasattr(part, "_fields"):  # Such as port statistics; none has an id.
        return part
    result = copy(part)
    for name, value in getattr(part, "__dict__", {}).items():
        if name in translation and value is not None:
            setattr(result, name, translation[name](value))
        elif name in _NESTED and type(value) in (list, tuple):
            setattr(result, name, [_translated(each, translation) for each in value])
    return result


def _is_ours(entry: Any) -> bool:
    """Whether an entry of a multipart reply describes one of our groups or meters."""
    if hasattr(entry, "group_id"):
        return not is_user_group(entry.group_id)
    return hasattr(entry, "meter_id") and not is_user_meter(entry.meter_id)


def is_for_user_apps(message: Any) -> bool:
    if isinstance(message, parser.OFPPacketIn):
        # While a switch connects, an app's table-miss flow can catch our packets, and might flood them.
        return is_user_cookie(message.cookie) and message.data[6:8] != MARK_PREFIX.to_bytes(2)
    if isinstance(message, parser.OFPFlowRemoved):
        return is_user_cookie(message.cookie)
    # Only the handshake asks for features and port descriptions with a transaction id of os-ken's.
    shared = parser.OFPSwitchFeatures, parser.OFPPortDescStatsReply, parser.OFPPortStatus
    return is_user_xid(message.xid) or isinstance(message, shared)


class UserDatapath(ProtocolDesc):
    """Stands in for os-ken's `Datapath` in the events of users' apps. All apps share one for each switch."""

    def __init__(self, datapath: Any, added_ids: Callable[[], AddedIds]) -> None:
        super().__init__(ofp.OFP_VERSION)
        self.xid = 0
        self._datapath, self._added_ids = datapath, added_ids

    def __getattr__(self, name: str) -> Any:
        if name not in _DATAPATH_FIELDS:
            raise AttributeError(f"the datapath of an --app has no {name!r}")
        return getattr(self._datapath, name)

    def set_xid(self, msg: Any) -> int:
        self.xid = (self.xid + 1) % FIRST_USER_XID
        msg.set_xid(self.xid)
        return self.xid

    def send_msg(self, msg: Any) -> bool:
        """Never blocks. Returns False if the message is not sent."""
        if msg.xid is None:
            self.set_xid(msg)
        if isinstance(msg, _CONNECTION_SETTINGS):
            LOG.warning("an app's %s is not sent, because qoscast shares its connection", type(msg).__name__)
            return False
        if self.state == DEAD_DISPATCHER:
            return False
        for message in self._scoped(_translated(msg, _TO_SWITCH)):
            message.xid = FIRST_USER_XID + msg.xid % FIRST_USER_XID
            message.serialize()
            send_unqueued(self._datapath, message.buf)
        return True

    def send_barrier(self) -> bool:
        return self.send_msg(parser.OFPBarrierRequest(self))

    def received(self, message: Any) -> Any:
        """Returns a message from the switch in the form that the apps get."""
        message = copy(message)
        if isinstance(getattr(message, "body", None), list):
            message.body = [entry for entry in message.body if not _is_ours(entry)]
        message = _translated(message, _TO_APP)
        message.datapath, message.xid = self, message.xid % FIRST_USER_XID
        return message

    def _scoped(self, message: Any) -> list[Any]:
        """Turns a delete of all groups or meters, which have no cookie, into deletes of the apps' own."""
        if isinstance(message, parser.OFPGroupMod):
            field, every, deletes = "group_id", ofp.OFPG_ALL, message.command == ofp.OFPGC_DELETE
        elif isinstance(message, parser.OFPMeterMod):
            field, every, deletes = "meter_id", ofp.OFPM_ALL, message.command == ofp.OFPMC_DELETE
        else:
            return [message]
        added, number = self._added_ids(), getattr(message, field)
        if not deletes:
            if number != every:
                added.add((field, number))
            return [message]
        numbers = sorted(each for name, each in added if name == field) if number == every else [number]
        messages = []
        for each in numbers:
            added.discard((field, each))
            messages.append(copy(message))
            setattr(messages[-1], field, each)
        return messages
