"""How qoscast and users' own apps (`--app`) divide the identifiers of a switch between them.

Flows are told apart by one bit of their cookie. Groups, meters and transaction ids are told apart by range.
"""

from os_ken.ofproto import ofproto_v1_3 as ofp

USER_COOKIE = 1 << 63
"""Set on the flows of users' apps. Our own flows have cookie 0."""
NO_COOKIE = 2**64 - 1
"""The cookie of a packet-in that the switch cannot tie to a flow."""
FIRST_USER_GROUP, FIRST_USER_METER = 0xF000_0000, 50_000
FIRST_USER_XID, FIRST_OWN_XID = 2**30, 2**31
"""The transaction ids below both are os-ken's, for the handshake and for echo requests."""


def is_user_cookie(cookie: int) -> bool:
    return USER_COOKIE <= cookie < NO_COOKIE


def is_user_group(group: int) -> bool:
    return bool(FIRST_USER_GROUP <= group <= ofp.OFPG_MAX)


def is_user_meter(meter: int) -> bool:
    return bool(FIRST_USER_METER < meter <= ofp.OFPM_MAX)


def is_user_xid(xid: int) -> bool:
    return FIRST_USER_XID <= xid < FIRST_OWN_XID
