"""Source groups (DSGDCMT; Yi, Lee, Im and Choi): a forest in which each member hears one of several sources.

A virtual top source adds one member per cycle. It sends `start` to every source, which sends `test-metric`
down its tree. Each switch finds the cheapest least-delay path that would serve a waiting member in time, and
the answers merge upwards in `test-metric-ack` and `req-merge`. The winner gets `adjust-src`, then `adjust`,
and `add` builds the branch; `add-ack` and `add-ack-src` end the cycle.

docs/source-groups.md lists the deviations from the paper.
"""

from dataclasses import dataclass, replace
from enum import StrEnum

from controller.model.channel import out_of_reach_reason
from controller.protocols.asking import Asking, Refuse
from controller.protocols.messages import Message
from controller.protocols.protocol import Graft, Retry
from controller.protocols.search import Echo, Explore, Finding, Search
from controller.protocols.station import Station
from controller.protocols.survey import Answer, Key, Question, Survey
from controller.protocols.tree_state import Offer

CYCLES_PER_ELECTION = 5
WEIGHT_OF_DEGREE, WEIGHT_OF_SIZE = 1, 1


@dataclass(frozen=True, order=True)
class Metric:
    cost: float
    delay: int
    member: str
    tree_node: str


@dataclass(frozen=True)
class Cycle:
    key: Key
    """The virtual top source, and its number for this cycle."""
    epoch: Key
    """Answers stay valid within an epoch, in which the waiting members only get fewer."""
    waiting: tuple[str, ...]
    searching: bool = False
    """For one member, whose cheapest branch met a full link."""


@dataclass(frozen=True)
class Want(Message):
    member: str
    forwarded: bool = False


@dataclass(frozen=True)
class Start(Message):
    cycle: Cycle


@dataclass(frozen=True)
class TestMetric(Question):
    cycle: Cycle


@dataclass(frozen=True)
class TestMetricAck(Answer):
    best: Metric | None
    size: int


@dataclass(frozen=True)
class ReqMerge(Message):
    key: Key
    source: str
    least_delays: tuple[int | None, ...] = ()
    """To each waiting member; none at all from a source that is silent."""
    weight: int = 0
    best: Metric | None = None
    finding: Finding | None = None


@dataclass(frozen=True)
class Order:
    key: Key
    source: str
    member: str
    last_stamp: int


@dataclass(frozen=True)
class AdjustSrc(Message):
    merge: ReqMerge
    member: str


@dataclass(frozen=True)
class Adjust(Message):
    order: Order


@dataclass(frozen=True)
class Add(Message):
    order: Order
    offer: Offer


class Result(StrEnum):
    ADDED = "added"
    BLOCKED = "blocked"
    OUTDATED = "outdated"


@dataclass(frozen=True)
class AddAck(Message):
    order: Order
    result: Result


@dataclass(frozen=True)
class AddAckSrc(AddAck):
    pass


@dataclass(frozen=True)
class Elect(Message):
    top: str
    waiting: tuple[str, ...]


class VirtualTop:
    """The role that one source's switch plays. Two at once do no harm: every `add` checks for itself."""

    def __init__(self, station: Station) -> None:
        self.holder = station.channel.source.switch
        self._station = station
        self._waiting: dict[str, bool] = {}
        """Member -> whether it needs a search."""
        self._cycle: Cycle | None = None
        self._epoch: Key | None = None
        self._merges: dict[str, ReqMerge | None] = {}
        self._cycles = 0
        self._routes_version = station.routes.version

    def want(self, member: str) -> None:
        if member not in self._waiting:
            self._waiting[member], self._epoch = False, None

    def run(self) -> None:
        station = self._station
        if self._routes_version != station.routes.version:  # The cycle's messages may have been lost.
            self._routes_version, self._cycle, self._epoch = station.routes.version, None, None
        if self._cycle is not None or not self._waiting:
            return
        key = station.name, station.outbox.serial()
        self._epoch = self._epoch or key
        blocked = [member for member, searching in self._waiting.items() if searching][:1]
        self._cycle = Cycle(key, self._epoch, tuple(blocked or self._waiting), bool(blocked))
        self._merges = dict.fromkeys(station.sources_in_reach())
        for source in self._merges:
            station.send_to(source, Start(self._cycle))

    def on_req_merge(self, merge: ReqMerge) -> None:
        station, cycle = self._station, self._cycle
        if cycle is None or merge.key != cycle.key:
            return
        self._merges[merge.source] = merge
        if None in self._merges.values():
            return
        merges = [each for each in self._merges.values() if each and each.least_delays]
        for index, member in enumerate(cycle.waiting):
            least = min(
                (delay for each in merges if (delay := each.least_delays[index]) is not None), default=None
            )
            if least is None or least > station.channel.delay_bound:
                self._refuse(member, out_of_reach_reason(station.channel, least))
        bids = [
            (each.best, each.source) for each in merges if each.best and each.best.member in self._waiting
        ]
        findings = [(each.finding.rank, each.source) for each in merges if each.finding]
        winner = self._merges[min(bids or findings)[1]] if bids or findings else None
        if winner and winner.best:
            station.send_to(winner.source, AdjustSrc(winner, winner.best.member))
            return
        if winner and winner.finding and winner.finding.path is not None:
            station.send_to(winner.source, AdjustSrc(winner, cycle.waiting[0]))
            self._waiting.pop(cycle.waiting[0], None)
        elif winner and winner.finding:
            self._refuse(cycle.waiting[0], winner.finding.obstacle, for_bandwidth=True)
        self._cycle = self._epoch = None

    def on_add_ack_src(self, ack: AddAckSrc) -> None:
        station = self._station
        if self._cycle is None or ack.order.key != self._cycle.key:
            return
        self._cycle = None
        if ack.result is Result.ADDED:
            self._waiting.pop(ack.order.member, None)
        else:
            self._waiting[ack.order.member], self._epoch = ack.result is Result.BLOCKED, None
        self._cycles += 1
        sending = [(each.weight, each.source) for each in self._merges.values() if each and each.least_delays]
        if self._cycles % CYCLES_PER_ELECTION == 0 and (top := min(sending)[1]) != station.name:
            for source in self._merges:
                station.send_to(source, Elect(top, tuple(self._waiting) if source == top else ()))
            self._waiting.clear()

    def _refuse(self, member: str, reason: str, for_bandwidth: bool = False) -> None:
        self._waiting.pop(member, None)
        self._station.send_to(member, Refuse(reason, self._routes_version, for_bandwidth))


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
        station, last_stamp = self.station, self.tree.stamper.promise()
        if merge.best is not None:
            station.send_to(merge.best.tree_node, Adjust(Order(merge.key, station.name, member, last_stamp)))
        elif merge.finding and merge.finding.path is not None and self.tree.source_port is not None:
            self.extend(Graft(member, merge.finding.path, last_stamp))
        else:
            station.send_to(member, Retry())

    def on_add(self, port: int, order: Order, offer: Offer) -> None:
        station = self.station
        rest = station.routes.least_delay(order.member)
        if rest is not None and self.tree.consider(
            port, offer, station.channel.delay_bound - rest, order.last_stamp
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
