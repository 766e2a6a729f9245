"""Lets the web process read the lab's receivers and act on the lab, over a private socket.

An `LabRequest` is all that it can ask for. None names a command or a file.
"""

import threading
from contextlib import suppress
from dataclasses import dataclass, replace
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import UnixStreamServer
from typing import TYPE_CHECKING, Literal

from pydantic import TypeAdapter

from qoscast.controller.model.errors import InputError, QoscastError, unknown_name_error
from qoscast.controller.model.network import SwitchPort
from qoscast.controller.protocols.registry import PROTOCOLS
from qoscast.mininet_topos.lab.limits import check_size
from qoscast.mininet_topos.runner.figures import FailureCost, compute_figures
from qoscast.mininet_topos.runner.receiver_stats import ReceiverStats, StatsSample
from qoscast.mininet_topos.runner.scenario_runner import ScenarioRunner
from qoscast.mininet_topos.scenarios.scenario import (
    RestartController,
    SetLinks,
    SetMember,
    SetSwitch,
    Stream,
    receiving_host,
)

if TYPE_CHECKING:
    from qoscast.mininet_topos.lab.backend import MininetBackend

LAB_SOCKET = "lab.sock"
SHORTEST_INTERVAL = 100_000
"""Between the packets of a stream that is added while the lab runs."""


@dataclass(frozen=True)
class LabRequest:
    kind: Literal["member", "links", "switch", "restart", "put", "delete"]
    up: bool = True
    channel: str = ""
    name: str = ""
    """Of the host or the switch."""
    switch_ports: tuple[SwitchPort, ...] = ()
    silent: bool = False
    stream: Stream | None = None


@dataclass(frozen=True)
class LabState:
    zero: int
    time: int
    """When the receivers were read, from zero."""
    title: str
    streams: tuple[Stream, ...]
    receivers: tuple[tuple[str, str, StatsSample | None], ...]
    """A channel and a host with a socket of the lab's. Without the lab's traffic there is no reading."""
    failed_ends: frozenset[SwitchPort]
    failed_switches: frozenset[str]


Standby = frozenset[tuple[str, str]]


class LabRpcServer:
    def __init__(self, runner: ScenarioRunner, backend: "MininetBackend", place: Path) -> None:
        self._runner, self._backend = runner, backend
        self._stats: dict[tuple[str, str], ReceiverStats] = {}
        self._closed = False
        self._order = TypeAdapter(LabRequest)
        self._view = TypeAdapter(LabState)
        self._standby = TypeAdapter(Standby)
        self._failures = TypeAdapter(list[FailureCost])
        answer = self._answer

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self) -> None:
                status, body = answer(self.path, self.rfile.read(int(self.headers["Content-Length"])))
                with suppress(ConnectionError):  # The web process may have ended meanwhile.
                    self.send_response_only(status)
                    self.end_headers()
                    self.wfile.write(body)

        class Server(UnixStreamServer):
            request_queue_size = 128

        threading.Thread(target=Server(str(place), Handler).serve_forever, daemon=True).start()

    def close(self) -> None:
        """Nothing may change while the run is judged."""
        with self._runner.lock:
            self._closed = True

    def _answer(self, path: str, body: bytes) -> tuple[int, bytes]:
        with self._runner.lock:
            if self._closed:
                return 503, b"the lab is ending"
            try:
                if path == "/view":
                    return 200, self._view.dump_json(self._look(self._standby.validate_json(body)))
                if path == "/failures":
                    return 200, self._failures.dump_json(compute_figures(self._runner).failures)
                self._obey(self._order.validate_json(body))
            except QoscastError as error:
                return 409 if isinstance(error, InputError) else 503, str(error).encode()
            return 200, b""

    def _look(self, standby: Standby) -> LabState:
        backend, scenario = self._backend, self._runner.scenario
        earlier, self._stats = self._stats, {}
        receivers: list[tuple[str, str, StatsSample | None]] = []
        for stream in scenario.streams:
            # In this order, so that a stall in between cannot make a packet look lost.
            sent, now = backend.packets_sent(stream.channel), backend.now()
            paused = backend.is_paused(stream.channel)
            for host, span in backend.open_spans(stream.channel).items():
                key = stream.channel.name, host.name
                known = earlier.get(key)
                stats = self._stats[key] = (
                    known if known and known.span is span else ReceiverStats(stream, span)
                )
                excused = key in standby or paused
                receivers.append((*key, stats.read(now, sent, excused) if stream.traffic else None))
        links, switches = backend.broken()
        broken = frozenset(link.forward.switch_port for link in links), frozenset(switches)
        title = f"{Path(scenario.name).name} on {scenario.topology}"
        return LabState(backend.zero, backend.now(), title, scenario.streams, tuple(receivers), *broken)

    def _obey(self, order: LabRequest) -> None:
        """What is so already is left out, or the run's story would tell of things that never happened."""
        runner, backend, network = self._runner, self._backend, self._backend.network
        match order.kind:
            case "member":
                channel = self._stream(order.channel).channel
                host = receiving_host(network, channel, order.name)
                if order.up != (host in backend.open_spans(channel)):
                    runner.perform(SetMember(channel, host, order.up))
            case "links":
                links = tuple(network.link_at[switch_port] for switch_port in order.switch_ports)
                if not order.up or not backend.broken()[0].isdisjoint(links):
                    runner.perform(SetLinks(links, order.up, order.silent))
            case "switch":
                switch = network.switch(order.name)
                if not order.up or switch in backend.broken()[1]:
                    runner.perform(SetSwitch(switch, order.up, order.silent))
            case "restart":
                runner.perform(RestartController())
            case "put" if order.stream:
                self._put(order.stream)
            case "delete":
                self._delete(self._stream(order.channel))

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
        scenario = replace(runner.scenario, streams=tuple(streams.values()))
        check_size(scenario)
        members = [*backend.open_spans(before.channel)] if before else []
        if before is None or replace(before, members=stream.members) != stream:
            backend.put_stream(stream, before)
            runner.change_streams(scenario.streams, channel.name, "changed" if before else "added")
        joined = backend.open_spans(channel)
        for host in dict.fromkeys([*members, *stream.members]):
            if host not in joined and host not in channel.sources:
                runner.perform(SetMember(channel, host, True))

    def _delete(self, stream: Stream) -> None:
        self._backend.delete_stream(stream)
        self._runner.listen()
        others = [each for each in self._runner.scenario.streams if each is not stream]
        self._runner.change_streams(others, stream.channel.name, "deleted")
