"""Makes a best-effort channel for each sender that has a listener and is no configured channel's source.

That covers the groups that nobody configured, and what other hosts send to a configured group, such as RTCP.

A stream's first packet comes to the controller, which gives its switch a rule that counts and drops the rest.
A tree's rules have a higher priority than that one. If there are listeners already, the stream is buffered
here while their tree is built, and is then sent down the tree, so that even a single datagram arrives.
"""

import logging
from functools import partial
from ipaddress import ip_address

from os_ken.base.app_manager import OSKenApp
from os_ken.controller.handler import set_ev_cls
from os_ken.lib import hub

from qoscast.apps.events import HostPortChanged, StreamIn
from qoscast.apps.hosts.membership import Membership
from qoscast.apps.openflow.flow_manager import FlowManager
from qoscast.apps.packet_in import eth_type_of
from qoscast.controller.control_plane import ControlPlane
from qoscast.controller.forwarding.rules import (
    ETH_IP,
    HOST_PACKET_BURST,
    NO_RULES,
    buffering_rules,
    sender_rules,
)
from qoscast.controller.membership.senders import Sender, Senders
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.groups import is_routable
from qoscast.controller.model.network import SwitchPort
from qoscast.controller.model.walk import trace

LOG = logging.getLogger(__name__)
POLL_SECONDS = 5.0
BUFFER_STEPS, BUFFER_STEP_SECONDS = 200, 0.005
MAX_BUFFERED = HOST_PACKET_BURST


def sender_of(switch_port: SwitchPort, frame: bytes) -> Sender | None:
    start, size = (26, 4) if eth_type_of(frame) == ETH_IP else (22, 16)
    if len(frame) < start + 2 * size:
        return None
    sender = Sender(switch_port, *(str(ip_address(frame[at : at + size])) for at in (start, start + size)))
    return sender if sender.plausible and is_routable(sender.group) else None


