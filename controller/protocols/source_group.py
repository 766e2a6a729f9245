"""Source groups (DSGDCMT; Yi, Lee, Im and Choi): a forest in which each member hears one of several sources.

A virtual top source adds one member per cycle. It sends `start` to every source, which sends `test-metric`
down its tree. Each switch finds the cheapest least-delay path that would serve a waiting member in time, and
the answers merge upwards in `test-metric-ack` and `req-merge`. The winner gets `adjust-src`, then `adjust`,
and `add` builds the branch; `add-ack` and `add-ack-src` end the cycle.

docs/source-groups.md lists the deviations from the paper.
"""

from dataclasses import replace

from controller.protocols.common.asking import Asking
from controller.protocols.common.protocol import Graft, Retry
from controller.protocols.common.search import Echo, Explore, Search
from controller.protocols.common.survey import Answer, Key, Survey
from controller.protocols.common.tree_state import Offer
from controller.protocols.source_group_messages import (
    Add,
    AddAck,
    AddAckSrc,
    Adjust,
    AdjustSrc,
    Cycle,
    Elect,
    Metric,
    Order,
    ReqMerge,
    Result,
    Start,
    TestMetric,
    TestMetricAck,
    Want,
)
from controller.protocols.virtual_top import VirtualTop
from controller.station.messages import Message
from controller.station.station import Station

WEIGHT_OF_DEGREE, WEIGHT_OF_SIZE = 1, 1


class SourceGroup(Asking):
    def __init__(self, station: Station) -> None:
        super().__init__(station)
        self.top = VirtualTop(station)
        self._search = Search(station)
        self._survey = Survey(station, self.tree, TestMetricAck)
        self._cache: dict[int, tuple[Key, int, TestMetricAck]] = {}
        """Per child: the epoch, the last offer made to it, and its answer."""
        self._silent: set[int] = set()
        self._missed: dict[str, None] = {}
        """Members that asked while the sources here were silent."""

    def receive(self, port: int | None, message: Message) -> None:
        station = self.station
        match message:
            case Want(member, forwarded):
                if (
                    forwarded
                    or self.top.holder == station.name
                    or self.top.holder not in station.sources_in_reach()
                ):
                    self.top.want(member)
                else:
                    station.send_to(self.top.holder, Want(member, forwarded=True))
            case Start(cycle):
                self.on_start(cycle)
            case TestMetric(_, cycle) if port is not None:
                self._survey.pass_on(
                    port, message, self._to_test(cycle), lambda got: self._merge(message, got)
                )
            case Answer() if port is not None:
                self._survey.receive(port, message)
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
                station.send_to(order.key[0], AddAckSrc(order, result))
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
        self._survey.link_down(port)

    def open(self, destinations: tuple[str, ...]) -> None:
        for member in destinations:
            self.top.want(member)

    def ask_to_join(self) -> None:
        self.station.tell_source(Want(self.station.name))

    def source_changed(self, port: int, sending: bool) -> None:
        (self._silent.discard if sending else self._silent.add)(port)
        ports = [each for each in self.station.source_ports if each not in self._silent]
        if self.tree.source_port not in ports:
            self.tree.feed_from(next(iter(ports), None))
        while sending and self._missed:
            self.station.send_to(self._missed.popitem()[0], Retry())

    # Finding the cheapest branch

    def on_start(self, cycle: Cycle) -> None:
        station, top = self.station, cycle.key[0]
        merge = ReqMerge(cycle.key, station.name, tuple(map(station.routes.least_delay, cycle.waiting)))
        test = TestMetric(self._survey.new_key(), cycle)

        def answer(acks: dict[int, TestMetricAck]) -> None:
            ack = self._merge(test, acks)
            weight = WEIGHT_OF_DEGREE * len(self.tree.children) + WEIGHT_OF_SIZE * ack.size
            station.send_to(top, replace(merge, weight=weight, best=ack.best))

        if self.tree.source_port is None:
            self._missed.update(dict.fromkeys(cycle.waiting))
            station.send_to(top, ReqMerge(cycle.key, station.name))
        elif cycle.searching:
            self._search.start(
                cycle.waiting[0], lambda finding: station.send_to(top, replace(merge, finding=finding))
            )
        else:
            self._survey.ask(test, self._to_test(cycle), answer)

    def _cached(self, port: int, cycle: Cycle) -> TestMetricAck | None:
        """The paper's footnote: an answer that did not name the member just added still stands."""
        epoch, offer, ack = self._cache.get(port, (None, None, None))
        if ack is None or (epoch, offer) != (cycle.epoch, self.tree.children[port]):
            return None
        return ack if ack.best is None or ack.best.member in cycle.waiting else None

    def _to_test(self, cycle: Cycle) -> list[int]:
        return [port for port in self.tree.children if self._cached(port, cycle) is None]

    def _merge(self, test: TestMetric, fresh: dict[int, TestMetricAck]) -> TestMetricAck:
        station, here, cycle = self.station, self.tree.place, test.cycle
        self._cache.update(
            {port: (cycle.epoch, self.tree.children[port], ack) for port, ack in fresh.items()}
        )
        acks = [ack for port in self.tree.children if (ack := self._cached(port, cycle))]
        metrics = [ack.best for ack in acks if ack.best]
        for member in cycle.waiting:
            least = station.routes.least_delay(member)
            if here and least is not None and here.delay + least <= station.channel.delay_bound:
                metrics.append(
                    Metric(station.routes.cost_of_quickest(member), here.delay + least, member, station.name)
                )
        return TestMetricAck(test.key, min(metrics, default=None), 1 + sum(ack.size for ack in acks))

    # Building it

    def on_adjust_src(self, merge: ReqMerge, member: str) -> None:
        station, promise = self.station, self.tree.stamper.promise()
        if merge.best is not None:
            station.send_to(merge.best.tree_node, Adjust(Order(merge.key, station.name, member, promise)))
        elif merge.finding and merge.finding.path is not None and self.tree.source_port is not None:
            self.extend(Graft(member, merge.finding.path, promise))
        else:
            station.send_to(member, Retry())

    def on_add(self, port: int, order: Order, offer: Offer) -> None:
        station = self.station
        rest = station.routes.least_delay(order.member)
        if rest is not None and self.tree.consider(
            port, offer, station.channel.delay_bound - rest, order.promise
        ):
            self._add(order)
        else:
            self.turn_down(port, offer)
            station.send_to(order.source, AddAck(order, Result.OUTDATED))

    def _add(self, order: Order) -> None:
        station, here = self.station, self.tree.place
        arc, rest = station.routes.next_hop(order.member), station.routes.least_delay(order.member)
        if here is None or rest is None or here.delay + rest > station.channel.delay_bound:
            station.send_to(order.source, AddAck(order, Result.OUTDATED))
        elif arc is None:
            self.served_by = "the source group"
            station.send_to(order.source, AddAck(order, Result.ADDED))
        elif station.admits(arc.port):
            station.send(arc.port, Add(order, self.tree.offer(arc.port)))
        else:
            station.send_to(order.source, AddAck(order, Result.BLOCKED))
        self.tree.prune()
