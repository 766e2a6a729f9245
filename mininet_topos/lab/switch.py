"""A Mininet switch with Open vSwitch daemons of its own, in its own network namespace.

One daemon for all switches would poll every port, so latency would grow with the network. This way a failed
switch is also a process that really dies, and comes back empty.
"""

import os
import shlex
import signal
import subprocess
import threading
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from mininet.node import Switch

from qoscast.controller.model.errors import MachineError
from qoscast.controller.model.units import MS
from qoscast.mininet_topos.bootstrap import ALLOCATOR, can_load
from qoscast.mininet_topos.lab.buffers import widen_buffers
from qoscast.mininet_topos.lab.commands import run, spawn, wait_for
from qoscast.mininet_topos.lab.nodes import LabNode
from qoscast.mininet_topos.lab.priority import SWITCH_NICE
from qoscast.mininet_topos.topologies.aliases import MAX_INTERFACE_NAME, NO_BRIDGE

BFD_MAC = "00:23:20:00:00:01"
OPENING_SECONDS = 60
PACKET_IN_QUEUE = 512
"""A stream's first burst goes to the controller. This is the most that Open vSwitch lets wait."""


@cache
def _allocator() -> dict[str, str]:
    """Returns the environment that preloads jemalloc, if it is installed. Whenever a userspace datapath
    wakes, it takes and frees 32 buffers for each port. With the C library's allocator that is a quarter of
    its work."""
    settings = "narenas:1,tcache_nslots_small_min:128,tcache_gc_incr_bytes:100000000"
    return {"LD_PRELOAD": ALLOCATOR, "MALLOC_CONF": settings} if can_load(ALLOCATOR) else {}


