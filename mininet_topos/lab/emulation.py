"""A `Network`, brought up in Mininet."""

import json
import os
import subprocess
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, TypeVar

from mininet.link import Link as MininetLink
from mininet.net import Mininet

from qoscast.controller.model.channel import Channel
from qoscast.controller.model.errors import MachineError
from qoscast.controller.model.loss import bfd_misses
from qoscast.controller.model.network import Arc, Host, Link, Network, SwitchPort, datapath_ids
from qoscast.controller.model.units import MBIT
from qoscast.mininet_topos.lab.commands import python_module, run, spawn
from qoscast.mininet_topos.lab.delay_line import LOSSES_FILE, Line
from qoscast.mininet_topos.lab.host_names import host_names
from qoscast.mininet_topos.lab.hosts import configure_host
from qoscast.mininet_topos.lab.interfaces import Interfaces
from qoscast.mininet_topos.lab.kernel_features import KernelFeatures
from qoscast.mininet_topos.lab.nodes import LabHost
from qoscast.mininet_topos.lab.priority import DELAY_LINE_NICE, set_real_time
from qoscast.mininet_topos.lab.shaping import Shaper, blackhole, read_drops
from qoscast.mininet_topos.lab.switch import OwnDaemonSwitch
from qoscast.mininet_topos.runner.drops import DropCause, LinkDrops
from qoscast.mininet_topos.topologies.aliases import MAX_INTERFACE_NAME, lab_aliases

T = TypeVar("T")
ROOM_FOR_TAGS = 20
FAST_LINK, FAST_TAP_PACKETS = 100 * MBIT, 10_000
"""A faster link can bring a burst more quickly than the delay line reads it, so its tap gets more room."""


class _PreparedLink(MininetLink):
    """A Mininet link that creates no interfaces, because `Emulation` creates them all in one batch."""

    @classmethod
    def makeIntfPair(cls, *arguments: object, **options: object) -> None:
        pass


