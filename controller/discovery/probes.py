"""The format of our LLDP probes, and the link delays that follow from their times."""

import hmac
import struct
from collections import deque
from dataclasses import dataclass
from statistics import median_high

from qoscast.controller.forwarding.rules import ETH_LLDP, ETH_RESERVED
from qoscast.controller.model.network import SwitchPort
from qoscast.controller.model.units import MS, SECOND

LIFETIME = 30 * SECOND
"""A probe is valid for this long, since it may wait behind a full queue."""
FULL_FRAME = 1518
"""This is the size of a packet of 1,500 bytes with its Ethernet header and our tag."""
ENOUGH, WINDOW = 6, 12
DELAY_STEP = MS // 10
LEAST_CHANGE = 3 * MS // 2

_NEAREST_BRIDGE = bytes.fromhex("0180c200000e")
_CHASSIS, _PORT, _TTL, _DESCRIPTION, _LOCALLY_ASSIGNED = 1, 2, 3, 6, b"\x07"
_PAYLOAD = struct.Struct("!IHQ?")
_SIGNATURE = 16


def _field(kind: int, value: bytes) -> bytes:
    return (kind << 9 | len(value)).to_bytes(2) + value


@dataclass(frozen=True)
class Probe:
    """The content of one LLDP probe: the port that it left, and when."""

    origin: SwitchPort
    sent: int
    full_size: bool = False
    """The frame has a VLAN tag, and is as long as a stream's packet can be."""


class ProbeCodec:
    """Encodes and decodes probes. Each carries an HMAC, so only this process can have made it."""

    def __init__(self, key: bytes, source_mac: str) -> None:
        self._key = key
        self._addresses = _NEAREST_BRIDGE + bytes.fromhex(source_mac.replace(":", ""))
        self._fixed_fields = (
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
        payload = _PAYLOAD.pack(self._numbers[switch], port, probe.sent, probe.full_size)
        body = (
            self._fixed_fields
            + _field(_DESCRIPTION, (payload + self._sign(payload)).hex().encode())
            + bytes(2)
        )
        if not probe.full_size:
            return self._addresses + body
        return (self._addresses + struct.pack("!HH", ETH_RESERVED, 1) + body).ljust(FULL_FRAME, b"\0")

    def read(self, frame: bytes, arrival: SwitchPort, now: int) -> Probe | None:
        """Returns None for a probe that is forged, altered, old or replayed, or is back at its own port."""
        start = len(self._addresses) + len(self._fixed_fields) + 2
        try:
            content = bytes.fromhex(frame[start : start + 2 * (_PAYLOAD.size + _SIGNATURE)].decode())
        except ValueError:
            return None
        payload, signature = content[: _PAYLOAD.size], content[_PAYLOAD.size :]
        if not hmac.compare_digest(signature, self._sign(payload)):
            return None
        number, port, sent, full_size = _PAYLOAD.unpack(payload)
        origin = self._switches[number], port
        way = origin, arrival, full_size
        if origin == arrival or now - sent > LIFETIME or sent <= self._latest.get(way, -1):
            return None
        self._latest[way] = sent
        return Probe(origin, sent, full_size)

    def _sign(self, payload: bytes) -> bytes:
        return hmac.digest(self._key, payload, "sha256")[:_SIGNATURE]


class MinDelayFilter:
    """Keeps the latest delays of one path. Queues and a busy machine only add, so the least counts."""

    def __init__(self) -> None:
        self._times: deque[int] = deque(maxlen=WINDOW)

    def add(self, time: int) -> None:
        self._times.append(time)

    @property
    def has_enough(self) -> bool:
        return len(self._times) >= ENOUGH

    @property
    def jitter(self) -> int:
        """How far the median lies above the least delay."""
        return median_high(self._times) - self.least if self._times else 0

    @property
    def least(self) -> int:
        return min(self._times, default=0)


def link_delay(probes: MinDelayFilter, sender: MinDelayFilter, receiver: MinDelayFilter) -> int:
    """Returns a probe's time, less half the round trip of each switch's control connection."""
    delay = probes.least - (sender.least + receiver.least) // 2
    return max(0, round(delay / DELAY_STEP) * DELAY_STEP)


def differs(measured: int, jitter: int, planned: int) -> bool:
    """Whether a measured delay differs enough from the planned one.

    One quick probe proves a link quicker. Slow ones prove it slower only if they agree with each other.
    """
    margin = max(LEAST_CHANGE, planned // 5)
    return planned - measured > margin or measured - planned > margin + 2 * jitter
