"""The rules that a channel's plan asks of a switch, and the way back from rules to a plan.

There is a flow on the tree's incoming port, which makes loops impossible even in mid-change, and an ALL group
with a bucket per branch. A branch with a detour goes through a fast-failover group. Inside the network, the
VLAN tag carries a packet's stamp or hold, and the source MAC address its version and its detour's label.

A reserved channel passes a meter where it enters, and gets an 802.1Q tag, which links serve first. A
best-effort channel gets an 802.1ad tag. No rule forwards a tag that a host put on, and links ignore DSCP, so
a host cannot mark its way to priority.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache

from controller.forwarding.rules import (
    CONTROLLER,
    ETH_BEST_EFFORT,
    ETH_RESERVED,
    FIRST_HOLD_VLAN,
    FIRST_STAMP_VLAN,
    IN_PORT,
    PRIORITY_CHANNEL,
    PRIORITY_HOLD,
    VLAN_PRESENT,
    Actions,
    Match,
    MatchValue,
    Meter,
    Output,
    PopTag,
    PushTag,
    Rules,
    SetSource,
    SetTag,
    ToGroup,
    ToMeter,
    Watch,
    stream_fields,
)
from controller.model.channel import Channel
from controller.model.network import LAB_HOLD_STEP, Host
from controller.model.plan import NO_ENTRY, ON_TREE, Backup, Entry, Merge, Plan, Tunnel
from controller.model.tree import Forwarding

_MAC_PREFIX, _LABEL_BITS = 0x0271, 28
_FORK = 0x800
"""Added to a port, it names the group that copies a packet onto the branches of that port's detour."""
_ANY_TAG = (VLAN_PRESENT, VLAN_PRESENT)
KEPT = 2**14
"""Of the pieces that recur from channel to channel."""


@lru_cache(KEPT)
def _mark(version: int, label: int = ON_TREE) -> str:
    return (_MAC_PREFIX << 32 | version << _LABEL_BITS | label).to_bytes(6).hex(":")


@lru_cache(KEPT)
def _marking(version: int, label: int = ON_TREE) -> SetSource:
    return SetSource(_mark(version, label))


def _unmark(mac: object) -> tuple[int, int] | None:
    number = int(mac.replace(":", ""), 16) if isinstance(mac, str) else 0
    return divmod(number & 0xFFFFFFFF, 2**_LABEL_BITS) if number >> 32 == _MAC_PREFIX else None


def _group_id(number: int, version: int, port: int = 0) -> int:
    """Port 0 is the ALL group; any other is that branch's fast-failover group."""
    return number << 16 | version << 12 | port


@lru_cache(KEPT)
def _outputs(ports: Iterable[int], arrived_by: frozenset[int] = frozenset()) -> Actions:
    """OpenFlow drops a packet sent back where it came from, unless that is asked for by name."""
    return tuple(Output(IN_PORT if port in arrived_by else port) for port in sorted(ports))


@lru_cache(KEPT)
def _delivery(port: int) -> Actions:
    return PopTag(), Output(port)


@lru_cache(KEPT)
def _watching(port: int, actions: Actions) -> Actions:
    return Watch(port), *actions


def _stream_of(channel: Channel) -> dict[str, MatchValue]:
    """Channels that share a group differ in their source. Several sources are known by their ports alone."""
    return stream_fields(
        channel.group, "" if channel.other_sources else channel.source.address_for(channel.group)
    )


