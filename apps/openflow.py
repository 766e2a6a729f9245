"""Rules to OpenFlow 1.3 messages, and a switch's replies back to rules."""

from collections.abc import Iterable
from typing import Any

from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from controller.forwarding.changes import (
    Barrier,
    Change,
    DeleteFlow,
    DeleteGroup,
    DeleteMeter,
    PutFlow,
    PutGroup,
    PutMeter,
)
from controller.forwarding.rules import (
    VLAN_PRESENT,
    Action,
    Actions,
    Foreign,
    Match,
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
)

_EVERYWHERE = {"out_port": ofp.OFPP_ANY, "out_group": ofp.OFPG_ANY}


def message_for(datapath: Any, change: Change) -> Any:
    match change:
        case PutFlow(match, actions):
            apply = parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, _encode(actions))
            meters = [parser.OFPInstructionMeter(each.meter) for each in actions if isinstance(each, ToMeter)]
            return _flow_mod(datapath, match, command=ofp.OFPFC_ADD, instructions=[*meters, apply])
        case DeleteFlow(match):
            return _flow_mod(datapath, match, command=ofp.OFPFC_DELETE_STRICT, **_EVERYWHERE)
        case PutGroup(group, buckets, exists):
            command = ofp.OFPGC_MODIFY if exists else ofp.OFPGC_ADD
            watched = [
                next((a.port for a in bucket if isinstance(a, Watch)), ofp.OFPP_ANY) for bucket in buckets
            ]
            kind = ofp.OFPGT_ALL if set(watched) <= {ofp.OFPP_ANY} else ofp.OFPGT_FF
            encoded = [
                parser.OFPBucket(0, port, actions=_encode(bucket))
                for port, bucket in zip(watched, buckets, strict=True)
            ]
            return parser.OFPGroupMod(datapath, command, kind, group, encoded)
        case DeleteGroup(group):
            return parser.OFPGroupMod(datapath, ofp.OFPGC_DELETE, ofp.OFPGT_ALL, group)
        case PutMeter(number, meter, exists):
            command = ofp.OFPMC_MODIFY if exists else ofp.OFPMC_ADD
            flags = (ofp.OFPMF_PKTPS if meter.packets else ofp.OFPMF_KBPS) | ofp.OFPMF_BURST | ofp.OFPMF_STATS
            band = parser.OFPMeterBandDrop(meter.per_second, meter.burst)
            return parser.OFPMeterMod(datapath, command, flags, number, [band])
        case DeleteMeter(number):
            return parser.OFPMeterMod(datapath, ofp.OFPMC_DELETE, 0, number)
        case Barrier():
            return parser.OFPBarrierRequest(datapath)


def packet_out(datapath: Any, port: int, data: bytes) -> Any:
    return parser.OFPPacketOut(
        datapath, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, _encode((Output(port),)), data
    )


def resubmit(datapath: Any, port: int, data: bytes) -> Any:
    """Through the switch's own rules, as if it had just come in by that port."""
    return parser.OFPPacketOut(datapath, ofp.OFP_NO_BUFFER, port, _encode((Output(ofp.OFPP_TABLE),)), data)


def rule_requests(datapath: Any) -> list[Any]:
    flows = parser.OFPFlowStatsRequest(datapath, table_id=0)
    return [flows, parser.OFPGroupDescStatsRequest(datapath), parser.OFPMeterConfigStatsRequest(datapath)]


def counter_request(datapath: Any, match: Match) -> Any:
    return parser.OFPFlowStatsRequest(datapath, match=parser.OFPMatch(**dict(match.fields)))


def meter_request(datapath: Any) -> Any:
    return parser.OFPMeterStatsRequest(datapath)


def rules_from(flows: Iterable[Any], groups: Iterable[Any], meters: Iterable[Any]) -> Rules:
    return Rules(
        {Match.of(flow.priority, **dict(flow.match.items())): _decode_instructions(flow) for flow in flows},
        {
            group.group_id: tuple(_decode_bucket(group.type, bucket) for bucket in group.buckets)
            for group in groups
        },
        {meter.meter_id: _decode_meter(meter) for meter in meters},
    )


def _decode_instructions(flow: Any) -> Actions:
    decoded: Actions = (Foreign(),) if flow.idle_timeout or flow.hard_timeout else ()
    for instruction in flow.instructions:
        if isinstance(instruction, parser.OFPInstructionMeter):
            decoded += (ToMeter(instruction.meter_id),)
        else:
            decoded += (
                _decode(instruction.actions) if instruction.type == ofp.OFPIT_APPLY_ACTIONS else (Foreign(),)
            )
    return decoded


def _decode_bucket(kind: int, bucket: Any) -> Actions:
    opening = (
        () if kind == ofp.OFPGT_ALL else (Watch(bucket.watch_port) if kind == ofp.OFPGT_FF else Foreign(),)
    )
    return (*opening, *_decode(bucket.actions))


def _decode_meter(meter: Any) -> Meter:
    rate, burst = (meter.bands[0].rate, meter.bands[0].burst_size) if len(meter.bands) == 1 else (0, 0)
    return Meter(rate, burst, packets=bool(meter.flags & ofp.OFPMF_PKTPS))


def _flow_mod(datapath: Any, match: Match, **options: Any) -> Any:
    fields = parser.OFPMatch(**dict(match.fields))
    return parser.OFPFlowMod(datapath, priority=match.priority, match=fields, **options)


def _encode(actions: Actions) -> list[Any]:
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
            case SetSource(mac):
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
            decoded.append(SetSource(action.value))
        else:
            decoded.append(Foreign())
    return tuple(decoded)
