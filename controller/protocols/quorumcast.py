"""Quorumcast (Wang and Hou): a cheap tree to any k members of a pool, within the bound.

Members are added one at a time. `setup` goes towards the cheapest row of the SELECTION table, by the
least-cost hop while the bound allows and by the least-delay hop otherwise, and each new tree switch improves
the table. Mixing the two can form a loop, which `loop-removal` undoes. The member then sends `fork` to the
switch nearest the next, and the last sends `finish`. When the pool changes, `join` and `report` fill the
table from the existing tree and find its costliest terminal branch, which `prune` may swap out.

This is what every switch does; `quorum_chooser.py` has the source's decisions.
docs/quorumcast.md lists the deviations from the paper.
"""

from collections.abc import Collection, Iterable
from dataclasses import replace

from controller.model.channel import Standing, out_of_reach_reason
from controller.model.network import Arc
from controller.protocols.common.protocol import Graft, Protocol, Retry
from controller.protocols.common.search import Echo, Explore, Search
from controller.protocols.common.survey import Answer, Survey
from controller.protocols.quorum_chooser import Chooser
from controller.protocols.quorum_messages import (
    Admit,
    Entry,
    Finish,
    Fork,
    Join,
    Journey,
    LoopRemoval,
    Prune,
    Report,
    Setup,
    TerminalBranch,
    Token,
)
from controller.protocols.quorum_pool import Poll, Pool, Verdict
from controller.station.events import Adopt
from controller.station.messages import Message
from controller.station.station import Station