class Emulation:
    """Builds a network's hosts, switches and shaped links in Mininet, and fails and restores them."""

    def __init__(
        self, network: Network, channels: Sequence[Channel], machine: KernelFeatures, scratch: Path
    ) -> None:
        self._network, self._channels, self._machine = network, channels, machine
        self._scratch = scratch
        self._shaper = Shaper(channels, machine.netem, network.largest_mtu, machine.short_queues)
        self._failed_links: set[Link] = set()
        self.ever_cut: set[Link] = set()
        self._dropped_links: set[Link] = set()
        self._earlier_drops: defaultdict[SwitchPort, Counter[DropCause]] = defaultdict(Counter)
        self._failed_switches: set[str] = set()
        self._delay_line: subprocess.Popen[bytes] | None = None
        os.environ["OVS_RUNDIR"] = str(scratch)
        Mininet.inited = True  # Its own start-up changes the whole machine's sysctls.
        self.net = Mininet(controller=None, build=False, link=_PreparedLink)
        aliases, names = lab_aliases(network), host_names(network)
        self.hosts: dict[Host, Any] = {
            host: self.net.addHost(aliases.hosts[host.name], LabHost, host_name=names[host][0])
            for host in network.hosts
        }
        self.switches: dict[str, OwnDaemonSwitch] = {
            name: self.net.addSwitch(
                aliases.switches[name],
                OwnDaemonSwitch,
                dpid=f"{number:x}",
                inNamespace=True,
                folder=scratch / str(number),
            )
            for name, number in datapath_ids(network).items()
        }
        self._interfaces = {name: Interfaces(node.pid) for name, node in self.switches.items()}
        for host, node in self.hosts.items():
            self._declare(node, 0, self.switches[host.switch], host.port)
            node.intf().ip, node.intf().prefixLen, node.intf().mac = host.address, 8, host.mac
        for link in network.links:
            arc = link.forward
            self._declare(self.switches[arc.switch], arc.port, self.switches[arc.peer], arc.peer_port)

    def build(self, controller_socket: Path, bfd: int | None) -> None:
        for interfaces in self._interfaces.values():
            interfaces.disable_ipv6()  # Or the switches' own kernels would send IPv6 packets on the links.
        pairs = [
            (self._placed(host.switch_port), f"{node.intf()} netns {node.pid} mtu {self._network.host_mtu}")
            for host, node in self.hosts.items()
        ]
        if self._machine.netem:
            pairs += [
                (self._placed(k.forward.switch_port), self._placed(k.back.switch_port))
                for k in self._network.links
            ]
        else:
            self._start_delay_line()
        run(["ip", "-batch", "-"], lines=[f"link add name {a} type veth peer name {b}" for a, b in pairs])
        _in_parallel(self._configure_host, self.hosts)
        _in_parallel(lambda name: self._configure_switch(name, controller_socket, bfd), self.switches)

    def start(self) -> None:
        for switch in self.switches.values():
            switch.start()

    def require_running(self) -> None:
        for name, switch in self.switches.items():
            if name not in self._failed_switches:
                switch.require_running()
        if self._delay_line is not None and self._delay_line.poll() is not None:
            raise MachineError("the delay line has stopped, so no link carries anything")

    def finish_ports(self) -> None:
        """Enlarges the ports' buffers and checks their queues. Call it once the switches have connected, and
        so have opened their ports."""

        def finish(name: str) -> None:
            if not self._machine.kernel_datapath:
                self.switches[name].widen_buffers()
            self._shaper.verify(self.switches[name].pid, self._link_ports(name))

        _in_parallel(finish, self.switches)

    def set_link(self, link: Link, up: bool) -> None:
        link = self._network.link_at[link.forward.switch_port]
        if up:
            self._failed_links.discard(link)
        else:
            self._failed_links.add(link)
        if up and link in self._dropped_links:
            self._dropped_links.remove(link)
            for arc in link.arcs:
                self._shaper.shape(self.switches[arc.switch].pid, {self.device(arc.switch_port): arc})
        self._set_carrier(link)

    def drop_link(self, link: Link) -> None:
        link = self._network.link_at[link.forward.switch_port]
        self._dropped_links.add(link)

        def drop(arc: Arc) -> None:
            self._earlier_drops[arc.switch_port] += blackhole(
                self.switches[arc.switch].pid, self.device(arc.switch_port)
            )

        _in_parallel(drop, link.arcs)

    def link_drops(self) -> list[LinkDrops]:
        arcs = self._network.arcs
        drops = {switch_port: self._earlier_drops[switch_port].copy() for switch_port in arcs}

        def read(name: str) -> None:
            with suppress(MachineError):  # The user ended that node's shell.
                counts = read_drops(self.switches[name].pid)
                for device, arc in self._link_ports(name).items():
                    drops[arc.switch_port].update(counts.get(device, ()))

        _in_parallel(read, self.switches)
        if self._delay_line is not None:
            losses = memoryview((self._scratch / LOSSES_FILE).read_bytes()).cast("q")
            for switch_port, count in zip(arcs, losses, strict=False):
                drops[switch_port][DropCause.LOSS] += count
        found = [
            LinkDrops.on(arcs[switch_port], cause, count, self._shaper.queue_size(arcs[switch_port]))
            for switch_port in sorted(drops)
            for cause, count in sorted((+drops[switch_port]).items())
        ]
        for host in self.hosts:
            with suppress(OSError):  # The user ended its shell, or deleted its interface.
                found += self._too_large(host)
        return found

    def _too_large(self, host: Host) -> list[LinkDrops]:
        """A veth pair drops a frame that is over the MTU of the receiving end, and both ends count it. Each
        counts other drops too, so the smaller count is taken, and only if the MTUs differ."""
        port, device = self.device(host.switch_port), self.hosts[host].intf().name
        switch = self._interfaces[host.switch]
        with closing(Interfaces(self.hosts[host].pid)) as own:
            host_mtu, port_mtu = own.mtu(device), switch.mtu(port)
            least_mtu = min(host_mtu, self._network.host_mtu)
            if host_mtu == least_mtu == port_mtu:
                return []
            (host_in, host_out), (port_in, port_out) = own.drops()[device], switch.drops()[port]
        found = []
        if host_mtu > port_mtu and (count := min(host_out, port_in)):
            found.append(LinkDrops(host.name, host.switch, DropCause.MTU, count, port_mtu))
        if least_mtu < port_mtu and (count := min(port_out, host_in)):
            found.append(LinkDrops(host.switch, host.name, DropCause.MTU, count, host_mtu, at_host=True))
        return found

    def set_switch(self, name: str, up: bool) -> None:
        if up:
            self.switches[name].set_frozen(False)
            self._failed_switches.discard(name)
        else:
            self._failed_switches.add(name)
            self.switches[name].stop()
        for link in self._network.links_of[name]:
            self._set_carrier(link)
        for host in self.hosts:
            if host.switch == name:
                self._interfaces[name].set_up(self.device(host.switch_port), up)
        if up:
            self.switches[name].start()
            if not self._machine.kernel_datapath and not self._machine.short_queues:
                self.switches[name].widen_buffers_once_open()

    def broken(self) -> tuple[set[SwitchPort], set[str]]:
        """Returns the ports and switches that are down. It asks the interfaces and the processes, since users
        can also break things by hand."""
        dead = {name for name, switch in self.switches.items() if switch.frozen or not switch.running}
        down = {
            e for e in self._network.arcs if e[0] in dead or not self._interfaces[e[0]].is_up(self.device(e))
        }
        return down | {link.forward.switch_port for link in self._dropped_links}, dead

    def datapath_pids(self, switches: Iterable[str]) -> list[int]:
        """The ids of the processes that a packet passes on its way through these switches."""
        processes = [*(self.switches[name].daemon for name in switches), self._delay_line]
        return [each.pid for each in processes if each is not None]

    def device(self, switch_port: SwitchPort) -> str:
        return str(self.switches[switch_port[0]].intfs[switch_port[1]].name)

    def _set_carrier(self, link: Link) -> None:
        up = link not in self._failed_links and self._failed_switches.isdisjoint(link.switches)
        if not up:
            self.ever_cut.add(link)
        for arc in link.arcs:
            self._interfaces[arc.switch].set_up(self.device(arc.switch_port), up)

    def _declare(self, a: Any, port_a: int, b: Any, port_b: int) -> None:
        def name(node: Any, port: int) -> str:
            usual = f"{node.name}-eth{port}"
            return usual if len(usual) <= MAX_INTERFACE_NAME else f"{node.name[:6]}-eth{port}"

        self.net.addLink(
            a,
            b,
            port_a,
            port_b,
            intfName1=name(a, port_a),
            intfName2=name(b, port_b),
            up=None,
            addr1=None,
            addr2=None,
        )

    def _placed(self, switch_port: SwitchPort) -> str:
        return f"{self.device(switch_port)} netns {self.switches[switch_port[0]].pid}"

    def _link_ports(self, switch: str) -> dict[str, Arc]:
        arcs = [arc for link in self._network.links_of[switch] for arc in link.arcs if arc.switch == switch]
        return {self.device(arc.switch_port): arc for arc in arcs}

    def _start_delay_line(self) -> None:
        arcs = self._network.arcs
        taps = {
            switch_port: self._interfaces[switch_port[0]].create_tap(self.device(switch_port))
            for switch_port in arcs
        }
        command = python_module("qoscast.mininet_topos.lab.delay_line", self._scratch)
        self._delay_line = spawn(
            command, nice=DELAY_LINE_NICE, stdin=subprocess.PIPE, pass_fds=list(taps.values())
        )
        if not self._machine.kernel_datapath:
            set_real_time(self._delay_line.pid)
        assert self._delay_line.stdin is not None
        with self._delay_line.stdin as pipe:
            lines = [
                Line(taps[arc.switch_port], taps[arc.peer_switch_port], arc.least_delay, arc.jitter, arc.loss)
                for arc in arcs.values()
            ]
            pipe.write(json.dumps(lines).encode())
        for descriptor in taps.values():
            os.close(descriptor)

    def _configure_host(self, host: Host) -> None:
        node = self.hosts[host]
        configure_host(host, node.pid, node.intf().name)

    def _configure_switch(self, name: str, controller_socket: Path, bfd: int | None) -> None:
        switch = self.switches[name]
        interfaces, links, mtu = self._interfaces[name], self._link_ports(name), self._network.largest_mtu
        for device in switch.intfNames():
            interfaces.set_mtu(device, mtu + ROOM_FOR_TAGS if device in links else mtu)
            if device in links and links[device].bandwidth > FAST_LINK and not self._machine.netem:
                interfaces.set_queue_length(device, FAST_TAP_PACKETS)
        self._shaper.shape(switch.pid, links, (each for each in switch.intfNames() if each not in links))
        for device in switch.intfNames():
            self._interfaces[name].set_up(device, True)
        watched = any(s.switch == name for each in self._channels if each.other_sources for s in each.sources)
        link_at = self._network.link_at
        intervals = {arc.port: (bfd, bfd_misses(link_at[arc.switch_port])) for arc in links.values() if bfd}
        switch.configure(controller_socket, self._machine.kernel_datapath, watched, intervals)


def _in_parallel(work: Callable[[T], None], items: Iterable[T]) -> None:
    with ThreadPoolExecutor(max(4, os.cpu_count() or 1)) as pool:
        list(pool.map(work, items))
