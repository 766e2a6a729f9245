"""Builds os-ken's OpenFlow 1.3 objects for actions and requests, and turns replies back into rules."""

from collections.abc import Iterable
from typing import Any

from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from qoscast.apps.openflow.id_ranges import USER_COOKIE, is_user_group, is_user_meter
from qoscast.controller.forwarding.diff import DeleteMeter, PutMeter
from qoscast.controller.forwarding.rules import (
    VLAN_PRESENT,
    Action,
    Actions,
    Match,
    Meter,
    Output,
    PopTag,
    PushTag,
    Rules,
    SetEthSrc,
    SetTag,
    ToGroup,
    ToMeter,
    UnknownAction,
    WatchPort,
)


def meter_message(datapath: Any, change: PutMeter | DeleteMeter) -> Any:
    if isinstance(change, DeleteMeter):
        return parser.OFPMeterMod(datapath, ofp.OFPMC_DELETE, 0, change.number)
    meter, command = change.meter, ofp.OFPMC_MODIFY if change.exists else ofp.OFPMC_ADD
    flags = (ofp.OFPMF_PKTPS if meter.packets else ofp.OFPMF_KBPS) | ofp.OFPMF_BURST | ofp.OFPMF_STATS
    band = parser.OFPMeterBandDrop(meter.per_second, meter.burst)
    return parser.OFPMeterMod(datapath, command, flags, change.number, [band])


def rule_requests(datapath: Any, meters: bool, has_user_apps: bool) -> list[Any]:
    flows = parser.OFPFlowStatsRequest(datapath, table_id=0, cookie_mask=USER_COOKIE if has_user_apps else 0)
    requests = [flows, parser.OFPGroupDescStatsRequest(datapath)]
    return [*requests, parser.OFPMeterConfigStatsRequest(datapath)] if meters else requests


def counter_request(datapath: Any, match: Match) -> Any:
    return parser.OFPFlowStatsRequest(
        datapath, cookie_mask=USER_COOKIE, match=parser.OFPMatch(**dict(match.fields))
    )


def meter_request(datapath: Any) -> Any:
    return parser.OFPMeterStatsRequest(datapath)


def rules_from(flows: Iterable[Any], groups: Iterable[Any], meters: Iterable[Any] = ()) -> Rules:
    return Rules(
        {Match.of(flow.priority, **dict(flow.match.items())): _decode_instructions(flow) for flow in flows},
        {
            group.group_id: tuple(_decode_bucket(group.type, bucket) for bucket in group.buckets)
            for group in groups
        },
        {meter.meter_id: _decode_meter(meter) for meter in meters},
    )


def without_user_rules(rules: Rules) -> Rules:
    """Leaves out the groups and meters of users' apps. `rule_requests` has left out their flows."""
    return Rules(
        rules.flows,
        {number: group for number, group in rules.groups.items() if not is_user_group(number)},
        {number: meter for number, meter in rules.meters.items() if not is_user_meter(number)},
    )


def _decode_instructions(flow: Any) -> Actions:
    decoded: Actions = (UnknownAction(),) if flow.idle_timeout or flow.hard_timeout else ()
    for instruction in flow.instructions:
        if isinstance(instruction, parser.OFPInstructionMeter):
            decoded += (ToMeter(instruction.meter_id),)
        else:
            decoded += (
                _decode(instruction.actions)
                if instruction.type == ofp.OFPIT_APPLY_ACTIONS
                else (UnknownAction(),)
            )
    return decoded


def _decode_bucket(kind: int, bucket: Any) -> Actions:
    if kind == ofp.OFPGT_ALL:
        return _decode(bucket.actions)
    watch = WatchPort(bucket.watch_port, None if bucket.watch_group == ofp.OFPG_ANY else bucket.watch_group)
    return watch if kind == ofp.OFPGT_FF else UnknownAction(), *_decode(bucket.actions)


def _decode_meter(meter: Any) -> Meter:
    rate, burst = (meter.bands[0].rate, meter.bands[0].burst_size) if len(meter.bands) == 1 else (0, 0)
    return Meter(rate, burst, packets=bool(meter.flags & ofp.OFPMF_PKTPS))


def encode_actions(actions: Actions) -> list[Any]:
    encoded = []
    for action in actions:
        match action:
            case Output(port):
                encoded.append(parser.OFPActionOutput(port, ofp.OFPCML_NO_BUFFER))
            case ToGroup(group):
                encoded.append(parser.OFPActionGroup(group))
            case PushTag(vlan, eth_type):
                encoded += [
                    parser.OFPActionPushVlan(eth_type),
                    parser.OFPActionSetField(vlan_vid=VLAN_PRESENT | vlan),
                ]
            case SetTag(vlan):
                encoded.append(parser.OFPActionSetField(vlan_vid=VLAN_PRESENT | vlan))
            case SetEthSrc(mac):
                encoded.append(parser.OFPActionSetField(eth_src=mac))
            case PopTag():
                encoded.append(parser.OFPActionPopVlan())
    return encoded


def _decode(actions: Iterable[Any]) -> Actions:
    decoded: list[Action] = []
    eth_type = 0
    for action in actions:
        if isinstance(action, parser.OFPActionOutput):
            decoded.append(Output(action.port))
        elif isinstance(action, parser.OFPActionGroup):
            decoded.append(ToGroup(action.group_id))
        elif isinstance(action, parser.OFPActionPushVlan):
            eth_type = action.ethertype
        elif isinstance(action, parser.OFPActionSetField) and action.key == "vlan_vid":
            vlan = action.value & ~VLAN_PRESENT
            decoded.append(PushTag(vlan, eth_type) if eth_type else SetTag(vlan))
        elif isinstance(action, parser.OFPActionPopVlan):
            decoded.append(PopTag())
        elif isinstance(action, parser.OFPActionSetField) and action.key == "eth_src":
            decoded.append(SetEthSrc(action.value))
        else:
            decoded.append(UnknownAction())
    return tuple(decoded)