class Quorumcast(Protocol):
    def __init__(self, station: Station) -> None:
        super().__init__(station)
        self.tree.on_lost = self._cut_off
        self._search = Search(station)
        self._survey = Survey(station, self.tree, Report)
        self._idle: dict[int, Standing] = {}
        self._reason = ""
        self._said = Pool(station.name, (station.routes.version, 0), (), ())
        self._must_speak = False
        self._chooser = Chooser(self, self._survey, self._search)

    def receive(self, port: int | None, message: Message) -> None:
        match message:
            case Fork(token):
                self.on_fork(token)
            case Setup() if port is not None:
                self.on_setup(port, message)
            case LoopRemoval(journey):
                self.on_loop_removal(journey)
            case Finish():
                self._chooser.on_finish(message)
            case Join() if port is not None:
                self._survey.pass_on(port, message, self.tree.children, lambda got: self.report(message, got))
            case Answer() if port is not None:
                self._survey.receive(port, message)
            case Prune(member):
                self.tree.members.discard(member)
                self._idle[member], self._must_speak = Standing.STANDBY, True
                self.tree.prune()
            case Pool():
                self._chooser.hear(message)
            case Poll() | Retry():
                self._must_speak = True
            case Verdict(version, reason) if version == self._said.version:
                self._judge(reason)
            case Explore() | Echo() if port is not None:
                self._search.receive(port, message)
            case _:
                super().receive(port, message)

    def open(self, destinations: tuple[str, ...]) -> None:
        self._chooser.expect(destinations)

    def adopt(self, adoption: Adopt) -> None:
        super().adopt(adoption)
        if self.station.is_source:
            self._chooser.adopt(adoption.members)

    def link_down(self, port: int) -> None:
        super().link_down(port)
        self._search.link_down(port)
        self._survey.link_down(port)

    def review(self) -> None:
        if self.station.is_source:
            self._chooser.run()
        state, said = self._state(), self._said
        stale = state.wanting and state.version[0] != said.version[0]
        if self._must_speak or stale or (state.wanting, state.receiving) != (said.wanting, said.receiving):
            self._said, self._must_speak = state, False
            self.station.tell_source(state)
            if not self.station.sources_in_reach():
                self._judge(out_of_reach_reason(self.station.channel, None))
        self._idle = {
            port: self._idle.get(port, Standing.WAITING) for port in self.wanting - self.tree.members
        }
        self.tell_members(self._idle | dict.fromkeys(self.tree.members, Standing.SERVED), self._reason)

    # Construction (section 3.2)

    def on_fork(self, token: Token) -> None:
        if self.tree.place is None:
            self.station.tell_source(Finish(token))
        else:
            chosen, *rest = sorted(token.selection)
            token = replace(token, selection=tuple(rest))
            self._carry(Journey(token, chosen.member, token.selection))

    def on_setup(self, port: int, setup: Setup) -> None:
        station, journey = self.station, setup.journey
        rest = station.routes.least_delay(journey.member[0])
        if any(switch == station.name for switch, _ in journey.trail):
            station.send(port, LoopRemoval(journey))
            self.turn_down(port, setup.offer)
        elif (
            rest is None
            or (journey.token.budget is not None and self.tree.place is not None)
            or not self.tree.consider(
                port, setup.offer, station.channel.delay_bound - rest, journey.token.promise
            )
        ):
            self.turn_down(port, setup.offer)
            station.tell_source(Finish(journey.token))
        elif port == self.tree.parent:
            self._carry(journey)
        else:
            # It has run into an older branch, and goes on from here. What it built so far is pruned.
            journey = _without(journey, [switch for switch, _ in journey.trail[1:]])
            self._carry(replace(journey, trail=(), crossed=(*journey.crossed, station.name)))

    def _carry(self, journey: Journey) -> None:
        station, (home, port) = self.station, journey.member
        journey = replace(journey, selection=self._improve(journey.selection))
        if home == station.name:
            self._admit(port)
            self._said = self._state()
            token = journey.token
            needed, admitted = token.needed - (port in self.wanting), (*token.admitted, self._said)
            self.hand_on(replace(token, needed=needed, selection=journey.selection, admitted=admitted))
        else:
            # Meeting the same older branch twice is a loop too; the least-delay path has none.
            hurry = station.name in journey.turned or len(set(journey.crossed)) < len(journey.crossed)
            cheap, quick = None if hurry else self._cheap_hop(home), station.routes.next_hop(home)
            arc = next((arc for arc in (cheap, quick) if arc and station.admits(arc.port)), None)
            budget = journey.token.budget
            if arc is None or (budget is not None and journey.spent + arc.cost >= budget):
                station.tell_source(Finish(journey.token, stuck=journey.member if budget is None else None))
            else:
                journey = replace(
                    journey,
                    trail=(*journey.trail, (station.name, arc != quick)),
                    spent=journey.spent + arc.cost,
                )
                station.send(arc.port, Setup(journey, self.tree.offer(arc.port)))
        self.tree.prune()

    def hand_on(self, token: Token) -> None:
        if token.needed and token.selection:
            self.station.send_to(min(token.selection).on_tree_node, Fork(token))
        else:
            self.station.tell_source(Finish(token))

    def _cheap_hop(self, destination: str) -> Arc | None:
        """The least-cost hop, if the bound can still be met from there."""
        routes, here = self.station.routes, self.tree.place
        arc = routes.next_hop(destination, "cost")
        if here is None or arc is None:
            return None
        delay = here.delay + (routes.delay_through(arc, destination) or 0)
        return arc if delay <= self.station.channel.delay_bound else None

    def _improve(self, selection: Iterable[Entry]) -> tuple[Entry, ...]:
        name, improved = self.station.name, []
        for entry in selection:
            home = entry.member[0]
            if home == name:
                entry = Entry(0, entry.member, name)
            elif (arc := self._cheap_hop(home)) and (
                cost := self.station.routes.cost_through(arc, home)
            ) < entry.cost:
                entry = Entry(cost, entry.member, name)
            improved.append(entry)
        return tuple(improved)

    # Loop removal (section 3.3)

    def on_loop_removal(self, journey: Journey) -> None:
        name, can_turn = self.station.name, journey.trail[-1][1]
        journey = replace(journey, trail=journey.trail[:-1])
        if can_turn and self.tree.place is not None:
            self._carry(replace(journey, turned=(*journey.turned, name)))
        elif journey.trail and self.tree.parent is not None:
            self.station.send(self.tree.parent, LoopRemoval(_without(journey, [name])))
        else:
            self.station.tell_source(Finish(journey.token))

    # Changes to the pool (section 3.4)

    def report(self, join: Join, reports: dict[int, Report]) -> Report:
        tables = [self._improve(join.selection), *(report.selection for report in reports.values())]
        selection = tuple(min(rows) for rows in zip(*tables, strict=True))
        branches = [
            replace(report.growing, links=(*report.growing.links, (arc.peer, arc.cost)))
            for port, report in reports.items()
            if report.growing and (arc := self.station.arc(port))
        ]
        growing = None
        if not self.station.is_source and len(self.tree.children) + len(self.tree.members) == 1:
            leaves = [TerminalBranch((self.station.name, port)) for port in self.tree.members]
            growing, branches = next(iter(leaves + branches), None), []
        branches += [report.costliest for report in reports.values() if report.costliest]
        return Report(join.key, selection, growing, max(branches, key=TerminalBranch.saving, default=None))

    # A pool switch

    def arrived(self, graft: Graft) -> None:
        if isinstance(graft, Admit):
            self._admit(graft.port)
            self._must_speak = True

    def _admit(self, port: int) -> None:
        if port in self.wanting:
            self.tree.members.add(port)
            self.served_by = "quorumcast"

    def _cut_off(self) -> None:
        self._idle.update(dict.fromkeys(self.tree.members, Standing.CUT_OFF))
        self.tree.members.clear()

    def _judge(self, reason: str) -> None:
        self._reason = reason
        self._idle = dict.fromkeys(self.wanting, Standing.REFUSED if reason else Standing.STANDBY)

    def _state(self) -> Pool:
        station = self.station
        version = station.routes.version, station.outbox.serial()
        return Pool(station.name, version, tuple(sorted(self.wanting)), tuple(sorted(self.tree.members)))


def _without(journey: Journey, switches: Collection[str]) -> Journey:
    """Rows that name switches which are leaving the tree go back to what they were."""
    rows = zip(journey.selection, journey.token.selection, strict=True)
    return replace(
        journey, selection=tuple(old if new.on_tree_node in switches else new for new, old in rows)
    )
