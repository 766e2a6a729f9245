"""One switch's control connection."""

from collections.abc import Iterable
from typing import Any

from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3 as ofp

from apps import openflow
from controller.forwarding.changes import Barrier
from controller.forwarding.rules import Rules

REPLY_SECONDS = 5


class Connection:
    """Sending never blocks: os-ken's own queue is short, and a handler that waited on it would let other
    handlers see half-made changes."""

    def __init__(self, datapath: Any) -> None:
        self.datapath = datapath
        self.in_step = False
        """The switch holds what is wanted, so differences are enough."""
        self.changes = self.confirmed = 0
        self._open = True
        self._replies: dict[int, tuple[list[Any], Any]] = {}
        self._queue = hub.Queue()
        self._pump = hub.spawn(self._send_queued)

    def send(self, messages: Iterable[Any]) -> None:
        for message in messages:
            self.datapath.set_xid(message)
            message.serialize()
            self._queue.put(message.buf)

    def ask(self, request: Any) -> list[Any] | None:
        """Waits for the answer; None if there is none."""
        if not self._open:
            return None
        self.send([request])
        body, complete = self._replies[request.xid] = [], hub.Event()
        answered = complete.wait(REPLY_SECONDS)
        del self._replies[request.xid]
        return body if answered and self._open else None

    def answered(self, reply: Any) -> None:
        if reply.xid in self._replies:
            body, complete = self._replies[reply.xid]
            body += getattr(reply, "body", ())
            if not getattr(reply, "flags", 0) & ofp.OFPMPF_REPLY_MORE:
                complete.set()

    def confirm(self) -> None:
        sent = self.changes
        if self.ask(openflow.message_for(self.datapath, Barrier())) is not None:
            self.confirmed = sent

    def read_rules(self) -> Rules | None:
        parts = []
        for request in openflow.rule_requests(self.datapath):
            if (part := self.ask(request)) is None:
                return None
            parts.append(part)
        return openflow.rules_from(*parts)

    def close(self) -> None:
        self._open = False
        hub.kill(self._pump)
        for _, complete in list(self._replies.values()):
            complete.set()

    def _send_queued(self) -> None:
        while True:
            batch = [self._queue.get()]
            while not self._queue.empty():
                batch.append(self._queue.get())
            self.datapath.send(b"".join(batch))
