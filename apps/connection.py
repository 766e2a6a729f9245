"""One switch's control connection."""

import time
from typing import Any

from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

from apps import openflow
from controller.forwarding.changes import Change, changes
from controller.forwarding.dialect import Abilities, PortNumbers, renumbered, simplified
from controller.forwarding.rules import FIRST_HOST_METER, Rules

REPLY_SECONDS, BUSY_WAITS = 5, 20


def _abilities(groups: list[Any], meters: list[Any]) -> Abilities:
    kinds, skills = (groups[0].types, groups[0].capabilities) if groups else (0, 0)
    last_meter, needed = 0, ofp.OFPMF_KBPS | ofp.OFPMF_BURST | ofp.OFPMF_STATS
    if meters and meters[0].band_types >> ofp.OFPMBT_DROP & 1 and meters[0].capabilities & needed == needed:
        last_meter = meters[0].max_meter
        if not meters[0].capabilities & ofp.OFPMF_PKTPS:
            last_meter = min(last_meter, FIRST_HOST_METER)
    return Abilities(
        copies=bool(kinds >> ofp.OFPGT_ALL & 1),
        fails_over=bool(kinds >> ofp.OFPGT_FF & 1 and skills & ofp.OFPGFC_CHAINING),
        last_meter=last_meter,
    )


class Connection:
    def __init__(self, datapath: Any, ports: PortNumbers | None = None) -> None:
        """`ports` is for a switch that is not the lab's."""
        self.datapath = datapath
        self.ports = ports
        self.abilities: Abilities | None = None
        self.in_step = False
        """The switch holds what is wanted, so differences are enough."""
        self.changes = self.confirmed = 0
        self._open = True
        self._replies: dict[int, tuple[list[Any], Any]] = {}

    def send(self, messages: bytes) -> None:
        """Past os-ken's queue: a handler that waited on it would let others see half-made changes."""
        if self._open:
            self.datapath.socket.sendall(messages)

    def ask(self, request: Any) -> list[Any] | None:
        """Waits for the answer; None if there is none."""
        return self._answer_to(self._pose(request))

    def _pose(self, request: Any) -> int:
        self.datapath.set_xid(request)
        request.serialize()
        self.send(request.buf)
        self._replies[request.xid] = [], hub.Event()
        return int(request.xid)

    def _answer_to(self, xid: int) -> list[Any] | None:
        (body, complete), answered = self._replies[xid], False
        for _ in range(BUSY_WAITS if self._open else 0):
            worked = time.process_time()
            # A controller that has been busy, say with other switches' rules, may not have read the answer.
            if (answered := complete.wait(REPLY_SECONDS)) or time.process_time() - worked < REPLY_SECONDS / 3:
                break
        del self._replies[xid]
        return body if answered and self._open else None

    def answered(self, reply: Any) -> None:
        if reply.xid in self._replies:
            body, complete = self._replies[reply.xid]
            part = getattr(reply, "body", [])
            body += part if isinstance(part, list) else [part]
            if not getattr(reply, "flags", 0) & ofp.OFPMPF_REPLY_MORE:
                complete.set()

    def refused(self, error: Any) -> bool:
        """Whether the error is the answer to a question, which then has an empty answer."""
        if error.xid in self._replies:
            self._replies[error.xid][1].set()
        return error.xid in self._replies

    def ask_abilities(self) -> Abilities | None:
        groups = self.ask(parser.OFPGroupFeaturesStatsRequest(self.datapath))
        meters = None if groups is None else self.ask(parser.OFPMeterFeaturesStatsRequest(self.datapath))
        if groups is not None and meters is not None:
            self.abilities = _abilities(groups, meters)
        return self.abilities

    @property
    def has_meters(self) -> bool:
        return self.abilities is None or self.abilities.last_meter > 0

    def real_port(self, port: int) -> int:
        return self.ports.real(port) if self.ports else port

    def steps(self, installed: Rules, wanted: Rules) -> list[Change]:
        """In the switch's own terms."""
        if self.ports is None or self.abilities is None:
            return changes(installed, wanted)
        last, real = self.abilities.last_meter, self.ports.real
        return changes(*(renumbered(simplified(each, last), real) for each in (installed, wanted)))

    def confirm(self) -> None:
        sent = self.changes
        if self.ask(parser.OFPBarrierRequest(self.datapath)) is not None:
            self.confirmed = sent

    def read_rules(self) -> Rules | None:
        """The questions go out together, so that no change of ours comes between their answers."""
        posed = [self._pose(each) for each in openflow.rule_requests(self.datapath, self.has_meters)]
        parts = []
        try:
            for xid in posed:
                if (part := self._answer_to(xid)) is None:
                    return None
                parts.append(part)
        finally:
            for xid in posed:
                self._replies.pop(xid, None)
        rules = openflow.rules_from(*parts)
        return renumbered(rules, self.ports.inner) if self.ports else rules

    def close(self) -> None:
        self._open = False
        for _, complete in list(self._replies.values()):
            complete.set()
