"""Quorumcast (Wang and Hou) builds a cheap tree to any k members of a pool, within the bound.

Members are added one at a time. `setup` goes towards the cheapest row of the SELECTION table, by the
least-cost hop while the bound allows and by the least-delay hop otherwise, and each new tree switch improves
the table. Mixing the two can form a loop, which `loop-removal` undoes. The member then sends `fork` to the
switch nearest the next, and the last sends `finish`. When the pool changes, `join` and `report` fill the
table from the existing tree and find its costliest terminal branch, which `prune` may swap out.

To follow the paper, read `messages.py`, where each message is a class with the paper's name. Then read this
file from the top: it has sections 3.2, 3.3 and 3.4 in order. `selector.py` has the source's decisions.
docs/quorumcast.md lists the deviations from the paper.
"""

from collections.abc import Collection, Iterable
from dataclasses import replace

from qoscast.controller.agent.context import ChannelContext
from qoscast.controller.agent.events import Adopt
from qoscast.controller.agent.messages import Message
from qoscast.controller.model.channel import MemberState, out_of_reach_reason
from qoscast.controller.model.network import Arc
from qoscast.controller.protocols.common.convergecast import Convergecast, Reply
from qoscast.controller.protocols.common.flood_search import Echo, Explore, FloodSearch
from qoscast.controller.protocols.common.protocol import Graft, MulticastProtocol, Retry
from qoscast.controller.protocols.quorumcast.messages import (
    Admit,
    Finish,
    Fork,
    Join,
    LoopRemoval,
    Prune,
    Report,
    SelectionRow,
    Setup,
    SetupState,
    TerminalBranch,
    Token,
)
from qoscast.controller.protocols.quorumcast.pool import Poll, Pool, Verdict
from qoscast.controller.protocols.quorumcast.selector import QuorumSelector


