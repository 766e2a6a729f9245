"""What this kernel can do, found by trying it in the lab's own network namespace."""

import os
from dataclasses import dataclass

from qoscast.controller.model.errors import MachineError
from qoscast.mininet_topos.lab.buffers import can_widen_buffers
from qoscast.mininet_topos.lab.commands import run, works


@dataclass(frozen=True)
class KernelFeatures:
    """Whether the lab uses the kernel's datapath and netem, and the version of Open vSwitch."""

    kernel_datapath: bool
    netem: bool
    open_vswitch: str
    short_queues: bool = False
    """A userspace switch's buffers cannot be enlarged, so its links cannot have long queues."""

    @property
    def datapath(self) -> str:
        return "kernel" if self.kernel_datapath else "userspace"

    @property
    def delay_method(self) -> str:
        return "netem" if self.netem else "delay line"

    def describe(self) -> str:
        datapath = "kernel datapath" if self.kernel_datapath else "userspace datapath (no kernel module)"
        delay = "Linux's network emulator (netem)" if self.netem else "a program (the delay line)"
        queues = ", with short queues that lose bursts (long ones need Linux 5.6)" * self.short_queues
        links = f"link delay by {delay}; link rate by HTB{queues}"
        return f"Open vSwitch {self.open_vswitch}, {datapath}; {links}"


def probe_kernel(needs_levels: bool) -> KernelFeatures:
    """Tries each feature. With `needs_levels`, netem is not used: delay levels differ from channel to channel
    and from join to join, which only the delay line can follow."""
    run(["ip", "link", "set", "lo", "up"])
    if not works(["ip", "link", "add", "probe0", "type", "veth", "peer", "name", "probe1"]):
        raise MachineError("this kernel has no veth devices; use a distribution's standard kernel")
    if not works(["tc", "qdisc", "add", "dev", "probe0", "root", "htb"]):
        raise MachineError(
            "this kernel has no Hierarchical Token Bucket (sch_htb), so rates cannot be limited"
        )
    kernel_datapath = works(["ovs-dpctl", "add-dp", "probe"]) and works(["ovs-dpctl", "del-dp", "probe"])
    machine = KernelFeatures(
        kernel_datapath=kernel_datapath,
        short_queues=not kernel_datapath and not can_widen_buffers(),
        netem=not needs_levels
        and works(["tc", "qdisc", "add", "dev", "probe1", "root", "netem", "delay", "1ms"]),
        open_vswitch=run(["ovs-vswitchd", "--version"]).splitlines()[0].split()[-1],
    )
    run(["ip", "link", "delete", "probe0"])
    if not (machine.kernel_datapath and machine.netem) and not os.path.exists("/dev/net/tun"):
        raise MachineError("the delay line and the userspace datapath need /dev/net/tun: modprobe tun")
    return machine
