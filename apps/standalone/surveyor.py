"""Sends probes and times them: how long each link takes, and whether it carries a full, tagged frame."""

import secrets
import time
from collections import Counter, defaultdict
from typing import Any

from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3_parser as parser

from apps.connection import Connection
from apps.packets import ROUTER_MAC
from apps.writer import SwitchWriter
from controller.charting.probes import Probe, Prober, Stopwatch, link_delay
from controller.model.network import Endpoint

QUICKEST_PING_SECONDS, SLOWEST_PING_SECONDS = 0.01, 2.0
COUNTER_READINGS, COUNTER_SECONDS = 12, 0.1
FULL_SIZE_TRIES = 10


class Surveyor:
    def __init__(self, writer: SwitchWriter) -> None:
        self._writer = writer
        self._prober = Prober(secrets.token_bytes(32), ROUTER_MAC)
        self._switches: defaultdict[str, Stopwatch] = defaultdict(Stopwatch)
        self._crossings: dict[Endpoint, tuple[Endpoint, Stopwatch]] = {}
        """By the port that the probes leave."""
        self._roomy: set[Endpoint] = set()
        self._losses: Counter[Endpoint] = Counter()
        self._tried_at: dict[Endpoint, int] = {}

    def time_switch(self, switch: str, connection: Connection) -> None:
        """For as long as it is connected."""
        watch = self._switches[switch] = Stopwatch()
        pause = QUICKEST_PING_SECONDS
        while self._writer.connections.get(switch) is connection:
            began = time.monotonic_ns()
            if connection.ask(parser.OFPBarrierRequest(connection.datapath)) is not None:
                watch.add(time.monotonic_ns() - began)
            hub.sleep(pause := min(1.5 * pause, SLOWEST_PING_SECONDS))

    def send(self, end: Endpoint, full_size: bool = False) -> None:
        self._writer.packet_out(*end, self._prober.frame(Probe(end, time.monotonic_ns(), full_size)))

    def read(self, frame: bytes, arrival: Endpoint) -> Probe | None:
        return self._prober.read(frame, arrival, time.monotonic_ns())

    def record(self, probe: Probe, arrival: Endpoint, now: int) -> None:
        if probe.full_size:
            self._roomy.add(probe.origin)
            return
        if self.peer(probe.origin) != arrival:
            self._crossings[probe.origin] = arrival, Stopwatch()
        self._crossings[probe.origin][1].add(now - probe.sent)
        if probe.sent >= self._tried_at.get(probe.origin, probe.sent + 1):
            del self._tried_at[probe.origin]
            self._losses[probe.origin] += 1

    def forget(self, end: Endpoint) -> None:
        self._crossings.pop(end, None)
        self._losses.pop(end, None)
        self._tried_at.pop(end, None)
        self._roomy.discard(end)

    def peer(self, end: Endpoint) -> Endpoint | None:
        return self._crossings[end][0] if end in self._crossings else None

    def delay(self, near: Endpoint, far: Endpoint) -> int | None:
        """None until enough probes have crossed."""
        if self.peer(near) != far or not (watch := self._crossings[near][1]).has_enough:
            return None
        return link_delay(watch, self._switches[near[0]], self._switches[far[0]])

    def scatter(self, end: Endpoint) -> int:
        return self._crossings[end][1].scatter

    def drops_full_frames(self, end: Endpoint) -> bool:
        """Each call is one more try, until one passes or it gives up.

        A try counts only if a small probe gets through: a lost connection or a full queue drops both.
        """
        if end in self._roomy or self._losses[end] >= FULL_SIZE_TRIES:
            return end not in self._roomy
        self._tried_at.setdefault(end, time.monotonic_ns())
        self.send(end)
        self.send(end, full_size=True)
        return False

    def is_receiving(self, ends: list[Endpoint]) -> bool:
        """By the ports' counters. A full queue can hold probes back, or drop them, for any length of time."""

        def count(end: Endpoint) -> int | None:
            connection = self._writer.connections.get(end[0])
            ports: list[Any] | None = None
            if connection:
                port = connection.real_port(end[1])
                ports = connection.ask(parser.OFPPortStatsRequest(connection.datapath, 0, port))
            return ports[0].rx_packets if ports else None

        def rises(end: Endpoint) -> bool:
            before = count(end)
            for _ in range(COUNTER_READINGS):
                hub.sleep(COUNTER_SECONDS)
                if before is None or (after := count(end)) is None:
                    return False
                if after > before:
                    return True
            return False

        return all(watcher.wait() for watcher in [hub.spawn(rises, end) for end in ends])