class Quorumcast(MulticastProtocol):
    """Runs the steps that every switch takes, and reports this switch's hosts to the source."""

    def __init__(self, context: ChannelContext) -> None:
        super().__init__(context)
        self.tree.on_lost = self._cut_off
        self._search = FloodSearch(context)
        self._convergecast = Convergecast(context, self.tree, Report)
        self._idle: dict[int, MemberState] = {}
        self._reason = ""
        self._sent_pool = Pool(context.name, (context.rib.version, 0), (), ())
        self._must_send_pool = False
        self._selector = QuorumSelector(self, self._convergecast, self._search, self.report, self.hand_on)

    def receive(self, port: int | None, message: Message) -> None:
        match message:
            case Fork(token):
                self.on_fork(token)
            case Setup() if port is not None:
                self.on_setup(port, message)
            case LoopRemoval(state):
                self.on_loop_removal(state)
            case Finish():
                self._selector.on_finish(message)
            case Join() if port is not None:
                self._convergecast.pass_on(
                    port, message, self.tree.children, lambda got: self.report(message, got)
                )
            case Reply() if port is not None:
                self._convergecast.receive(port, message)
            case Prune(member):
                self.tree.members.discard(member)
                self._idle[member], self._must_send_pool = MemberState.STANDBY, True
                self.tree.prune()
            case Pool():
                self._selector.on_pool(message)
            case Poll() | Retry():
                self._must_send_pool = True
            case Verdict(version, reason) if version == self._sent_pool.version:
                self._apply_verdict(reason)
            case Explore() | Echo() if port is not None:
                self._search.receive(port, message)
            case _:
                super().receive(port, message)

    def open(self, destinations: tuple[str, ...]) -> None:
        self._selector.expect(destinations)

    def adopt(self, adoption: Adopt) -> None:
        super().adopt(adoption)
        if self.context.is_source_switch:
            self._selector.adopt(adoption.members)

    def link_down(self, port: int) -> None:
        super().link_down(port)
        self._search.link_down(port)
        self._convergecast.link_down(port)

    def review(self) -> None:
        if self.context.is_source_switch:
            self._selector.run()
        state, sent = self._state(), self._sent_pool
        stale = state.joined_ports and state.version[0] != sent.version[0]
        if (
            self._must_send_pool
            or stale
            or (state.joined_ports, state.receiving) != (sent.joined_ports, sent.receiving)
        ):
            self._sent_pool, self._must_send_pool = state, False
            self.context.send_to_source(state)
            if not self.context.sources_in_reach():
                self._apply_verdict(out_of_reach_reason(self.context.channel, None))
        self._idle = {
            port: self._idle.get(port, MemberState.WAITING) for port in self.joined_ports - self.tree.members
        }
        self.report_members(self._idle | dict.fromkeys(self.tree.members, MemberState.SERVED), self._reason)

    # Construction (section 3.2)

    def on_fork(self, token: Token) -> None:
        if self.tree.position is None:
            self.context.send_to_source(Finish(token))
        else:
            chosen, *rest = sorted(token.selection)
            token = replace(token, selection=tuple(rest))
            self._forward_setup(SetupState(token, chosen.member, token.selection))

    def on_setup(self, port: int, setup: Setup) -> None:
        context, state = self.context, setup.state
        rest = context.rib.least_delay(state.member[0])
        if any(switch == context.name for switch, _ in state.trail):
            context.send(port, LoopRemoval(state))
            self.decline_offer(port, setup.offer)
        elif (
            rest is None
            or (state.token.budget is not None and self.tree.position is not None)
            or not self.tree.consider(
                port, setup.offer, context.channel.delay_bound - rest, state.token.promise
            )
        ):
            self.decline_offer(port, setup.offer)
            context.send_to_source(Finish(state.token))
        elif port == self.tree.parent:
            self._forward_setup(state)
        else:
            # It has run into an older branch, and goes on from here. What it built so far is pruned.
            state = _without(state, [switch for switch, _ in state.trail[1:]])
            self._forward_setup(replace(state, trail=(), crossed=(*state.crossed, context.name)))

    def _forward_setup(self, state: SetupState) -> None:
        context, (home, port) = self.context, state.member
        state = replace(state, selection=self._improve(state.selection))
        if home == context.name:
            self._admit(port)
            self._sent_pool = self._state()
            token = state.token
            needed, admitted = token.needed - (port in self.joined_ports), (*token.admitted, self._sent_pool)
            self.hand_on(replace(token, needed=needed, selection=state.selection, admitted=admitted))
        else:
            # Meeting the same older branch twice is a loop too; the least-delay path has none.
            by_delay = context.name in state.turned or len(set(state.crossed)) < len(state.crossed)
            cheap, quick = None if by_delay else self._cheap_hop(home), context.rib.next_hop(home)
            arc = next((arc for arc in (cheap, quick) if arc and context.admits(arc.port)), None)
            budget = state.token.budget
            if arc is None or (budget is not None and state.spent + arc.cost >= budget):
                context.send_to_source(Finish(state.token, stuck=state.member if budget is None else None))
            else:
                state = replace(
                    state,
                    trail=(*state.trail, (context.name, arc != quick)),
                    spent=state.spent + arc.cost,
                )
                context.send(arc.port, Setup(state, self.tree.offer(arc.port)))
        self.tree.prune()

    def hand_on(self, token: Token) -> None:
        if token.needed and token.selection:
            self.context.send_to(min(token.selection).on_tree_node, Fork(token))
        else:
            self.context.send_to_source(Finish(token))

    def _cheap_hop(self, destination: str) -> Arc | None:
        """Returns the least-cost hop, if the bound can still be met from there."""
        rib, here = self.context.rib, self.tree.position
        arc = rib.next_hop(destination, "cost")
        if here is None or arc is None:
            return None
        delay = here.delay + (rib.delay_through(arc, destination) or 0)
        return arc if delay <= self.context.channel.delay_bound else None

    def _improve(self, selection: Iterable[SelectionRow]) -> tuple[SelectionRow, ...]:
        name, improved = self.context.name, []
        for entry in selection:
            home = entry.member[0]
            if home == name:
                entry = SelectionRow(0, entry.member, name)
            elif (arc := self._cheap_hop(home)) and (
                cost := self.context.rib.cost_through(arc, home)
            ) < entry.cost:
                entry = SelectionRow(cost, entry.member, name)
            improved.append(entry)
        return tuple(improved)

    # Loop removal (section 3.3)

    def on_loop_removal(self, state: SetupState) -> None:
        name, can_turn = self.context.name, state.trail[-1][1]
        state = replace(state, trail=state.trail[:-1])
        if can_turn and self.tree.position is not None:
            self._forward_setup(replace(state, turned=(*state.turned, name)))
        elif state.trail and self.tree.parent is not None:
            self.context.send(self.tree.parent, LoopRemoval(_without(state, [name])))
        else:
            self.context.send_to_source(Finish(state.token))

    # Changes to the pool (section 3.4)

    def report(self, join: Join, reports: dict[int, Report]) -> Report:
        tables = [self._improve(join.selection), *(report.selection for report in reports.values())]
        selection = tuple(min(rows) for rows in zip(*tables, strict=True))
        branches = [
            replace(report.growing, links=(*report.growing.links, (arc.peer, arc.cost)))
            for port, report in reports.items()
            if report.growing and (arc := self.context.arc(port))
        ]
        growing = None
        if not self.context.is_source_switch and len(self.tree.children) + len(self.tree.members) == 1:
            leaves = [TerminalBranch((self.context.name, port)) for port in self.tree.members]
            growing, branches = next(iter(leaves + branches), None), []
        branches += [report.costliest for report in reports.values() if report.costliest]
        return Report(join.key, selection, growing, max(branches, key=TerminalBranch.saving, default=None))

    # A pool switch

    def arrived(self, graft: Graft) -> None:
        if isinstance(graft, Admit):
            self._admit(graft.port)
            self._must_send_pool = True

    def _admit(self, port: int) -> None:
        if port in self.joined_ports:
            self.tree.members.add(port)
            self.served_by = "quorumcast"

    def _cut_off(self) -> None:
        self._idle.update(dict.fromkeys(self.tree.members, MemberState.CUT_OFF))
        self.tree.members.clear()

    def _apply_verdict(self, reason: str) -> None:
        self._reason = reason
        self._idle = dict.fromkeys(self.joined_ports, MemberState.REFUSED if reason else MemberState.STANDBY)

    def _state(self) -> Pool:
        context = self.context
        version = context.rib.version, context.serial()
        return Pool(context.name, version, tuple(sorted(self.joined_ports)), tuple(sorted(self.tree.members)))


def _without(state: SetupState, switches: Collection[str]) -> SetupState:
    """Resets the rows that name these switches, which are leaving the tree, to what the token had."""
    rows = zip(state.selection, state.token.selection, strict=True)
    return replace(state, selection=tuple(old if new.on_tree_node in switches else new for new, old in rows))
