"""The network as the events so far have left it. An episode starts from a copy."""

from typing import TypeVar

from qoscast.controller.model.channel import MemberState
from qoscast.controller.model.network import SwitchPort
from qoscast.web.models import Event, Hop

Key = TypeVar("Key")
Value = TypeVar("Value")


class CurrentState:
    """The branches, members and failed links and switches, as of the latest event."""

    def __init__(self) -> None:
        self.branches: dict[str, dict[str, dict[str, Hop]]] = {}
        """By channel, switch and link."""
        self.members: dict[str, dict[SwitchPort, tuple[str, MemberState]]] = {}
        """By channel and port, since a host may get its name after it has joined."""
        self.rerouted: dict[str, dict[SwitchPort, Event]] = {}
        """By channel: the last event of each member that is on a detour or its second path."""
        self._joined: dict[str, dict[SwitchPort, bool]] = {}
        """By channel: the ports whose agents have heard of a join."""
        self.down: set[tuple[str, str]] = set()
        """The failed links and switches, such as ("switch", "s1")."""

    def branches_of(self, channel: str, switch: str) -> dict[str, Hop]:
        return self.branches.get(channel, {}).get(switch, {})

    def set_branches(self, channel: str, switch: str, hops: dict[str, Hop]) -> None:
        _set(self.branches, channel, switch, hops or None)

    def set_member(self, channel: str, switch_port: SwitchPort, state: MemberState, event: Event) -> None:
        member = None if state is MemberState.LEFT else (event.host or "", state)
        _set(self.members, channel, switch_port, member)
        _set(self.rerouted, channel, switch_port, event if event.served_by else None)

    def set_joined(self, channel: str, switch_port: SwitchPort, joined: bool) -> bool:
        """Records a join or a leave, and returns False for a join that is already known.

        When a channel is changed, its new agents are told of all its members again.
        """
        is_repeat = joined and switch_port in self._joined.get(channel, {})
        _set(self._joined, channel, switch_port, joined or None)
        return not is_repeat

    def forget_joins(self, switch: str | None = None) -> None:
        """Forgets those at one switch, or all."""
        for channel, own in list(self._joined.items()):
            for switch_port in [each for each in own if switch in (None, each[0])]:
                self.set_joined(channel, switch_port, False)

    def set_part(self, kind: str, name: str, up: bool) -> bool:
        """Records a link's or a switch's state, and returns whether it changed.

        Often it has not: both ends report a link, and a restarted controller reports everything.
        """
        was_up = (kind, name) not in self.down
        if up:
            self.down.discard((kind, name))
        else:
            self.down.add((kind, name))
        return up != was_up

    def forget(self, channel: str) -> None:
        self.branches.pop(channel, None)
        self.members.pop(channel, None)
        self.rerouted.pop(channel, None)
        self._joined.pop(channel, None)

    def forget_channels(self) -> None:
        self.branches.clear()
        self.members.clear()
        self.rerouted.clear()
        self.forget_joins()


def _set(table: dict[str, dict[Key, Value]], channel: str, key: Key, new: Value | None) -> None:
    """Sets or removes a value. It keeps no empty channel, since events may follow a channel's removal."""
    own = table.setdefault(channel, {})
    if new is None:
        own.pop(key, None)
    else:
        own[key] = new
    if not own:
        del table[channel]