class OwnDaemonSwitch(LabNode, Switch):
    """A Mininet switch that runs its own ovsdb-server and ovs-vswitchd, and can be killed or frozen."""

    def __init__(self, name: str, folder: Path, **params: Any) -> None:
        super().__init__(name, **params)
        self.controlIntf = None
        self.frozen = self.ever_frozen = False
        self.bridge = name if len(name) <= MAX_INTERFACE_NAME and not NO_BRIDGE.fullmatch(name) else "br0"
        self._folder = folder
        self._folder_variables = dict.fromkeys(("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR"), str(folder))
        self._dying: subprocess.Popen[bytes] | None = None
        self.daemon: subprocess.Popen[bytes] | None = None
        folder.mkdir()
        self.cmd(
            "export "
            + " ".join(f"{key}={shlex.quote(value)}" for key, value in self._folder_variables.items())
        )
        # So that `sh ovs-ofctl dump-flows s1` works at the prompt, as it does in plain Mininet.
        (folder.parent / f"{name}.mgmt").symlink_to(folder / f"{self.bridge}.mgmt")

    @property
    def running(self) -> bool:
        return self.daemon is not None and self.daemon.poll() is None

    def configure(
        self,
        controller_socket: Path,
        kernel_datapath: bool,
        fresh_counters: bool,
        bfd: Mapping[int, tuple[int, int]],
    ) -> None:
        """Starts and fills the switch's database. `bfd` gives the interval and the detection multiplier
        for each port that runs BFD."""
        database = self._folder / "conf.db"
        self._run("ovsdb-tool", "create", str(database))
        server = self._spawn(["ovsdb-server", str(database), f"--remote=punix:{self._folder}/db.sock"])
        listening = (self._folder / "db.sock").exists
        wait_for(lambda: listening() or server.poll() is not None, lambda: f"the database of {self.name}")
        if server.poll() is not None:
            raise MachineError(f"Open vSwitch's database did not start on {self.name}: {self.log_tail()}")
        # Open vSwitch only connects to Unix sockets in its own folder.
        (self._folder / "controller").symlink_to(controller_socket)
        steps = [
            "init",
            "set Open_vSwitch . other_config:n-handler-threads=1 other_config:n-revalidator-threads=1",
            f"--id=@c create Controller target='\"unix:{self._folder}/controller\"' max_backoff=1000"
            f" inactivity_probe=0 controller_queue_size={PACKET_IN_QUEUE}",
            f"add-br {self.bridge}",
            f"set Bridge {self.bridge} controller=@c fail_mode=secure protocols=OpenFlow10,OpenFlow13"
            f" datapath_type={'system' if kernel_datapath else 'netdev'}"
            f" other_config:datapath-id={self.dpid} other_config:disable-in-band=true",
            # Without this, Open vSwitch resets a port's queues whenever it starts.
            "--id=@q create QoS type=linux-noop",
        ]
        if fresh_counters:  # Flow counters otherwise lag by up to half a second.
            steps.append("set Open_vSwitch . other_config:max-revalidator=100")
        for port, interface in self.intfs.items():
            steps += [
                f"add-port {self.bridge} {interface} qos=@q",
                f"set Interface {interface} ofport_request={port}",
            ]
        for port, (interval, misses) in bfd.items():
            # With an address to expect, BFD leaves the hosts' own packets to its UDP port alone.
            pace = f"min_tx={interval // MS} min_rx={interval // MS} mult={misses}"
            settings = f"enable=true {pace} bfd_remote_dst_mac='\"{BFD_MAC}\"'"
            steps.append(
                f"set Interface {self.intfs[port]} " + " ".join(f"bfd:{each}" for each in settings.split())
            )
        self._run(
            "ovs-vsctl",
            "--no-wait",
            "--retry",
            *(word for step in steps for word in ["--", *shlex.split(step)]),
        )

    def start(self, controllers: object = None) -> None:
        if self._dying is not None:
            self._dying.wait()
        if not self.running:
            self.daemon = self._spawn(
                ["ovs-vswitchd", f"unix:{self._folder}/db.sock"], SWITCH_NICE, **_allocator()
            )

    def widen_buffers(self) -> bool:
        """Enlarges the sockets' buffers. Returns whether the switch had opened all its sockets."""
        daemon = self.daemon
        return daemon is not None and widen_buffers(daemon.pid, len(self.intfs))

    def widen_buffers_once_open(self) -> None:
        def keep_trying() -> None:
            with suppress(MachineError):
                wait_for(lambda: not self.running or self.widen_buffers(), str, OPENING_SECONDS)

        threading.Thread(target=keep_trying, daemon=True).start()

    def set_frozen(self, frozen: bool) -> None:
        self.frozen = frozen and self.running
        self.ever_frozen |= self.frozen
        if self.daemon is not None:
            self.daemon.send_signal(signal.SIGSTOP if frozen else signal.SIGCONT)

    def stop(self, deleteIntfs: bool = False) -> None:
        if self.daemon is not None:
            self.daemon.kill()
            # Not waited for: its links must lose carrier now, and not once its memory is freed.
            self._dying, self.daemon, self.frozen = self.daemon, None, False

    def require_running(self) -> None:
        if not self.running:
            raise MachineError(f"Open vSwitch did not start on {self.name}: {self.log_tail()}")

    def log_tail(self) -> str:
        lines = (self._folder / "log").read_text(errors="replace").splitlines()
        # An older allocator complains of settings that it lacks.
        return " ".join([line for line in lines if not line.startswith("<jemalloc>")][-2:])

    def dpctl(self, command: str, *arguments: str) -> str:
        return str(self.cmd(shlex.join(["ovs-ofctl", "-O", "OpenFlow13", command, self.bridge, *arguments])))

    def _run(self, *command: str) -> None:
        run(list(command), env=os.environ | self._folder_variables)

    def _spawn(self, command: list[str], nice: int = 0, **variables: str) -> "subprocess.Popen[bytes]":
        with (self._folder / "log").open("ab") as log:
            arguments = [*command, "--pidfile", "--overwrite-pidfile", "-vsyslog:off", "-vconsole:warn"]
            environment = os.environ | self._folder_variables | variables
            return spawn(arguments, self.pid, nice, env=environment, stdout=log, stderr=log)