def channel_rules(channel: Channel, number: int, switch: str, plan: Plan) -> Rules:
    """The meter has the channel's number. It outlasts the members, and so does its count of drops."""
    rules = Rules()
    if channel.rate and any(source.switch == switch for source in channel.sources):
        rules.meters[number] = Meter.for_rate(channel.rate)
    stream = _stream_of(channel)
    for version, entry in plan.entries.items():
        forwarding, to_group = entry.forwarding, ToGroup(_group_id(number, version))
        if forwarding is not None:
            rules.groups.update(_groups(number, version, entry, forwarding))
        if forwarding is not None and forwarding.stamp is None:
            for port, stamp in forwarding.inputs:
                vlan = _ANY_TAG if stamp is None else VLAN_PRESENT | FIRST_STAMP_VLAN + stamp
                marks: dict[str, MatchValue] = {"in_port": port, "vlan_vid": vlan, "eth_src": _mark(version)}
                rules.flows[Match.of(PRIORITY_CHANNEL + (stamp is not None), **marks, **stream)] = (to_group,)
        elif forwarding is not None and forwarding.stamp is not None and version == plan.active:
            tag = PushTag(
                FIRST_STAMP_VLAN + forwarding.stamp, ETH_RESERVED if channel.rate else ETH_BEST_EFFORT
            )
            for port, _ in forwarding.inputs:
                ingress = Match.of(PRIORITY_CHANNEL, in_port=port, vlan_vid=0, **stream)
                rules.flows[ingress] = (*map(ToMeter, rules.meters), tag, _marking(version), to_group)
        for tunnel in entry.tunnels:
            marks = {"in_port": tunnel.in_port, "vlan_vid": _ANY_TAG, "eth_src": _mark(version, tunnel.label)}
            actions = _outputs(tunnel.outputs)
            if forwarding is not None and tunnel.merge is Merge.ALL:
                turning_back = (Output(IN_PORT),) if tunnel.in_port in forwarding.branches else ()
                actions += (_marking(version), *turning_back, to_group)
            elif forwarding is not None and tunnel.merge is Merge.MEMBERS:
                actions += (_marking(version), PopTag(), *_outputs(forwarding.members))
            rules.flows[Match.of(PRIORITY_CHANNEL, **marks, **stream)] = actions
    return rules


def changed_rules(
    channel: Channel, number: int, switch: str, before: Plan, plan: Plan
) -> Iterator[tuple[int | None, Rules]]:
    """Version by version, so that a frozen one costs nothing while the next is built.

    A source's switch has one flow and one meter for all versions, so its rules come whole, under None.
    """
    if any(source.switch == switch for source in channel.sources):
        yield None, channel_rules(channel, number, switch, plan)
        return
    for version in before.entries | plan.entries:
        if (entry := plan.entries.get(version, NO_ENTRY)) != before.entries.get(version, NO_ENTRY):
            yield version, channel_rules(channel, number, switch, Plan(plan.active, {version: entry}))


