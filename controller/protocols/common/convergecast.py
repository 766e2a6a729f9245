"""A convergecast: a query goes down the tree, and the replies are merged on the way back up."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from qoscast.controller.agent.context import ChannelContext
from qoscast.controller.agent.messages import Message
from qoscast.controller.protocols.common.handover import stamp_period
from qoscast.controller.protocols.common.tree_state import TreeState

Key = tuple[str, int]


@dataclass(frozen=True)
class Query(Message):
    """A query goes from each tree switch to its children. Protocols add their own fields to it."""

    key: Key


@dataclass(frozen=True)
class Reply(Message):
    """The sender cannot answer the query, because it is no longer a child of the receiver.

    A real answer is a subclass of this.
    """

    key: Key


R = TypeVar("R", bound=Reply)


@dataclass
class _PendingQuery(Generic[R]):
    """Holds the children that have not replied to a query yet, and the replies of the others."""

    awaited: set[int]
    done: Callable[[dict[int, R]], None]
    replies: dict[int, R] = field(default_factory=dict)


class Convergecast(Generic[R]):
    """Runs one switch's part in convergecasts. A child whose link fails counts as having replied."""

    def __init__(self, context: ChannelContext, tree: TreeState, kind: type[R]) -> None:
        self._context, self._tree, self._kind = context, tree, kind
        self._pending: dict[Key, _PendingQuery[R]] = {}

    def new_key(self) -> Key:
        return self._context.name, self._context.serial()

    def ask(self, query: Query, ports: Iterable[int], done: Callable[[dict[int, R]], None]) -> None:
        """Sends the query to these ports. `done` then gets the replies of those that are still children."""
        pending = self._pending[query.key] = _PendingQuery(set(ports), done)
        for port in sorted(pending.awaited):
            self._context.send(port, query)
        self._close_when_due(query.key)

    def pass_on(
        self, port: int, query: Query, ports: Iterable[int], merge: Callable[[dict[int, R]], R]
    ) -> None:
        """Asks these children, and then sends their merged replies to the parent."""
        session = self._context.session(port)

        def send_reply(replies: dict[int, R] | None) -> None:
            if self._context.session(port) == session:
                on_tree = port == self._tree.parent and self._tree.position is not None
                self._context.send(
                    port, merge(replies) if on_tree and replies is not None else Reply(query.key)
                )

        if port == self._tree.parent and query.key not in self._pending:
            self.ask(query, ports, send_reply)
        else:
            send_reply(None)

    def receive(self, port: int, reply: Reply) -> None:
        if pending := self._pending.get(reply.key):
            pending.awaited.discard(port)
            if isinstance(reply, self._kind):
                pending.replies[port] = reply
            self._close_when_due(reply.key)

    def link_down(self, port: int) -> None:
        for key in list(self._pending):
            self.receive(port, Reply(key))

    def _close_when_due(self, key: Key) -> None:
        timer = "convergecast", key
        if self._pending[key].awaited:
            # A running timer keeps this switch's state alive, should it leave the tree meanwhile.
            self._context.start_timer(timer, stamp_period(self._context), lambda: self._close_when_due(key))
            return
        self._context.cancel_timer(timer)
        pending = self._pending.pop(key)
        pending.done({port: reply for port, reply in pending.replies.items() if port in self._tree.children})
