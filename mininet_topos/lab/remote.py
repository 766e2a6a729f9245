"""Lets the web process read the lab's receivers and act on the lab, over a private socket.

An `Order` is all that it can ask for. None names a command or a file.
"""

import threading
from contextlib import suppress
from dataclasses import dataclass, replace
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import UnixStreamServer
from typing import TYPE_CHECKING, Literal

from pydantic import TypeAdapter

from controller.model.errors import InputError, QoscastError, unknown
from controller.model.network import Endpoint
from controller.protocols.registry import PROTOCOLS
from mininet_topos.lab.limits import check_size
from mininet_topos.playing.director import Director
from mininet_topos.playing.gauge import Gauge, Reading
from mininet_topos.playing.tally import FailureCost, tally
from mininet_topos.scenarios.scenario import (
    RestartController,
    SetLinks,
    SetMember,
    SetSwitch,
    Stream,
    receiving_host,
)

if TYPE_CHECKING:
    from mininet_topos.lab.stage import LabStage

LAB_SOCKET = "lab.sock"
SHORTEST_INTERVAL = 100_000
"""Between the packets of a stream that is added while the lab runs."""


@dataclass(frozen=True)
class Order:
    kind: Literal["member", "links", "switch", "restart", "put", "delete"]
    up: bool = True
    channel: str = ""
    name: str = ""
    """Of the host or the switch."""
    ends: tuple[Endpoint, ...] = ()
    silent: bool = False
    stream: Stream | None = None


@dataclass(frozen=True)
class LabView:
    zero: int
    time: int
    """When the receivers were read, from zero."""
    title: str
    streams: tuple[Stream, ...]
    receivers: tuple[tuple[str, str, Reading | None], ...]
    """A channel and a host with a socket of the lab's. Without the lab's traffic there is no reading."""
    failed_ends: frozenset[Endpoint]
    failed_switches: frozenset[str]


Standby = frozenset[tuple[str, str]]


class Remote:
    def __init__(self, director: Director, stage: "LabStage", place: Path) -> None:
        self._director, self._stage = director, stage
        self._gauges: dict[tuple[str, str], Gauge] = {}
        self._closed = False
        self._order = TypeAdapter(Order)
        self._view = TypeAdapter(LabView)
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
        with self._director.lock:
            self._closed = True

    def _answer(self, path: str, body: bytes) -> tuple[int, bytes]:
        with self._director.lock:
            if self._closed:
                return 503, b"the lab is ending"
            try:
                if path == "/view":
                    return 200, self._view.dump_json(self._look(self._standby.validate_json(body)))
                if path == "/failures":
                    return 200, self._failures.dump_json(tally(self._director).failures)
                self._obey(self._order.validate_json(body))
            except QoscastError as error:
                return 409 if isinstance(error, InputError) else 503, str(error).encode()
            return 200, b""

    def _look(self, standby: Standby) -> LabView:
        stage, scenario = self._stage, self._director.scenario
        earlier, self._gauges = self._gauges, {}
        receivers: list[tuple[str, str, Reading | None]] = []
        for stream in scenario.streams:
            # In this order, so that a stall in between cannot make a packet look lost.
            sent, now = stage.packets_sent(stream.channel), stage.now()
            paused = stage.is_paused(stream.channel)
            for host, span in stage.open_spans(stream.channel).items():
                key = stream.channel.name, host.name
                known = earlier.get(key)
                gauge = self._gauges[key] = known if known and known.span is span else Gauge(stream, span)
                excused = key in standby or paused
                receivers.append((*key, gauge.read(now, sent, excused) if stream.traffic else None))
        links, switches = stage.broken()
        broken = frozenset(link.forward.end for link in links), frozenset(switches)
        title = f"{Path(scenario.name).name} on {scenario.topology}"
        return LabView(stage.zero, stage.now(), title, scenario.streams, tuple(receivers), *broken)

    def _obey(self, order: Order) -> None:
        """What is so already is left out, or the run's story would tell of things that never happened."""
        director, stage, network = self._director, self._stage, self._stage.network
        match order.kind:
            case "member":
                channel = self._stream(order.channel).channel
                host = receiving_host(network, channel, order.name)
                if order.up != (host in stage.open_spans(channel)):
                    director.perform(SetMember(channel, host, order.up))
            case "links":
                links = tuple(network.link_at[end] for end in order.ends)
                if not order.up or not stage.broken()[0].isdisjoint(links):
                    director.perform(SetLinks(links, order.up, order.silent))
            case "switch":
                switch = network.switch(order.name)
                if not order.up or switch in stage.broken()[1]:
                    director.perform(SetSwitch(switch, order.up, order.silent))
            case "restart":
                director.perform(RestartController())
            case "put" if order.stream:
                self._put(order.stream)
            case "delete":
                self._delete(self._stream(order.channel))

    def _stream(self, name: str) -> Stream:
        streams = self._director.scenario.streams_by_name
        if name not in streams:
            raise unknown("channel", name, streams)
        return streams[name]

    def _put(self, stream: Stream) -> None:
        director, stage, channel = self._director, self._stage, stream.channel
        if channel.protocol not in PROTOCOLS:
            raise unknown("protocol", channel.protocol, PROTOCOLS)
        if stream.traffic and stream.interval < SHORTEST_INTERVAL:
            raise InputError("the lab sends at most 10,000 packets a second; lower rate, or set send_rate")
        streams = dict(director.scenario.streams_by_name)
        before, streams[channel.name] = streams.get(channel.name), stream
        scenario = replace(director.scenario, streams=tuple(streams.values()))
        check_size(scenario)
        members = [*stage.open_spans(before.channel)] if before else []
        if before is None or replace(before, members=stream.members) != stream:
            stage.put_stream(stream, before)
            director.change_streams(scenario.streams, channel.name, "changed" if before else "added")
        joined = stage.open_spans(channel)
        for host in dict.fromkeys([*members, *stream.members]):
            if host not in joined and host not in channel.sources:
                director.perform(SetMember(channel, host, True))

    def _delete(self, stream: Stream) -> None:
        self._stage.delete_stream(stream)
        self._director.listen()
        others = [each for each in self._director.scenario.streams if each is not stream]
        self._director.change_streams(others, stream.channel.name, "deleted")