def _groups(
    number: int, version: int, entry: Entry, forwarding: Forwarding
) -> dict[int, tuple[Actions, ...]]:
    """Those that others point to come first."""
    holds, backups = dict(forwarding.holds), {backup.port: backup for backup in entry.backups}
    parents = frozenset(port for port, _ in forwarding.inputs)
    groups: dict[int, tuple[Actions, ...]] = {}
    buckets: list[Actions] = []
    for port in sorted(forwarding.branches):
        retag = (SetTag(FIRST_HOLD_VLAN + holds[port] // LAB_HOLD_STEP),) if port in holds else ()
        buckets.append(retag + _outputs((port,)))
        if backup := backups.get(port):
            unheld = (SetTag(FIRST_HOLD_VLAN),) if port in holds else ()
            outputs = _outputs(backup.outputs, parents)
            if len(outputs) > 1:  # A bucket is a set of actions, which has room for one output.
                groups[fork := _group_id(number, version, _FORK | port)] = tuple((each,) for each in outputs)
                outputs = (ToGroup(fork),)
            detour = (*unheld, _marking(version, backup.label), *outputs)
            # The controller port is always live: a busy machine can make BFD doubt every link at once.
            groups[_group_id(number, version, port)] = (
                _watching(port, buckets[-1]),
                _watching(CONTROLLER, detour),
            )
            buckets[-1] = (ToGroup(_group_id(number, version, port)),)
    buckets += map(_delivery, sorted(forwarding.members))
    return groups | {_group_id(number, version): tuple(buckets)}


def counting_rules(channel: Channel, source: Host) -> Rules:
    """Counts a source's packets, and keeps them from the controller, while no tree starts there."""
    match = Match.of(PRIORITY_CHANNEL - 1, in_port=source.port, **stream_fields(channel.group))
    return Rules({match: ()})


def read_all_plans(
    channels: Iterable[tuple[Channel, int]], switches: dict[str, Rules]
) -> dict[str, dict[str, Plan]]:
    """Each channel, given with its number, looks at its own rules only."""
    flows: defaultdict[object, defaultdict[str, dict[Match, Actions]]] = defaultdict(
        lambda: defaultdict(dict)
    )
    groups: defaultdict[int, defaultdict[str, dict[int, tuple[Actions, ...]]]] = defaultdict(
        lambda: defaultdict(dict)
    )
    for switch, rules in switches.items():
        for match, actions in rules.flows.items():
            flows[match.get("ipv4_dst") or match.get("ipv6_dst")][switch][match] = actions
        for group, buckets in rules.groups.items():
            groups[group >> 16][switch][group] = buckets
    plans = {}
    for channel, number in channels:
        own, grouped = flows[channel.group], groups[number]
        share = {each: Rules(own.get(each, {}), grouped.get(each, {})) for each in sorted({*own, *grouped})}
        plans[channel.name] = read_plans(channel, number, share)
    return plans


def read_plans(channel: Channel, number: int, switches: dict[str, Rules]) -> dict[str, Plan]:
    """What the switches' rules do with a channel, in every version that they hold."""
    found = {switch: _flows_by_version(channel, rules) for switch, rules in switches.items()}
    at_sources = (flows for source in channel.sources for flows in found.get(source.switch, {}).items())
    active = next((version for version, flows in at_sources if any(m.get("vlan_vid") == 0 for m in flows)), 0)
    plans = {}
    for switch, rules in switches.items():
        versions = {*found[switch], *(group >> 12 & 0xF for group in rules.groups if group >> 16 == number)}
        entries = {v: _read_entry(_group_id(number, v), found[switch].get(v, {}), rules) for v in versions}
        if entries := {version: entry for version, entry in entries.items() if not entry.is_empty}:
            plans[switch] = Plan(active, entries)
    return plans


def _flows_by_version(channel: Channel, rules: Rules) -> dict[int, dict[Match, Actions]]:
    found: dict[int, dict[Match, Actions]] = {}
    stream = set(_stream_of(channel).items())
    for match, actions in rules.flows.items():
        if actions and match.priority != PRIORITY_HOLD and stream.issubset(match.fields):
            marks = [match.get("eth_src"), *(each.mac for each in actions if isinstance(each, SetSource))]
            version, _ = next(filter(None, map(_unmark, marks)), (0, 0))
            found.setdefault(version, {})[match] = actions
    return found


def _read_entry(group: int, flows: dict[Match, Actions], rules: Rules) -> Entry:
    inputs, tunnels, source_stamp = set(), set(), None
    buckets = list(rules.groups.get(group, ()))
    for match, actions in flows.items():
        port, vlan = match.get("in_port"), match.get("vlan_vid")
        port = port if isinstance(port, int) else 0
        if label := (_unmark(match.get("eth_src")) or (0, ON_TREE))[1]:
            merge = (
                Merge.ALL
                if ToGroup(group) in actions
                else Merge.MEMBERS
                if PopTag() in actions
                else Merge.NONE
            )
            onward = actions[
                : next((i for i, each in enumerate(actions) if isinstance(each, SetSource)), None)
            ]
            tunnels.add(Tunnel(label, port, _ports(onward), merge))
            continue
        inputs.add((port, vlan - VLAN_PRESENT - FIRST_STAMP_VLAN if isinstance(vlan, int) and vlan else None))
        buckets.append(tuple(each for each in actions if not isinstance(each, ToGroup)))
        source_stamp = next(
            (a.vlan - FIRST_STAMP_VLAN for a in actions if isinstance(a, PushTag)), source_stamp
        )
    if not inputs and group not in rules.groups:
        return Entry(tunnels=tuple(sorted(tunnels)))
    branches, members, holds, backups = set[int](), set[int](), set(), set()
    for bucket in buckets:
        failover = next(
            (rules.groups.get(each.group, ()) for each in bucket if isinstance(each, ToGroup)), ()
        )
        bucket = failover[0] if failover else bucket
        (members if PopTag() in bucket else branches).update(_ports(bucket))
        for port in _ports(bucket):
            holds |= {
                (port, (a.vlan - FIRST_HOLD_VLAN) * LAB_HOLD_STEP) for a in bucket if isinstance(a, SetTag)
            }
            for detour in failover[1:]:
                marks = (_unmark(each.mac) for each in detour if isinstance(each, SetSource))
                parent = min((port for port, _ in inputs), default=0)
                forks = (rules.groups.get(each.group, ()) for each in detour if isinstance(each, ToGroup))
                ports = (each for part in next(forks, [detour]) for each in _ports(part))
                outputs = sorted(parent if each == IN_PORT else each for each in ports)
                backups.add(Backup(port, next(filter(None, marks), (0, 0))[1], tuple(outputs)))
    forwarding = Forwarding(
        frozenset(inputs), frozenset(branches), frozenset(members), source_stamp, frozenset(holds)
    )
    return Entry(forwarding, tuple(sorted(backups)), tuple(sorted(tunnels)))


def _ports(actions: Actions) -> tuple[int, ...]:
    return tuple(each.port for each in actions if isinstance(each, Output))
