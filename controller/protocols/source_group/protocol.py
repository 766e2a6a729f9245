"""Source groups (DSGDCMT; Yi, Lee, Im and Choi) serve each member from one of several identical sources.

A virtual top source adds one member per cycle. It sends `start` to every source, which sends `test-metric`
down its tree. Each switch finds the cheapest least-delay path that would serve a waiting member in time, and
the answers merge upwards in `test-metric-ack` and `req-merge`. The winner gets `adjust-src`, then `adjust`,
and `add` builds the branch; `add-ack` and `add-ack-src` end the cycle.

To follow the paper, read `messages.py`, where each message is a class with the paper's name. Then read this
file from the top: it has a cycle's steps in order. `virtual_top.py` has the steps of the virtual top source.
docs/source-groups.md lists the deviations from the paper.
"""

from dataclasses import replace

from qoscast.controller.agent.context import ChannelContext
from qoscast.controller.agent.messages import Message
from qoscast.controller.protocols.common.convergecast import Convergecast, Key, Reply
from qoscast.controller.protocols.common.flood_search import Echo, Explore, FloodSearch
from qoscast.controller.protocols.common.protocol import Graft, Retry
from qoscast.controller.protocols.common.receiver_initiated import ReceiverInitiatedProtocol
from qoscast.controller.protocols.common.tree_state import Offer
from qoscast.controller.protocols.source_group.messages import (
    Add,
    AddAck,
    AddAckSrc,
    Adjust,
    AdjustRequest,
    AdjustSrc,
    Cycle,
    Elect,
    Metric,
    ReqMerge,
    Result,
    Start,
    TestMetric,
    TestMetricAck,
    Want,
)
from qoscast.controller.protocols.source_group.virtual_top import VirtualTop

WEIGHT_OF_DEGREE, WEIGHT_OF_SIZE = 1, 1


