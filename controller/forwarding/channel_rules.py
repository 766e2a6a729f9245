"""Turns a channel's MFIB entry into the OpenFlow rules of one switch.

There is a flow on the tree's incoming port, which makes loops impossible even in mid-change, and an ALL group
with a bucket per branch. A branch with a detour goes through a fast-failover group. Inside the network, the
VLAN tag carries a packet's stamp or hold, and the source MAC address its version and its detour's label.

A reserved channel passes a meter where it enters, and gets an 802.1Q tag, which links serve first. A
best-effort channel gets an 802.1ad tag. No rule forwards a tag that a host put on, and links ignore DSCP, so
a host cannot mark its way to priority.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache, partial

from qoscast.controller.forwarding.labels import detour_group_id, group_id, mark, members_id, stream_of
from qoscast.controller.forwarding.rules import (
    ANY_TAG,
    ETH_BEST_EFFORT,
    ETH_RESERVED,
    FIRST_HOLD_VLAN,
    FIRST_STAMP_VLAN,
    IN_PORT,
    PRIORITY_CHANNEL,
    PRIORITY_TAGGED,
    UNTAGGED,
    VLAN_PRESENT,
    Actions,
    Match,
    MatchValue,
    Meter,
    Output,
    PopTag,
    PushTag,
    Rules,
    SetEthSrc,
    SetTag,
    ToGroup,
    ToMeter,
    WatchPort,
)
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.mfib import NO_ENTRY, ON_TREE, Merge, MfibEntry, VersionEntry
from qoscast.controller.model.network import LAB_HOLD_STEP, Host
from qoscast.controller.model.tree import Forwarding

MOST_BUCKETS = 1024
"""With more, the members get a group of their own. A message has 65,535 bytes: a bucket that removes the tag
takes 40, and one that only sends takes 32, which is just enough for every port of a switch."""
CACHE_SIZE = 2**14
"""The same actions recur from channel to channel, so they are shared to save memory."""


@lru_cache(CACHE_SIZE)
def _marking(own_mark: str) -> SetEthSrc:
    return SetEthSrc(own_mark)


def _mark(channel: Channel, version: int, label: int = ON_TREE) -> str:
    return mark(version, label, not channel.matched_address)


@lru_cache(CACHE_SIZE)
def _outputs(ports: Iterable[int], arrived_by: frozenset[int] = frozenset()) -> Actions:
    """OpenFlow drops a packet sent back where it came from, unless that is asked for by name."""
    return tuple(Output(IN_PORT if port in arrived_by else port) for port in sorted(ports))


@lru_cache(CACHE_SIZE)
def _copies(ports: tuple[int, ...], turning_back: bool) -> tuple[Actions, ...]:
    """A bucket has room for one output. A group cannot tell which port a packet came by, so it names all."""
    return tuple(_outputs((port,)) for port in ((*ports, IN_PORT) if turning_back else ports))


@lru_cache(CACHE_SIZE)
def _delivery(port: int) -> Actions:
    return PopTag(), Output(port)


@lru_cache(CACHE_SIZE)
def _watching(port: int, actions: Actions) -> Actions:
    return WatchPort(port), *actions


def channel_rules(channel: Channel, number: int, switch: str, mfib_entry: MfibEntry) -> Rules:
    """Gives all rules for one entry. The meter has the channel's number, and stays when the last member
    leaves, so that its count of drops stays too.
    """
    rules = Rules()
    if channel.rate and any(source.switch == switch for source in channel.sources):
        rules.meters[number] = Meter.for_rate(channel.rate, channel.burst)
    stream = stream_of(channel)
    for version, entry in mfib_entry.entries.items():
        forwarding, to_group = entry.forwarding, ToGroup(group_id(number, version))
        on_tree = _mark(channel, version)
        if forwarding is not None:
            rules.groups.update(_groups(channel, number, version, entry, forwarding))
        if forwarding is not None and forwarding.stamp is None:
            for port, stamp in forwarding.iifs:
                vlan = ANY_TAG if stamp is None else VLAN_PRESENT | FIRST_STAMP_VLAN + stamp
                marks: dict[str, MatchValue] = {"in_port": port, "vlan_vid": vlan, "eth_src": on_tree}
                rules.flows[Match.of(PRIORITY_CHANNEL + (stamp is not None), **marks, **stream)] = (to_group,)
        elif forwarding is not None and forwarding.stamp is not None and version == mfib_entry.active:
            tag = PushTag(
                FIRST_STAMP_VLAN + forwarding.stamp, ETH_RESERVED if channel.rate else ETH_BEST_EFFORT
            )
            for port, _ in forwarding.iifs:
                meters, entering = tuple(map(ToMeter, rules.meters)), (tag, _marking(on_tree), to_group)
                ingress = partial(Match.of, PRIORITY_CHANNEL, in_port=port, **stream)
                rules.flows[ingress(vlan_vid=UNTAGGED)] = (*meters, *entering)
                rules.flows[ingress(vlan_vid=PRIORITY_TAGGED)] = (*meters, PopTag(), *entering)
        for tunnel in entry.tunnels:
            on_detour = _mark(channel, version, tunnel.label)
            marks = {"in_port": tunnel.in_port, "vlan_vid": ANY_TAG, "eth_src": on_detour}
            actions = _outputs(tunnel.outputs, frozenset({tunnel.in_port}))
            if forwarding is not None and tunnel.merge is Merge.ALL:
                turning_back = (Output(IN_PORT),) if tunnel.in_port in forwarding.branches else ()
                actions += (_marking(on_tree), *turning_back, to_group)
            elif forwarding is not None and tunnel.merge is Merge.MEMBERS:
                actions += (_marking(on_tree), PopTag(), *_outputs(forwarding.members))
            rules.flows[Match.of(PRIORITY_CHANNEL, **marks, **stream)] = actions
    return rules


def changed_rules(
    channel: Channel, number: int, switch: str, before: MfibEntry, mfib_entry: MfibEntry
) -> Iterator[tuple[int | None, Rules]]:
    """Gives the rules of each version that has changed, so that a frozen one costs no work.

    A source's switch has the same flows and meter for all versions, so its rules come whole, under None.
    """
    if any(source.switch == switch for source in channel.sources):
        yield None, channel_rules(channel, number, switch, mfib_entry)
        return
    for version in before.entries | mfib_entry.entries:
        if (entry := mfib_entry.entries.get(version, NO_ENTRY)) != before.entries.get(version, NO_ENTRY):
            yield (
                version,
                channel_rules(channel, number, switch, MfibEntry(mfib_entry.active, {version: entry})),
            )


def _groups(
    channel: Channel, number: int, version: int, entry: VersionEntry, forwarding: Forwarding
) -> dict[int, tuple[Actions, ...]]:
    """Gives one version's groups. A group comes before any that points to it."""
    holds = dict(forwarding.holds)
    arrivals = {port for port, _ in forwarding.iifs} or {
        tunnel.in_port for tunnel in entry.tunnels if tunnel.merge is Merge.ALL
    }
    groups: dict[int, tuple[Actions, ...]] = {}
    branches: dict[int, Actions] = {}
    forced: list[Actions] = []
    for port in sorted(forwarding.branches):
        retag = (SetTag(FIRST_HOLD_VLAN + holds[port] // LAB_HOLD_STEP),) if port in holds else ()
        branches[port] = retag + _outputs((port,))
    for backup in entry.backups:
        port, fork = backup.port, detour_group_id(number, version, backup.port)
        if not backup.forced and port not in branches:
            continue
        groups[fork] = _copies(backup.outputs, turning_back=not arrivals.isdisjoint(backup.outputs))
        # A forced detour's branch is gone, and with it the knowledge of whether packets carry a hold here.
        may_be_held = port in holds or (backup.forced and channel.variation_bound is not None)
        unheld = (SetTag(FIRST_HOLD_VLAN),) if may_be_held else ()
        detour = (*unheld, _marking(_mark(channel, version, backup.label)), ToGroup(fork))
        if backup.forced:
            forced.append(detour)
            continue
        # A busy machine can make BFD time out on all links at once, but Open vSwitch takes an ALL group to be
        # always live. The watched port is for switches that judge a group by its buckets.
        failover = group_id(number, version, port)
        groups[failover] = _watching(port, branches[port]), (WatchPort(min(backup.outputs), fork), *detour)
        branches[port] = (ToGroup(failover),)
    buckets = [*branches.values(), *forced]
    if forwarding.members and len(buckets) + len(forwarding.members) > MOST_BUCKETS:
        groups[members_id(number, version)] = tuple(_outputs((port,)) for port in sorted(forwarding.members))
        buckets.append((PopTag(), ToGroup(members_id(number, version))))
    else:
        buckets += map(_delivery, sorted(forwarding.members))
    return groups | {group_id(number, version): tuple(buckets)}


def counting_rules(channel: Channel, source: Host) -> Rules:
    """Counts a source's packets, and keeps them from the controller, while no tree starts there."""
    match = Match.of(PRIORITY_CHANNEL - 1, in_port=source.port, **stream_of(channel))
    return Rules({match: ()})
