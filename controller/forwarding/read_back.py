"""Turns the rules that switches hold back into MFIB entries. It is the inverse of `channel_rules.py`."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from qoscast.controller.forwarding.labels import group_id, owner_of, port_of, stream_of, unmark
from qoscast.controller.forwarding.rules import (
    FIRST_HOLD_VLAN,
    FIRST_STAMP_VLAN,
    IN_PORT,
    PRIORITY_BUFFER,
    PRIORITY_TAGGED,
    VLAN_PRESENT,
    Actions,
    Match,
    Output,
    PopTag,
    PushTag,
    Rules,
    SetEthSrc,
    SetTag,
    ToGroup,
)
from qoscast.controller.model.channel import Channel
from qoscast.controller.model.mfib import ON_TREE, Backup, Merge, MfibEntry, Tunnel, VersionEntry
from qoscast.controller.model.network import LAB_HOLD_STEP
from qoscast.controller.model.tree import Forwarding


def read_mfib(
    channels: Iterable[tuple[Channel, int]], switches: dict[str, Rules]
) -> dict[str, dict[str, MfibEntry]]:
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
            groups[owner_of(group)[0]][switch][group] = buckets
    mfib = {}
    for channel, number in channels:
        own, grouped = flows[channel.group], groups[number]
        share = {each: Rules(own.get(each, {}), grouped.get(each, {})) for each in sorted({*own, *grouped})}
        mfib[channel.name] = read_mfib_entries(channel, number, share)
    return mfib


def read_mfib_entries(channel: Channel, number: int, switches: dict[str, Rules]) -> dict[str, MfibEntry]:
    """What the switches' rules do with a channel, in every version that they hold."""
    found = {switch: _flows_by_version(channel, rules) for switch, rules in switches.items()}
    at_sources = (flows for source in channel.sources for flows in found.get(source.switch, {}).items())
    active = next((version for version, flows in at_sources if any(m.get("vlan_vid") == 0 for m in flows)), 0)
    mfib = {}
    for switch, rules in switches.items():
        versions = {
            *found[switch],
            *(version for own, version in map(owner_of, rules.groups) if own == number),
        }
        entries = {v: _read_entry(group_id(number, v), found[switch].get(v, {}), rules) for v in versions}
        if entries := {version: entry for version, entry in entries.items() if not entry.is_empty}:
            mfib[switch] = MfibEntry(active, entries)
    return mfib


def _flows_by_version(channel: Channel, rules: Rules) -> dict[int, dict[Match, Actions]]:
    found: dict[int, dict[Match, Actions]] = {}
    stream, address = set(stream_of(channel).items()), channel.matched_address
    for match, actions in rules.flows.items():
        if match.get("vlan_vid") == PRIORITY_TAGGED:
            continue  # It repeats the flow for untagged packets.
        if (match.get("ipv4_src") or match.get("ipv6_src") or "") != address:
            continue  # It belongs to another channel of the group.
        if actions and match.priority != PRIORITY_BUFFER and stream.issubset(match.fields):
            marks = [match.get("eth_src"), *(each.mac for each in actions if isinstance(each, SetEthSrc))]
            version, _ = next(filter(None, map(unmark, marks)), (0, 0))
            found.setdefault(version, {})[match] = actions
    return found


def _read_entry(group: int, flows: dict[Match, Actions], rules: Rules) -> VersionEntry:
    inputs, tunnels, source_stamp = set(), set(), None
    buckets = list(rules.groups.get(group, ()))
    for match, actions in flows.items():
        port, vlan = match.get("in_port"), match.get("vlan_vid")
        port = port if isinstance(port, int) else 0
        if label := (unmark(match.get("eth_src")) or (0, ON_TREE))[1]:
            merge = (
                Merge.ALL
                if ToGroup(group) in actions
                else Merge.MEMBERS
                if PopTag() in actions
                else Merge.NONE
            )
            onward = actions[
                : next((i for i, each in enumerate(actions) if isinstance(each, SetEthSrc)), None)
            ]
            tunnels.add(Tunnel(label, port, _outputs(_ports(onward), {port}), merge))
            continue
        inputs.add((port, vlan - VLAN_PRESENT - FIRST_STAMP_VLAN if isinstance(vlan, int) and vlan else None))
        buckets.append(tuple(each for each in actions if not isinstance(each, ToGroup)))
        source_stamp = next(
            (a.vlan - FIRST_STAMP_VLAN for a in actions if isinstance(a, PushTag)), source_stamp
        )
    if not inputs and group not in rules.groups:
        return VersionEntry(tunnels=tuple(sorted(tunnels)))
    branches, members, holds, backups = set[int](), set[int](), set(), set()
    parents = {parent for parent, _ in inputs}
    for bucket in buckets:
        if PopTag() in bucket:
            members.update(_ports_through(bucket, rules))
            continue
        if label := _label_set_by(bucket):
            fork = next((each.group for each in bucket if isinstance(each, ToGroup)), 0)
            outputs = _outputs(_ports_through(bucket, rules), parents)
            backups.add(Backup(port_of(fork), label, outputs, forced=True))
            continue
        failover = _buckets_behind(bucket, rules)
        bucket = failover[0] if failover else bucket
        branches.update(_ports(bucket))
        for port in _ports(bucket):
            holds |= {
                (port, (a.vlan - FIRST_HOLD_VLAN) * LAB_HOLD_STEP) for a in bucket if isinstance(a, SetTag)
            }
            for detour in failover[1:]:
                outputs = _outputs(_ports_through(detour, rules), parents)
                backups.add(Backup(port, _label_set_by(detour), outputs))
    forwarding = Forwarding(
        frozenset(inputs), frozenset(branches), frozenset(members), source_stamp, frozenset(holds)
    )
    return VersionEntry(forwarding, tuple(sorted(backups)), tuple(sorted(tunnels)))


def _label_set_by(actions: Actions) -> int:
    marks = (unmark(each.mac) for each in actions if isinstance(each, SetEthSrc))
    return next(filter(None, marks), (0, ON_TREE))[1]


def _buckets_behind(actions: Actions, rules: Rules) -> tuple[Actions, ...]:
    return next((rules.groups.get(each.group, ()) for each in actions if isinstance(each, ToGroup)), ())


def _ports_through(bucket: Actions, rules: Rules) -> list[int]:
    """Its own, and those of the group that it points to."""
    return [port for part in (bucket, *_buckets_behind(bucket, rules)) for port in _ports(part)]


def _outputs(ports: Collection[int], arrivals: set[int]) -> tuple[int, ...]:
    """IN_PORT stands for the port that packets arrive by, unless that is named beside it."""
    named = set(ports) - {IN_PORT}
    if IN_PORT in ports and arrivals and named.isdisjoint(arrivals):
        named.add(min(arrivals))
    return tuple(sorted(named))


def _ports(actions: Actions) -> tuple[int, ...]:
    return tuple(each.port for each in actions if isinstance(each, Output))
