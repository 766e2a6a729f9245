"""Sends and reads the LLDP probes, which also show each link's delay and whether its MTU is enough."""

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
    """Sends signed probes, and keeps the measurements of those that arrive.

    A probe's time includes the control connections of two switches, so those are timed too, with barriers.
    """

    def __init__(self, flow_manager: FlowManager) -> None:
        self._flow_manager = flow_manager
        self._codec = ProbeCodec(secrets.token_bytes(32), ROUTER_MAC)
        self._round_trips: defaultdict[str, MinDelayFilter] = defaultdict(MinDelayFilter)
        self._arrivals: dict[SwitchPort, tuple[SwitchPort, MinDelayFilter]] = {}
        """For each port that probes leave, holds the port where they arrive and their latest times."""
        self._passes_full_frames: set[SwitchPort] = set()
        self._losses: Counter[SwitchPort] = Counter()
        self._tried_at: dict[SwitchPort, int] = {}

    def time_switch(self, switch: str, connection: Connection) -> None:
        """Measures the round trip to a switch for as long as it is connected."""
        times = self._round_trips[switch] = MinDelayFilter()
        pause = QUICKEST_PING_SECONDS
        while self._flow_manager.connections.get(switch) is connection:
            began = time.monotonic_ns()
            if connection.ask(parser.OFPBarrierRequest(connection.datapath)) is not None:
                times.add(time.monotonic_ns() - began)
            hub.sleep(pause := min(1.5 * pause, SLOWEST_PING_SECONDS))

    def send(self, switch_port: SwitchPort, full_size: bool = False) -> None:
        self._flow_manager.packet_out(
            *switch_port, self._codec.frame(Probe(switch_port, time.monotonic_ns(), full_size))
        )

    def read(self, frame: bytes, arrival: SwitchPort) -> Probe | None:
        return self._codec.read(frame, arrival, time.monotonic_ns())

    def record(self, probe: Probe, arrival: SwitchPort, now: int) -> None:
        if probe.full_size:
            self._passes_full_frames.add(probe.origin)
            return
        if self.peer(probe.origin) != arrival:
            self._arrivals[probe.origin] = arrival, MinDelayFilter()
        self._arrivals[probe.origin][1].add(now - probe.sent)
        if probe.sent >= self._tried_at.get(probe.origin, probe.sent + 1):
            del self._tried_at[probe.origin]
            self._losses[probe.origin] += 1

    def forget(self, switch_port: SwitchPort) -> None:
        self._arrivals.pop(switch_port, None)
        self._losses.pop(switch_port, None)
        self._tried_at.pop(switch_port, None)
        self._passes_full_frames.discard(switch_port)

    def peer(self, switch_port: SwitchPort) -> SwitchPort | None:
        return self._arrivals[switch_port][0] if switch_port in self._arrivals else None

    def delay(self, near: SwitchPort, far: SwitchPort) -> int | None:
        """Returns a link's one-way delay, or None until enough probes have crossed it."""
        if self.peer(near) != far or not (times := self._arrivals[near][1]).has_enough:
            return None
        return link_delay(times, self._round_trips[near[0]], self._round_trips[far[0]])

    def jitter(self, switch_port: SwitchPort) -> int:
        return self._arrivals[switch_port][1].jitter

    def drops_full_frames(self, switch_port: SwitchPort) -> bool:
        """Whether the link drops full-size frames. Each call tries once more, until that is known.

        A try counts only if a small probe gets through, because a lost connection or a full queue drops both.
        """
        if switch_port in self._passes_full_frames or self._losses[switch_port] >= FULL_SIZE_TRIES:
            return switch_port not in self._passes_full_frames
        self._tried_at.setdefault(switch_port, time.monotonic_ns())
        self.send(switch_port)
        self.send(switch_port, full_size=True)
        return False

    def is_receiving(self, switch_ports: list[SwitchPort]) -> bool:
        """Whether all these ports' counters are rising. A full queue can delay or drop probes for ever."""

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
            reader.wait() for reader in [hub.spawn(rises, switch_port) for switch_port in switch_ports]
        )
