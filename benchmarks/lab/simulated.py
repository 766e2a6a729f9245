"""Plays a lab's join or failure in the simulator, where computing takes no time.

What is left is the protocol's own propagation and waiting. The run starts from the rules that were read back
from the lab's switches. Its agents plan with the lab's allowance for switching, as the lab's do, but its
links take only their real delays.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial

from benchmarks.cases import Case
from benchmarks.lab.gaps import lost, outage
from qoscast.controller.agent.messages import Segment
from qoscast.controller.config.controller import HOP_ALLOWANCE
from qoscast.controller.model.errors import MachineError
from qoscast.controller.model.mfib import MfibEntry, VersionEntry
from qoscast.controller.model.network import LAB_HOLD_STEP, Arc, Host, Link, SwitchPort
from qoscast.controller.model.tree import Forwarding, Tree
from qoscast.controller.model.units import MS, SECOND
from qoscast.controller.model.walk import trace
from qoscast.controller.sim.packets import send_packet
from qoscast.controller.sim.simulator import Simulator
from qoscast.mininet_topos.runner.backend import MembershipLog

INTERVAL = MS // 10
LONGEST = 5 * SECOND


def delay_of(arcs: Iterable[Arc]) -> int:
    return sum(arc.delay - arc.allowance for arc in arcs)


@dataclass(frozen=True)
class SimulatedEvent:
    """What a join or a failure cost one member in the simulator."""

    member: Host
    time: int
    """The time from the join to the first packet, or the length of the outage."""
    hops: tuple[Arc, ...]
    """The links that messages crossed, one after another, before the rule that its packets waited for."""
    path: list[Arc]


class SimulatedRun(Simulator):
    """A simulator that starts from the lab's tree, and records which links each chain of messages crosses."""

    def __init__(self, case: Case, installed: Mapping[str, Forwarding]) -> None:
        self._case, self._name = case, case.channel.name
        self._hops: tuple[Arc, ...] = ()
        self._changes: list[tuple[int, str, tuple[Arc, ...]]] = []
        self._memberships: dict[SwitchPort, MembershipLog] = {}
        super().__init__(case.network.with_allowance(HOP_ALLOWANCE, LAB_HOLD_STEP), [case.channel])
        self.mfib[self._name] = {
            switch: MfibEntry(0, {0: VersionEntry(each)}) for switch, each in installed.items()
        }
        self.members[self._name] = {host.switch_port for host in case.members}
        tree = self._tree()
        self.restart_controller()
        self.settle()
        if self._tree() != tree:
            raise MachineError("the simulator has not adopted the lab's tree")
        self._send(0)
        self.run_until(self.now() + case.channel.delay_bound)
        self._changes.clear()

    def play_join(self, host: Host) -> SimulatedEvent | None:
        start = self.now()
        self.join(self._name, host.switch_port)
        if not self._run_to(lambda: host.switch_port in self._memberships):
            return None
        arrival = self._memberships[host.switch_port].arrivals[0]
        return self._played(host, arrival - start, arrival)

    def play_failure(self, link: Link) -> SimulatedEvent | None:
        """Fails the link. Returns the result for the member whose outage is longest."""
        tree, link = self._tree(), self.network.link_at[link.forward.switch_port]
        cut = [h for h in self._case.members if any(arc in link.arcs for arc in tree.path_to(h.switch))]
        self.set_link(link, up=False)
        if not self._run_to(lambda: all(lost(self._memberships[host.switch_port]) for host in cut)):
            return None
        host = max(cut, key=lambda each: outage(self._memberships[each.switch_port]))
        membership = self._memberships[host.switch_port]
        back = next(i for i, number in enumerate(membership.numbers) if number != membership.numbers[0] + i)
        return self._played(host, outage(membership), membership.arrivals[back])

    def _played(self, host: Host, time: int, arrival: int) -> SimulatedEvent:
        path = self._tree().path_to(host.switch)
        onward = {arc.switch: delay_of(path[index:]) for index, arc in enumerate(path)} | {host.switch: 0}
        gates = [(at + onward[switch], hops) for at, switch, hops in self._changes if switch in onward]
        in_time = [gate for gate in gates if gate[0] <= arrival]
        return SimulatedEvent(host, time, max(in_time, key=lambda gate: (gate[0], -len(gate[1])))[1], path)

    def _tree(self) -> Tree:
        return trace(self.network, self._case.channel, self.installed[self._name], self.down_links)

    def _run_to(self, condition: Callable[[], bool]) -> bool:
        deadline = self.now() + LONGEST
        while not condition() and self.now() < deadline:
            self.run_until(self.now() + 10 * MS)
        return condition()

    def _send(self, number: int) -> None:
        def deliver(switch_port: SwitchPort) -> None:
            self._memberships.setdefault(switch_port, MembershipLog(0)).record(number, self.now(), 0)

        send_packet(self, self._case.channel, self._case.channel.source, deliver)
        self.schedule(INTERVAL, partial(self._send, number + 1))

    # Whatever an action schedules inherits the hops that led to that action.

    def schedule(self, delay: int, action: Callable[[], None]) -> None:
        super().schedule(delay, partial(self._after, self._hops, action))

    def transmit(self, switch: str, port: int, segment: Segment) -> None:
        hops = *self._hops, self.network.arcs[switch, port]
        self._after(hops, partial(super().transmit, switch, port, segment))

    def _after(self, hops: tuple[Arc, ...], action: Callable[[], None]) -> None:
        outer, self._hops = self._hops, hops
        action()
        self._hops = outer

    def cross(self, arc: Arc, delay: int, arrive: Callable[[], None]) -> None:
        super().cross(arc, delay - arc.allowance, arrive)

    def install(self, switch: str, channel: str, mfib_entry: MfibEntry) -> None:
        if mfib_entry.forwarding != self.mfib[channel].get(switch, MfibEntry()).forwarding:
            self._changes.append((self.now(), switch, self._hops))
        super().install(switch, channel, mfib_entry)