class SourceGroup(ReceiverInitiatedProtocol):
    """Runs the steps of a source, a tree switch and a member at one switch."""

    def __init__(self, context: ChannelContext) -> None:
        super().__init__(context)
        self.top = VirtualTop(context)
        self._search = FloodSearch(context)
        self._convergecast = Convergecast(context, self.tree, TestMetricAck)
        self._cache: dict[int, tuple[Key, int, TestMetricAck]] = {}
        """Per child: the epoch, the last offer made to it, and its answer."""
        self._silent: set[int] = set()
        self._missed: dict[str, None] = {}
        """Members that asked while the sources here were silent."""

    def receive(self, port: int | None, message: Message) -> None:
        context = self.context
        match message:
            case Want(member, forwarded):
                if (
                    forwarded
                    or self.top.holder == context.name
                    or self.top.holder not in context.sources_in_reach()
                ):
                    self.top.want(member)
                else:
                    context.send_to(self.top.holder, Want(member, forwarded=True))
            case Start(cycle):
                self.on_start(cycle)
            case TestMetric(_, cycle) if port is not None:
                self._convergecast.pass_on(
                    port, message, self._to_test(cycle), lambda got: self._merge(message, got)
                )
            case Reply() if port is not None:
                self._convergecast.receive(port, message)
            case ReqMerge():
                self.top.on_req_merge(message)
            case AdjustSrc(merge, member):
                self.on_adjust_src(merge, member)
            case Adjust(order):
                self._add(order)
            case Add(order, offer) if port is not None:
                self.on_add(port, order, offer)
            case AddAckSrc():
                self.top.on_add_ack_src(message)
            case AddAck(order, result):
                context.send_to(order.key[0], AddAckSrc(order, result))
            case Elect(top, waiting):
                self.top.holder = top
                for member in waiting:
                    self.top.want(member)
            case Explore() | Echo() if port is not None:
                self._search.receive(port, message)
            case _:
                super().receive(port, message)

    def review(self) -> None:
        super().review()
        self.top.run()

    def link_down(self, port: int) -> None:
        super().link_down(port)
        self._search.link_down(port)
        self._convergecast.link_down(port)

    def open(self, destinations: tuple[str, ...]) -> None:
        for member in destinations:
            self.top.want(member)

    def ask_to_join(self) -> None:
        self.context.send_to_source(Want(self.context.name))

    def source_changed(self, port: int, sending: bool) -> None:
        if sending:
            self._silent.discard(port)
        else:
            self._silent.add(port)
        ports = [each for each in self.context.source_ports if each not in self._silent]
        if self.tree.source_port not in ports:
            self.tree.set_root_port(next(iter(ports), None))
        while sending and self._missed:
            self.context.send_to(self._missed.popitem()[0], Retry())

    # Finding the cheapest branch

    def on_start(self, cycle: Cycle) -> None:
        context, top = self.context, cycle.key[0]
        merge = ReqMerge(cycle.key, context.name, tuple(map(context.rib.least_delay, cycle.waiting)))
        test = TestMetric(self._convergecast.new_key(), cycle)

        def answer(acks: dict[int, TestMetricAck]) -> None:
            ack = self._merge(test, acks)
            weight = WEIGHT_OF_DEGREE * len(self.tree.children) + WEIGHT_OF_SIZE * ack.size
            context.send_to(top, replace(merge, weight=weight, best=ack.best))

        if self.tree.source_port is None:
            self._missed.update(dict.fromkeys(cycle.waiting))
            context.send_to(top, ReqMerge(cycle.key, context.name))
        elif cycle.searching:
            self._search.start(
                cycle.waiting[0],
                lambda path_result: context.send_to(top, replace(merge, path_result=path_result)),
            )
        else:
            self._convergecast.ask(test, self._to_test(cycle), answer)

    def _cached(self, port: int, cycle: Cycle) -> TestMetricAck | None:
        """Returns a child's last answer, unless it named the member just added (the paper's footnote)."""
        epoch, offer, ack = self._cache.get(port, (None, None, None))
        if ack is None or (epoch, offer) != (cycle.epoch, self.tree.children[port]):
            return None
        return ack if ack.best is None or ack.best.member in cycle.waiting else None

    def _to_test(self, cycle: Cycle) -> list[int]:
        return [port for port in self.tree.children if self._cached(port, cycle) is None]

    def _merge(self, test: TestMetric, fresh: dict[int, TestMetricAck]) -> TestMetricAck:
        context, here, cycle = self.context, self.tree.position, test.cycle
        self._cache.update(
            {port: (cycle.epoch, self.tree.children[port], ack) for port, ack in fresh.items()}
        )
        acks = [ack for port in self.tree.children if (ack := self._cached(port, cycle))]
        metrics = [ack.best for ack in acks if ack.best]
        for member in cycle.waiting:
            least = context.rib.least_delay(member)
            if here and least is not None and here.delay + least <= context.channel.delay_bound:
                metrics.append(
                    Metric(
                        context.rib.cost_of_least_delay_path(member), here.delay + least, member, context.name
                    )
                )
        return TestMetricAck(test.key, min(metrics, default=None), 1 + sum(ack.size for ack in acks))

    # Building it

    def on_adjust_src(self, merge: ReqMerge, member: str) -> None:
        context, promise = self.context, self.tree.stamp_counter.promise()
        if merge.best is not None:
            context.send_to(
                merge.best.tree_node, Adjust(AdjustRequest(merge.key, context.name, member, promise))
            )
        elif merge.path_result and merge.path_result.path is not None and self.tree.source_port is not None:
            self.extend(Graft(member, merge.path_result.path, promise))
        else:
            context.send_to(member, Retry())

    def on_add(self, port: int, order: AdjustRequest, offer: Offer) -> None:
        context = self.context
        rest = context.rib.least_delay(order.member)
        if rest is not None and self.tree.consider(
            port, offer, context.channel.delay_bound - rest, order.promise
        ):
            self._add(order)
        else:
            self.decline_offer(port, offer)
            context.send_to(order.source, AddAck(order, Result.OUTDATED))

    def _add(self, order: AdjustRequest) -> None:
        context, here = self.context, self.tree.position
        arc, rest = context.rib.next_hop(order.member), context.rib.least_delay(order.member)
        if here is None or rest is None or here.delay + rest > context.channel.delay_bound:
            context.send_to(order.source, AddAck(order, Result.OUTDATED))
        elif arc is None:
            self.served_by = "the source group"
            context.send_to(order.source, AddAck(order, Result.ADDED))
        elif context.admits(arc.port):
            context.send(arc.port, Add(order, self.tree.offer(arc.port)))
        else:
            context.send_to(order.source, AddAck(order, Result.BLOCKED))
        self.tree.prune()
