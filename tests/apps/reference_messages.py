"""Each change as os-ken itself builds it: what the controller's quicker encoding must equal."""

from typing import Any

from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from qoscast.apps.openflow.messages import encode_actions, meter_message
from qoscast.controller.forwarding.diff import (
    Barrier,
    Change,
    DeleteFlow,
    DeleteGroup,
    DeleteMeter,
    PutFlow,
    PutGroup,
    PutMeter,
)
from qoscast.controller.forwarding.rules import Match, ToMeter, WatchPort

_NO_WATCH = WatchPort(ofp.OFPP_ANY)
_EVERYWHERE = {"out_port": ofp.OFPP_ANY, "out_group": ofp.OFPG_ANY}


def message_for(datapath: Any, change: Change) -> Any:
    match change:
        case PutFlow(match, actions):
            apply = parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, encode_actions(actions))
            meters = [parser.OFPInstructionMeter(each.meter) for each in actions if isinstance(each, ToMeter)]
            return _flow_mod(datapath, match, command=ofp.OFPFC_ADD, instructions=[*meters, apply])
        case DeleteFlow(match):
            return _flow_mod(datapath, match, command=ofp.OFPFC_DELETE_STRICT, **_EVERYWHERE)
        case PutGroup(group, buckets, exists):
            command = ofp.OFPGC_MODIFY if exists else ofp.OFPGC_ADD
            watches = [next((a for a in bucket if isinstance(a, WatchPort)), _NO_WATCH) for bucket in buckets]
            kind = ofp.OFPGT_ALL if set(watches) <= {_NO_WATCH} else ofp.OFPGT_FF
            encoded = [
                parser.OFPBucket(0, watch.port, watch.group or ofp.OFPG_ANY, encode_actions(bucket))
                for watch, bucket in zip(watches, buckets, strict=True)
            ]
            return parser.OFPGroupMod(datapath, command, kind, group, encoded)
        case DeleteGroup(group):
            return parser.OFPGroupMod(datapath, ofp.OFPGC_DELETE, ofp.OFPGT_ALL, group)
        case PutMeter() | DeleteMeter():
            return meter_message(datapath, change)
        case Barrier():
            return parser.OFPBarrierRequest(datapath)


def _flow_mod(datapath: Any, match: Match, **options: Any) -> Any:
    fields = parser.OFPMatch(**dict(match.fields))
    return parser.OFPFlowMod(datapath, priority=match.priority, match=fields, **options)