class AutomaticChannels(OSKenApp):
    """Keeps the table of senders, and adds and removes their channels as listeners come and go."""

    def __init__(
        self, control_plane: ControlPlane, flow_manager: FlowManager, membership: Membership
    ) -> None:
        super().__init__()
        self.senders = Senders()
        self.overflowed = 0
        """Counts the packets for which there was no room while their tree was built."""
        self._control_plane, self._flow_manager, self._membership = control_plane, flow_manager, membership
        self._configured = {
            each.group: each for each in control_plane.channels.values() if not each.automatic
        }
        """Holds the configured channels by group."""
        self._buffered: dict[Sender, list[bytes]] = {}
        self._ports: set[SwitchPort] = set()
        self._warned: set[SwitchPort] = set()
        for channel in [
            each for each in control_plane.channels.values() if each.automatic
        ]:  # From before a restart.
            if self._is_configured(Sender.of(channel)):
                control_plane.remove_channel(channel.name)
            else:
                self._remember(Sender.of(channel))
        # This watcher runs first, since a configured channel may reuse the matches of one that it replaces.
        control_plane.channel_watchers.insert(0, self._on_channel)
        membership.report_watchers.append(self._serve_group)

    def start(self) -> None:
        super().start()
        self.threads.append(hub.spawn(self._keep_polling))

    @set_ev_cls(HostPortChanged)
    def on_port(self, event: HostPortChanged) -> None:
        if event.up:
            self._ports.add(event.switch_port)
        else:
            self._ports.discard(event.switch_port)
        if not event.up:
            for sender in [
                each for each in self.senders.by_name.values() if each.switch_port == event.switch_port
            ]:
                self._forget(sender)

    @set_ev_cls(StreamIn)
    def on_packet(self, event: StreamIn) -> None:
        sender = sender_of(event.switch_port, event.data)
        if sender is None or event.switch_port not in self._ports or self._membership.recovering:
            return
        if sender.name not in self.senders.by_name:
            self._on_new_sender(sender)
        if sender in self._buffered:
            if len(self._buffered[sender]) < MAX_BUFFERED:
                self._buffered[sender].append(event.data)
            else:
                self.overflowed += 1
        elif self.senders.by_name.get(sender.name) == sender and self._has_channel(sender):
            self._flow_manager.resubmit(
                *sender.switch_port, event.data
            )  # It was on its way when buffering ended.

    def poll(self) -> None:
        """Forgets the senders that have stopped, and ends the channels that have no listeners any more."""
        for sender in list(self.senders.by_name.values()):
            switch, port = sender.switch_port
            (match,) = sender_rules(port, sender.group, sender.address).flows
            # A switch that has only lost its connection may still be carrying the stream.
            counts = (
                self._flow_manager.packet_counts(switch, match)
                if switch in self._control_plane.agents
                else {}
            )
            known = self.senders.by_name.get(sender.name) is sender
            if known and counts is not None and self.senders.is_idle(sender, counts):
                self._forget(sender)
        for name, members in self._membership.router.members().items():
            if not members and self._control_plane.channels[name].automatic:
                self._control_plane.remove_channel(name)

    def _keep_polling(self) -> None:
        while self.is_active:
            hub.sleep(POLL_SECONDS)
            if not self._membership.recovering:
                self.poll()

    def _on_channel(self, channel: Channel, added: bool) -> None:
        if added and not channel.automatic:
            self._configured[channel.group] = channel
            for other in list(self._control_plane.channels.values()):
                if other.automatic and Sender.of(other).belongs_to(channel):
                    self._control_plane.remove_channel(other.name)
        elif not added:
            if not channel.automatic:
                self._configured.pop(channel.group, None)
            hub.spawn(self._serve_group, channel.group)  # Not at once, since it may be replaced.

    def _on_new_sender(self, sender: Sender) -> None:
        channel = self._channel_due(sender)
        full = not self.senders.has_room(sender.switch_port)
        if full and channel and (evicted := self.senders.to_evict(sender.switch_port, self._has_channel)):
            self._forget(evicted)
        elif full:
            self._membership.router.over_limit += 1
            if sender.switch_port not in self._warned:
                self._warned.add(sender.switch_port)
                LOG.warning(
                    "too many streams: %s on %s port %d is not carried", sender.name, *sender.switch_port
                )
            return
        if channel is not None:
            switch, port = sender.switch_port
            buffered = self._buffered[sender] = []
            self._flow_manager.set_rules(
                switch, ("buffer", sender), buffering_rules(port, sender.group, sender.address)
            )
            self._control_plane.add_channel(channel)
            hub.spawn(self._await_tree, sender, channel, buffered)
        self._remember(sender)  # Last, since its rule drops what the buffering rule does not take.

    def _await_tree(self, sender: Sender, channel: Channel, buffered: list[bytes]) -> None:
        control_plane = self._control_plane
        for _ in range(BUFFER_STEPS):
            if control_plane.channels.get(channel.name) is not channel:
                break
            tree = trace(
                control_plane.network,
                channel,
                control_plane.protection.versioned_trees[channel.name].forwarding,
            )
            if tree.members.issuperset(self._membership.router.local_members(channel)):
                break
            hub.sleep(BUFFER_STEP_SECONDS)
        self._flow_manager.when_installed(partial(self._release, sender, buffered))

    def _release(self, sender: Sender, buffered: list[bytes]) -> None:
        if self._buffered.get(sender) is buffered:
            self._stop_buffering(sender)
            for frame in buffered:
                self._flow_manager.resubmit(*sender.switch_port, frame)

    def _stop_buffering(self, sender: Sender) -> None:
        self._buffered.pop(sender, None)
        self._flow_manager.set_rules(sender.switch_port[0], ("buffer", sender), NO_RULES)

    def _serve_group(self, group: str) -> None:
        for sender in list(self.senders.by_group.get(group, ())):
            if channel := self._channel_due(sender):
                self._control_plane.add_channel(channel)

    def _channel_due(self, sender: Sender) -> Channel | None:
        if (
            self._membership.recovering
            or sender.name in self._control_plane.channels
            or self._is_configured(sender)
        ):
            return None
        channel = sender.channel(self._control_plane.network)
        return channel if self._membership.router.local_members(channel) else None

    def _is_configured(self, sender: Sender) -> bool:
        return sender.group in self._configured and sender.belongs_to(self._configured[sender.group])

    def _has_channel(self, sender: Sender) -> bool:
        channel = self._control_plane.channels.get(sender.name)
        return channel is not None and channel.automatic

    def _remember(self, sender: Sender) -> None:
        switch, port = sender.switch_port
        self.senders.add(sender)
        self._flow_manager.set_rules(
            switch, ("sender", sender), sender_rules(port, sender.group, sender.address)
        )

    def _forget(self, sender: Sender) -> None:
        self.senders.remove(sender)
        if self._has_channel(sender):
            self._control_plane.remove_channel(sender.name)
        self._stop_buffering(sender)
        self._flow_manager.set_rules(sender.switch_port[0], ("sender", sender), NO_RULES)
