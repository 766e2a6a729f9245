"""LLDP probes that only this process can have made, and the delays that they show."""

import hmac
import struct
from collections import deque
from dataclasses import dataclass
from statistics import median_high

from qoscast.controller.forwarding.rules import ETH_LLDP, ETH_RESERVED
from qoscast.controller.model.network import SwitchPort
from qoscast.controller.model.units import MS, SECOND

LIFETIME = 30 * SECOND
"""Long, since a probe may wait behind a full queue."""
FULL_FRAME = 1518
"""A packet of 1,500 bytes with its Ethernet header and our tag."""
ENOUGH, WINDOW = 6, 12
DELAY_STEP = MS // 10
LEAST_CHANGE = 3 * MS // 2

_NEAREST_BRIDGE = bytes.fromhex("0180c200000e")
_CHASSIS, _PORT, _TTL, _DESCRIPTION, _LOCALLY_ASSIGNED = 1, 2, 3, 6, b"\x07"
_SEALED = struct.Struct("!IHQ?")
_SIGNATURE = 16


def _field(kind: int, value: bytes) -> bytes:
    return (kind << 9 | len(value)).to_bytes(2) + value


@dataclass(frozen=True)
class Probe:
    origin: SwitchPort
    sent: int
    full_size: bool = False
    """With a VLAN tag, and as long as a stream's packet can be."""


class ProbeCodec:
    def __init__(self, key: bytes, source_mac: str) -> None:
        self._key = key
        self._addresses = _NEAREST_BRIDGE + bytes.fromhex(source_mac.replace(":", ""))
        self._opening = (
            ETH_LLDP.to_bytes(2)
            + _field(_CHASSIS, _LOCALLY_ASSIGNED + b"qoscast")
            + _field(_PORT, _LOCALLY_ASSIGNED + b"probe")
            + _field(_TTL, (120).to_bytes(2))
        )
        self._switches: list[str] = []
        self._numbers: dict[str, int] = {}
        self._latest: dict[tuple[SwitchPort, SwitchPort, bool], int] = {}

    def frame(self, probe: Probe) -> bytes:
        switch, port = probe.origin
        if switch not in self._numbers:
            self._numbers[switch] = len(self._switches)
            self._switches.append(switch)
        sealed = _SEALED.pack(self._numbers[switch], port, probe.sent, probe.full_size)
        body = self._opening + _field(_DESCRIPTION, (sealed + self._sign(sealed)).hex().encode()) + bytes(2)
        if not probe.full_size:
            return self._addresses + body
        return (self._addresses + struct.pack("!HH", ETH_RESERVED, 1) + body).ljust(FULL_FRAME, b"\0")

    def read(self, frame: bytes, arrival: SwitchPort, now: int) -> Probe | None:
        """None for anything made up, altered, old, heard here before, or sent straight back."""
        start = len(self._addresses) + len(self._opening) + 2
        try:
            content = bytes.fromhex(frame[start : start + 2 * (_SEALED.size + _SIGNATURE)].decode())
        except ValueError:
            return None
        sealed, signature = content[: _SEALED.size], content[_SEALED.size :]
        if not hmac.compare_digest(signature, self._sign(sealed)):
            return None
        number, port, sent, full_size = _SEALED.unpack(sealed)
        origin = self._switches[number], port
        way = origin, arrival, full_size
        if origin == arrival or now - sent > LIFETIME or sent <= self._latest.get(way, -1):
            return None
        self._latest[way] = sent
        return Probe(origin, sent, full_size)

    def _sign(self, sealed: bytes) -> bytes:
        return hmac.digest(self._key, sealed, "sha256")[:_SIGNATURE]


class MinDelayFilter:
    """The latest times of one journey. Queues and a busy machine only add, so the least is believed."""

    def __init__(self) -> None:
        self._times: deque[int] = deque(maxlen=WINDOW)

    def add(self, time: int) -> None:
        self._times.append(time)

    @property
    def has_enough(self) -> bool:
        return len(self._times) >= ENOUGH

    @property
    def jitter(self) -> int:
        """How far the usual time lies above the least."""
        return median_high(self._times) - self.least if self._times else 0

    @property
    def least(self) -> int:
        return min(self._times, default=0)


def link_delay(probes: MinDelayFilter, sender: MinDelayFilter, receiver: MinDelayFilter) -> int:
    """A probe's time, less half the round trip of each switch's control connection."""
    delay = probes.least - (sender.least + receiver.least) // 2
    return max(0, round(delay / DELAY_STEP) * DELAY_STEP)


def differs(measured: int, scatter: int, planned: int) -> bool:
    """One quick probe proves a link quicker. Slow ones prove it slower only if they agree with each other."""
    margin = max(LEAST_CHANGE, planned // 5)
    return planned - measured > margin or measured - planned > margin + 2 * scatter
