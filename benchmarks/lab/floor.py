"""The same switches, links and hosts as the lab's, with the minimal controller in place of qoscast."""

import multiprocessing
import os
import socket
from collections.abc import Iterable, Mapping, Sequence

from benchmarks.cases import Case
from benchmarks.lab import openflow as of
from benchmarks.lab.harness import Harness
from benchmarks.lab.minimal import Command, Messages, MinimalController
from benchmarks.lab.netns import Netns
from qoscast.controller.model.errors import MachineError
from qoscast.controller.model.network import Arc, datapath_ids
from qoscast.controller.model.tree import Tree
from qoscast.mininet_topos.lab.commands import PATIENCE_SECONDS
from qoscast.mininet_topos.lab.emulation import Emulation
from qoscast.mininet_topos.lab.priority import CONTROLLER_NICE, set_nice

Flows = dict[tuple[str, bytes], bytes]
"""Actions, by switch and match."""


class FloorHarness(Harness):
    """A `Harness` whose network is run by the minimal controller. What it measures is a figure's floor: the
    best that these switches can do on this machine."""

    def __init__(self, netns: Netns, case: Case, bfd: int | None = None) -> None:
        self._ids = datapath_ids(case.network)
        self._flows: Flows = {}
        path = netns.scratch / "openflow.sock"
        self._commands, far_end = multiprocessing.Pipe()
        with socket.socket(socket.AF_UNIX) as listener, far_end:
            listener.bind(str(path))
            listener.listen(1024)

            def serve() -> None:
                os.setsid()
                set_nice(os.getpid(), CONTROLLER_NICE)
                MinimalController(listener, far_end, len(self._ids)).serve()

            multiprocessing.get_context("fork").Process(target=serve).start()
        emulation = Emulation(case.network, [case.channel], netns.machine, netns.scratch)
        emulation.build(path, bfd)
        emulation.start()
        self._wait()
        emulation.finish_ports()
        super().__init__(netns, case, emulation)

    def install(self, tree: Tree) -> None:
        self._send(Command(self._change_to(tree)))

    def install_messages(self, messages: Mapping[str, bytes]) -> None:
        self._send(Command([(self._ids[switch], data) for switch, data in messages.items()]))

    def install_on(self, trigger: int, switches: Iterable[str], tree: Tree, hops: Sequence[Arc] = ()) -> None:
        """Has the tree installed when one of those switches sends that kind of message, and a frame has then
        crossed `hops`."""
        relays = [(self._ids[arc.switch], of.relay(arc.port)) for arc in hops]
        self._send(Command(self._change_to(tree), trigger, [self._ids[each] for each in switches], relays))

    def _change_to(self, tree: Tree) -> Messages:
        """Returns the flow changes that lead to the tree. Parents come first, since packets reach them first,
        and removals come last."""
        old, self._flows = self._flows, self._flows_of(tree)
        changes: list[tuple[tuple[str, bytes], bytes | None]]
        changes = [(key, actions) for key, actions in self._flows.items() if old.get(key) != actions]
        changes += [(key, None) for key in old if key not in self._flows]
        return [(self._ids[switch], of.flow(match, actions)) for (switch, match), actions in changes]

    def _flows_of(self, tree: Tree) -> Flows:
        channel, flows = self.case.channel, {}
        for switch, port in [
            channel.source.switch_port,
            *(arc.peer_switch_port for arc in tree.arc_into.values()),
        ]:
            inside = switch != channel.source.switch
            actions = [] if inside else [of.PUSH_TAG]
            actions += [of.output(arc.port) for arc in tree.arc_into.values() if arc.switch == switch]
            if members := [of.output(number) for home, number in sorted(tree.members) if home == switch]:
                actions += [of.POP_TAG, *members]
            flows[switch, of.stream_match(channel.group, port, inside)] = b"".join(actions)
        return flows

    def _send(self, command: Command) -> None:
        self._commands.send(command)
        self._wait()

    def _wait(self) -> None:
        if not self._commands.poll(PATIENCE_SECONDS):
            raise MachineError("the minimal controller does not answer")
        self._commands.recv()
