"""Sends probes and times them: how long each link takes, and whether it carries a full, tagged frame."""

import secrets
import time
from collections import Counter, defaultdict
from typing import Any

from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3_parser as parser

from qoscast.apps.openflow.connection import Connection
from qoscast.apps.openflow.flow_manager import FlowManager
from qoscast.apps.packet_in import ROUTER_MAC
from qoscast.controller.discovery.probes import MinDelayFilter, Probe, ProbeCodec, link_delay
from qoscast.controller.model.network import SwitchPort

QUICKEST_PING_SECONDS, SLOWEST_PING_SECONDS = 0.01, 2.0
COUNTER_READINGS, COUNTER_SECONDS = 12, 0.1
FULL_SIZE_TRIES = 10


class LinkProber:
    def __init__(self, flow_manager: FlowManager) -> None:
        self._flow_manager = flow_manager
        self._codec = ProbeCodec(secrets.token_bytes(32), ROUTER_MAC)
        self._switches: defaultdict[str, MinDelayFilter] = defaultdict(MinDelayFilter)
        self._crossings: dict[SwitchPort, tuple[SwitchPort, MinDelayFilter]] = {}
        """By the port that the probes leave."""
        self._roomy: set[SwitchPort] = set()
        self._losses: Counter[SwitchPort] = Counter()
        self._tried_at: dict[SwitchPort, int] = {}

    def time_switch(self, switch: str, connection: Connection) -> None:
        """For as long as it is connected."""
        watch = self._switches[switch] = MinDelayFilter()
        pause = QUICKEST_PING_SECONDS
        while self._flow_manager.connections.get(switch) is connection:
            began = time.monotonic_ns()
            if connection.ask(parser.OFPBarrierRequest(connection.datapath)) is not None:
                watch.add(time.monotonic_ns() - began)
            hub.sleep(pause := min(1.5 * pause, SLOWEST_PING_SECONDS))

    def send(self, switch_port: SwitchPort, full_size: bool = False) -> None:
        self._flow_manager.packet_out(
            *switch_port, self._codec.frame(Probe(switch_port, time.monotonic_ns(), full_size))
        )

    def read(self, frame: bytes, arrival: SwitchPort) -> Probe | None:
        return self._codec.read(frame, arrival, time.monotonic_ns())

    def record(self, probe: Probe, arrival: SwitchPort, now: int) -> None:
        if probe.full_size:
            self._roomy.add(probe.origin)
            return
        if self.peer(probe.origin) != arrival:
            self._crossings[probe.origin] = arrival, MinDelayFilter()
        self._crossings[probe.origin][1].add(now - probe.sent)
        if probe.sent >= self._tried_at.get(probe.origin, probe.sent + 1):
            del self._tried_at[probe.origin]
            self._losses[probe.origin] += 1

    def forget(self, switch_port: SwitchPort) -> None:
        self._crossings.pop(switch_port, None)
        self._losses.pop(switch_port, None)
        self._tried_at.pop(switch_port, None)
        self._roomy.discard(switch_port)

    def peer(self, switch_port: SwitchPort) -> SwitchPort | None:
        return self._crossings[switch_port][0] if switch_port in self._crossings else None

    def delay(self, near: SwitchPort, far: SwitchPort) -> int | None:
        """None until enough probes have crossed."""
        if self.peer(near) != far or not (watch := self._crossings[near][1]).has_enough:
            return None
        return link_delay(watch, self._switches[near[0]], self._switches[far[0]])

    def jitter(self, switch_port: SwitchPort) -> int:
        return self._crossings[switch_port][1].jitter

    def drops_full_frames(self, switch_port: SwitchPort) -> bool:
        """Each call is one more try, until one passes or it gives up.

        A try counts only if a small probe gets through: a lost connection or a full queue drops both.
        """
        if switch_port in self._roomy or self._losses[switch_port] >= FULL_SIZE_TRIES:
            return switch_port not in self._roomy
        self._tried_at.setdefault(switch_port, time.monotonic_ns())
        self.send(switch_port)
        self.send(switch_port, full_size=True)
        return False

    def is_receiving(self, switch_ports: list[SwitchPort]) -> bool:
        """By the ports' counters. A full queue can hold probes back, or drop them, for any length of time."""

        def count(switch_port: SwitchPort) -> int | None:
            connection = self._flow_manager.connections.get(switch_port[0])
            ports: list[Any] | None = None
            if connection:
                port = connection.real_port(switch_port[1])
                ports = connection.ask(parser.OFPPortStatsRequest(connection.datapath, 0, port))
            return ports[0].rx_packets if ports else None

        def rises(switch_port: SwitchPort) -> bool:
            before = count(switch_port)
            for _ in range(COUNTER_READINGS):
                hub.sleep(COUNTER_SECONDS)
                if before is None or (after := count(switch_port)) is None:
                    return False
                if after > before:
                    return True
            return False

        return all(
            watcher.wait() for watcher in [hub.spawn(rises, switch_port) for switch_port in switch_ports]
        )
