"""Keeps the source informed of the pool, which is all the hosts that have joined a quorumcast channel.

The paper knows the pool in advance, so it has none of these messages. A pool switch sends its whole state on
every change. It sends it again whenever routes change, which is the only time that a relayed message can be
lost. So no time-outs are needed.
"""

from dataclasses import dataclass

from qoscast.controller.agent.context import ChannelContext
from qoscast.controller.agent.messages import Message
from qoscast.controller.model.channel import out_of_reach_reason
from qoscast.controller.model.network import SwitchPort

Version = tuple[int, int]
"""Orders a switch's `pool` messages: the routes' version, then its own count, which a restart resets."""


@dataclass(frozen=True)
class Pool(Message):
    """A switch tells the source which of its host ports have joined, and which of them get the stream."""

    switch: str
    version: Version
    joined_ports: tuple[int, ...]
    receiving: tuple[int, ...]


@dataclass(frozen=True)
class Poll(Message):
    """The routes have changed, so the source asks the switch to send `pool` again, even if it is empty."""


@dataclass(frozen=True)
class Verdict(Message):
    """Tells the hosts that were not chosen to stand by or, with a reason, that they cannot be served."""

    version: Version
    reason: str


class PoolTable:
    """The source keeps each switch's latest `pool` here, and finds from it who may be chosen."""

    def __init__(self, context: ChannelContext) -> None:
        self._context = context
        self._states: dict[str, Pool] = {}
        self._told: dict[str, Verdict] = {}
        self.blocked: dict[str, str] = {}
        """No path with room reaches these switches. Each stays here until its next `pool`."""
        self.dismissed: set[SwitchPort] = set()
        """These members have been sent `prune`, and have not confirmed it yet."""

    def note(self, state: Pool) -> bool:
        known = self._states.get(state.switch)
        if state.version[0] != self._context.rib.version or (known and known.version >= state.version):
            return False
        self._states[state.switch] = state
        self.blocked.pop(state.switch, None)
        self.dismissed = {
            switch_port
            for switch_port in self.dismissed
            if switch_port[0] != state.switch or switch_port[1] in state.receiving
        }
        return True

    def routes_changed(self) -> None:
        self.dismissed.clear()
        for switch, state in list(self._states.items()):
            if not state.joined_ports or self._context.rib.least_delay(switch) is None:
                del self._states[switch]
            else:
                self._context.send_to(switch, Poll())

    def version_of(self, switch: str) -> Version | None:
        return self._states[switch].version if switch in self._states else None

    @property
    def current(self) -> bool:
        return all(state.version[0] == self._context.rib.version for state in self._states.values())

    def members(self) -> list[SwitchPort]:
        return sorted((switch, port) for switch, state in self._states.items() for port in state.joined_ports)

    def receiving(self) -> list[SwitchPort]:
        return [m for m in self.members() if m[1] in self._states[m[0]].receiving and m not in self.dismissed]

    def eligible(self) -> list[SwitchPort]:
        return [
            m for m in self.members() if m[1] not in self._states[m[0]].receiving and not self._obstacle(m[0])
        ]

    def give_verdicts(self) -> None:
        for switch, state in self._states.items():
            verdict = Verdict(state.version, self._obstacle(switch))
            if state.joined_ports != state.receiving and self._told.get(switch) != verdict:
                self._told[switch] = verdict
                self._context.send_to(switch, verdict)

    def _obstacle(self, switch: str) -> str:
        least = self._context.rib.least_delay(switch)
        if least is None or least > self._context.channel.delay_bound:
            return out_of_reach_reason(self._context.channel, least)
        return self.blocked.get(switch, "")
