"""The only app that talks to switches. It remembers what each has installed and sends the difference."""

import logging
from collections.abc import Hashable, Iterable
from typing import Any, ClassVar

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3 as ofp

from apps import openflow
from controller.forwarding.changes import changes
from controller.forwarding.rules import BASE_RULES, NO_RULES, Match, Rules

LOG = logging.getLogger(__name__)
REPLY_SECONDS = 10
_REPLIES = [
    ofp_event.EventOFPFlowStatsReply,
    ofp_event.EventOFPGroupDescStatsReply,
    ofp_event.EventOFPMeterStatsReply,
]


class Connection:
    """Sending never blocks: os-ken's own queue is short, and a handler that waited on it would let other
    handlers see half-made changes."""

    def __init__(self, datapath: Any) -> None:
        self.datapath = datapath
        self.installed: dict[Hashable, Rules] = {}
        self.replies: dict[int, tuple[list[Any], Any]] = {}
        self._queue = hub.Queue()
        self._pump = hub.spawn(self._send_queued)

    def send(self, messages: Iterable[Any]) -> None:
        for message in messages:
            self.datapath.set_xid(message)
            message.serialize()
            self._queue.put(message.buf)

    def ask(self, request: Any) -> list[Any]:
        self.send([request])
        body, complete = self.replies[request.xid] = [], hub.Event()
        complete.wait(REPLY_SECONDS)
        del self.replies[request.xid]
        return body

    def close(self) -> None:
        hub.kill(self._pump)
        for _, complete in self.replies.values():
            complete.set()

    def _send_queued(self) -> None:
        while True:
            batch = [self._queue.get()]
            while not self._queue.empty():
                batch.append(self._queue.get())
            self.datapath.send(b"".join(batch))


class SwitchWriter(OSKenApp):
    OFP_VERSIONS: ClassVar = [ofp.OFP_VERSION]

    def __init__(self) -> None:
        super().__init__()
        self.errors = 0
        self.connections: dict[str, Connection] = {}
        self.names: dict[Any, str] = {}
        """By datapath."""

    def attach(self, switch: str, datapath: Any) -> None:
        self.names[datapath] = switch
        self.connections[switch] = Connection(datapath)
        self.connections[switch].send(openflow.wipe(datapath))
        self.want(switch, "base", BASE_RULES)

    def detach(self, switch: str) -> None:
        connection = self.connections.pop(switch)
        del self.names[connection.datapath]
        connection.close()

    def want(self, switch: str, owner: Hashable, rules: Rules) -> None:
        """Replace the rules that `owner` has on a switch."""
        if connection := self.connections.get(switch):
            steps = changes(connection.installed.pop(owner, NO_RULES), rules)
            if rules != NO_RULES:
                connection.installed[owner] = rules
            connection.send(openflow.message_for(connection.datapath, step) for step in steps)

    def packet_out(self, switch: str, port: int, data: bytes) -> None:
        if connection := self.connections.get(switch):
            connection.send([openflow.packet_out(connection.datapath, port, data)])

    def read_back(self) -> dict[str, Rules]:
        """Ask the switches what they really hold."""

        def read(connection: Connection) -> Rules:
            return openflow.rules_from(*map(connection.ask, openflow.rule_requests(connection.datapath)))

        readers = {switch: hub.spawn(read, connection) for switch, connection in self.connections.items()}
        return {switch: reader.wait() for switch, reader in readers.items()}

    def packet_counts(self, switch: str, match: Match) -> dict[int, int]:
        """By priority, of the flows that are at least this specific."""
        if (connection := self.connections.get(switch)) is None:
            return {}
        flows = connection.ask(openflow.counter_request(connection.datapath, match))
        return {flow.priority: flow.packet_count for flow in flows}

    def meter_drops(self, switch: str) -> dict[int, int]:
        if (connection := self.connections.get(switch)) is None:
            return {}
        meters = connection.ask(openflow.meter_request(connection.datapath))
        return {meter.meter_id: sum(band.packet_band_count for band in meter.band_stats) for meter in meters}

    @set_ev_cls(_REPLIES, MAIN_DISPATCHER)
    def on_reply(self, event: Any) -> None:
        reply = event.msg
        connection = self.connections.get(self.names.get(reply.datapath, ""))
        if connection and reply.xid in connection.replies:
            body, complete = connection.replies[reply.xid]
            body += reply.body
            if not reply.flags & ofp.OFPMPF_REPLY_MORE:
                complete.set()

    @set_ev_cls(ofp_event.EventOFPErrorMsg, [CONFIG_DISPATCHER, MAIN_DISPATCHER])
    def on_error(self, event: Any) -> None:
        self.errors += 1
        error = event.msg
        kind = ofp.ofp_error_code_to_str(error.type, error.code)
        LOG.warning("OpenFlow error from %s: %s", self.names.get(error.datapath, "a new switch"), kind)
