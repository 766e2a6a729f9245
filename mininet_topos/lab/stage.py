"""The lab as a stage: real switches, a controller process, and packets from real sockets."""

import subprocess
import time
from array import array
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from controller.model.channel import Channel
from controller.model.deployment import Deployment, Installed, Signalling, Status
from controller.model.errors import InputError
from controller.model.network import Host, Link
from controller.model.units import MAX_TIME, MS, SECOND, format_delay
from mininet_topos.lab.commands import python_module, spawn, wait_for
from mininet_topos.lab.controller_process import ControllerProcess
from mininet_topos.lab.machine import Machine
from mininet_topos.lab.programs import Programs
from mininet_topos.lab.receivers import Receivers, kernel_wants
from mininet_topos.playing.stage import Recording
from mininet_topos.scenarios.scenario import Scenario

HOP_ALLOWANCE = 3 * MS // 4
"""Switching time. Without it, a tree that just meets its bound on paper would miss it on the wire."""
MAX_SWITCHES, MAX_HOSTS, MAX_STREAMS = 500, 1000, 200
MAX_PACKETS = 20_000_000
"""Of one stream, since each is remembered."""


def check_size(scenario: Scenario) -> None:
    streams = [stream for stream in scenario.streams if stream.traffic]
    for what, count, limit in (
        ("switches", len(scenario.network.switches), MAX_SWITCHES),
        ("hosts", len(scenario.network.hosts), MAX_HOSTS),
        ("channels with traffic", len(streams), MAX_STREAMS),
        (
            "packets in a stream",
            max((scenario.duration // s.interval for s in streams), default=0),
            MAX_PACKETS,
        ),
    ):
        if count > limit:
            raise InputError(f"{scenario.name}: {count:,} {what} are over the lab's limit of {limit:,}")


class LabStage:
    def __init__(
        self,
        scenario: Scenario,
        signalling: Signalling,
        machine: Machine,
        scratch: Path,
        progress: Callable[[str], None],
    ) -> None:
        allowance = HOP_ALLOWANCE if scenario.hop_allowance is None else scenario.hop_allowance
        self.network = scenario.network.with_allowance(allowance)
        self.setup: dict[str, object] = {
            "mode": "lab",
            "signalling": signalling,
            "hop_allowance_ms": allowance / MS,
            "datapath": machine.datapath,
            "delay_method": machine.delay_method,
            "open_vswitch": machine.open_vswitch,
        }
        progress(f"Planning with {format_delay(allowance)} a hop for switching, on top of each link's delay")
        self._controller = ControllerProcess(Deployment(self.network, scenario.channels, signalling), scratch)
        from mininet_topos.lab.emulation import Emulation  # Slow to import; the controller starts meanwhile.

        self.emulation = Emulation(scenario.network, machine, scratch)
        self.emulation.wire(self._controller.openflow_socket)
        self._logs = {channel.name: scratch / f"sent-{n}" for n, channel in enumerate(scenario.channels)}
        self._senders = []
        for stream in scenario.streams:
            if stream.traffic:
                channel, count = stream.channel, min(MAX_PACKETS, 2 * MAX_TIME // stream.interval)
                arguments = (
                    channel.group,
                    stream.packet_size,
                    stream.interval,
                    count,
                    self._logs[channel.name],
                )
                command = python_module("mininet_topos.lab.sender", *arguments)
                self._senders.append(
                    spawn(command, self._pid(channel.source), stdin=subprocess.PIPE, bufsize=0)
                )
        progress("Starting the switches and discovering the links")
        self._controller.wait_until_listening()
        self.emulation.start()
        wait_for(self._discovered, self._undiscovered, 60 + len(self.network.switches))
        self.emulation.verify_shaping()
        ready = [self._logs[stream.channel.name] for stream in scenario.streams if stream.traffic]
        wait_for(lambda: all(log.exists() for log in ready), lambda: "the sources")
        self._zero = time.monotonic_ns()
        self._receivers = Receivers(self._zero)
        self._programs = Programs(scenario.folder, self.now)
        for sender in self._senders:
            assert sender.stdin is not None
            sender.stdin.write(b"!")

    def now(self) -> int:
        return time.monotonic_ns() - self._zero

    def wait_until(self, time_: int, /) -> None:
        time.sleep(max(0, time_ - self.now()) / SECOND)

    def set_member(self, channel: Channel, host: Host, member: bool) -> None:
        if member:
            self._receivers.join(channel, host, self._pid(host))
        else:
            self._receivers.leave(channel, host)

    def set_link(self, link: Link, up: bool) -> None:
        self.emulation.set_link(link, up)

    def set_switch(self, switch: str, up: bool) -> None:
        self.emulation.set_switch(switch, up)

    def execute(self, host: Host, command: str) -> None:
        self._programs.start(host.name, self._pid(host), command)

    def stop_traffic(self) -> None:
        for sender in self._senders:
            assert sender.stdin is not None
            sender.stdin.close()
        for sender in self._senders:
            sender.wait()

    def stop_programs(self) -> None:
        self._programs.stop()

    def recording(self, channel: Channel) -> Recording:
        spans, log = self._receivers.spans(channel), self._logs[channel.name]
        times = array("q", log.read_bytes() if log.exists() else b"")
        return Recording(array("q", (each - self._zero for each in times)), spans)

    def status(self, after: int) -> Status:
        status = self._controller.status(after)
        return replace(status, notices=tuple(replace(n, time=n.time - self._zero) for n in status.notices))

    def installed(self) -> Installed:
        return self._controller.installed()

    def members(self, channel: Channel) -> set[Host]:
        return {h for h in self.network.hosts if h != channel.source and kernel_wants(self._pid(h), channel)}

    def broken(self) -> tuple[set[Link], set[str]]:
        ends, switches = self.emulation.broken()
        return {self.network.link_at[end] for end in ends}, switches

    def remarks(self) -> list[tuple[int, str]]:
        return self._programs.take_output()

    def _pid(self, host: Host) -> int:
        return int(self.emulation.hosts[host].pid)

    def _discovered(self) -> bool:
        self.emulation.require_running()
        status = self._controller.status()
        return (status.switches_up, status.links_up) == (len(self.network.switches), len(self.network.links))

    def _undiscovered(self) -> str:
        status, network = self._controller.status(), self.network
        return (
            f"the network: {status.switches_up} of {len(network.switches)} switches and {status.links_up} of "
            f"{len(network.links)} links are up. {self.emulation.switches[network.switches[0]].last_words()}"
        )
