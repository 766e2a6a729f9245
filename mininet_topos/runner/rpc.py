"""Lets the web process read the lab's receivers and act on the lab. The live simulator counts as a lab here.

The only changes that it can ask for are `LabRequest`s, and none of those names a command or a file.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from pydantic import TypeAdapter

from qoscast.controller.model.errors import InputError, QoscastError, unknown_name_error
from qoscast.controller.model.network import SwitchPort
from qoscast.controller.protocols.registry import PROTOCOLS
from qoscast.mininet_topos.runner.backend import LiveBackend
from qoscast.mininet_topos.runner.clock import ClockState, PacedClock
from qoscast.mininet_topos.runner.figures import FailureCost, compute_figures
from qoscast.mininet_topos.runner.receiver_stats import ReceiverStats, StatsSample
from qoscast.mininet_topos.runner.scenario_runner import ScenarioRunner
from qoscast.mininet_topos.scenarios.scenario import (
    DeleteStream,
    RestartController,
    SetLinks,
    SetMember,
    SetSwitch,
    Stream,
    receiving_host,
)

LAB_SOCKET = "lab.sock"
SHORTEST_INTERVAL = 100_000
"""A stream that is added while the lab runs has at least this many ns between its packets."""


@dataclass(frozen=True)
class LabRequest:
    """One change that the web process asks of the lab. `kind` decides which of the other fields are used."""

    kind: Literal["member", "links", "switch", "restart", "put", "delete", "filter", "speed"]
    up: bool = True
    channel: str = ""
    name: str = ""
    """The name of the host or the switch."""
    switch_ports: tuple[SwitchPort, ...] = ()
    silent: bool = False
    stream: Stream | None = None
    speed: float = 1


@dataclass(frozen=True)
class LabState:
    """What the lab knows and the controller does not: the receivers' figures, and what is really down."""

    zero: int
    time: int
    """When the receivers were read, from zero."""
    title: str
    streams: tuple[Stream, ...]
    receivers: tuple[tuple[str, str, StatsSample | None], ...]
    """The channel, the host and the figures of each of the lab's own members. There are no figures on a
    channel where the lab sends no traffic."""
    failed_ends: frozenset[SwitchPort]
    failed_switches: frozenset[str]
    clock: ClockState | None = None
    """Only the simulator has one."""


Standby = frozenset[tuple[str, str]]


class LabRpcServer:
    """Answers the web process. It holds the runner's lock for each request, so that requests and the
    scenario's events take turns."""

    def __init__(self, runner: ScenarioRunner, backend: LiveBackend, clock: PacedClock | None = None) -> None:
        self._runner, self._backend, self._clock = runner, backend, clock
        self._stats: dict[tuple[str, str], ReceiverStats] = {}
        self._closed = False
        self._request = TypeAdapter(LabRequest)
        self._lab_state = TypeAdapter(LabState)
        self._standby = TypeAdapter(Standby)
        self._failures = TypeAdapter(list[FailureCost])

    def close(self) -> None:
        """Refuses all further requests, since nothing may change while the run is judged."""
        with self._runner.lock:
            self._closed = True

    def answer(self, path: str, body: bytes | None) -> tuple[int, bytes]:
        body = body or b""
        with self._runner.lock:
            if self._closed:
                return 503, b"the lab is ending"
            try:
                if path == "/view":
                    return 200, self._lab_state.dump_json(self._state(self._standby.validate_json(body)))
                if path == "/failures":
                    return 200, self._failures.dump_json(compute_figures(self._runner).failures)
                if path == "/scenario":
                    return 200, self._runner.as_scenario_file().encode()
                self._perform(self._request.validate_json(body))
            except QoscastError as error:
                return 409 if isinstance(error, InputError) else 503, str(error).encode()
            return 200, b""

    def _state(self, standby: Standby) -> LabState:
        backend, scenario = self._backend, self._runner.scenario
        earlier, self._stats = self._stats, {}
        receivers: list[tuple[str, str, StatsSample | None]] = []
        for stream in scenario.streams:
            # In this order, so that a stall in between cannot make a packet look lost.
            sent, now = backend.packets_sent(stream.channel), backend.now()
            paused = backend.is_paused(stream.channel)
            for host, membership in backend.open_memberships(stream.channel).items():
                key = stream.channel.name, host.name
                known = earlier.get(key)
                stats = self._stats[key] = (
                    known if known and known.membership is membership else ReceiverStats(stream, membership)
                )
                excused = key in standby or paused
                receivers.append((*key, stats.read(now, sent, excused) if stream.traffic else None))
        links, switches = backend.broken()
        broken = frozenset(link.forward.switch_port for link in links), frozenset(switches)
        title = f"{Path(scenario.name).name} on {scenario.topology_in_words}"
        clock = self._clock.state() if self._clock else None
        return LabState(
            backend.zero, backend.now(), title, scenario.streams, tuple(receivers), *broken, clock
        )

    def _perform(self, request: LabRequest) -> None:
        """Carries out a request. A join, a leave or a restoration that would change nothing is skipped, so
        that the event log does not show it."""
        runner, backend, network = self._runner, self._backend, self._backend.network
        match request.kind:
            case "member":
                channel = self._stream(request.channel).channel
                host = receiving_host(network, channel, request.name)
                if request.up != (host in backend.open_memberships(channel)):
                    runner.perform(SetMember(channel, host, request.up))
            case "links":
                links = tuple(network.link_at[switch_port] for switch_port in request.switch_ports)
                if not request.up or not backend.broken()[0].isdisjoint(links):
                    runner.perform(SetLinks(links, request.up, request.silent))
            case "switch":
                switch = network.switch(request.name)
                if not request.up or switch in backend.broken()[1]:
                    runner.perform(SetSwitch(switch, request.up, request.silent))
            case "restart":
                runner.perform(RestartController())
            case "put" if request.stream:
                self._put(request.stream)
            case "filter" if request.stream:  # For a channel whose packets come from a user's own programs.
                backend.filter_duplicates(request.stream.channel)
            case "speed":
                if self._clock is None:
                    raise InputError("real switches cannot be slowed down; `qoscast sim --dashboard` can")
                self._clock.set_speed(request.speed)
            case "delete":
                runner.perform(DeleteStream(self._stream(request.channel).channel.name))

    def _stream(self, name: str) -> Stream:
        streams = self._runner.scenario.streams_by_name
        if name not in streams:
            raise unknown_name_error("channel", name, streams)
        return streams[name]

    def _put(self, stream: Stream) -> None:
        runner, backend, channel = self._runner, self._backend, stream.channel
        if channel.protocol not in PROTOCOLS:
            raise unknown_name_error("protocol", channel.protocol, PROTOCOLS)
        if stream.traffic and stream.interval < SHORTEST_INTERVAL:
            raise InputError("the lab sends at most 10,000 packets a second; lower rate, or set send_rate")
        streams = dict(runner.scenario.streams_by_name)
        before, streams[channel.name] = streams.get(channel.name), stream
        backend.check_size(replace(runner.scenario, streams=tuple(streams.values())))
        members = [*backend.open_memberships(before.channel)] if before else []
        if before is None or replace(before, members=stream.members) != stream:
            runner.put_stream(stream)
        joined = backend.open_memberships(channel)
        for host in dict.fromkeys([*members, *stream.members]):
            if host not in joined and host not in channel.sources:
                runner.perform(SetMember(channel, host, True))
