"""Quorumcast's decisions at the source (section 3.4 of the paper)."""

from collections.abc import Callable, Iterable

from qoscast.controller.model.network import SwitchPort
from qoscast.controller.protocols.common.convergecast import Convergecast
from qoscast.controller.protocols.common.flood_search import FloodSearch, PathResult
from qoscast.controller.protocols.common.handover import stamp_period
from qoscast.controller.protocols.common.protocol import MulticastProtocol
from qoscast.controller.protocols.quorumcast.messages import (
    Admit,
    Finish,
    Join,
    Prune,
    Report,
    SelectionRow,
    Token,
)
from qoscast.controller.protocols.quorumcast.pool import Pool, PoolTable


class QuorumSelector:
    """Decides when to fill the quorum, swap a member or dismiss one, and does one of these at a time.

    It starts the work through two of the protocol's steps: `report` merges the answers to a `join`, and
    `hand_on` sends the first `fork`.
    """

    def __init__(
        self,
        protocol: MulticastProtocol,
        convergecast: Convergecast[Report],
        search: FloodSearch,
        report: Callable[[Join, dict[int, Report]], Report],
        hand_on: Callable[[Token], None],
    ) -> None:
        context = self._context = protocol.context
        self._tree, self._convergecast, self._search = protocol.tree, convergecast, search
        self._extend, self._report, self._hand_on = protocol.extend, report, hand_on
        self._pool = PoolTable(context)
        self._routes_version = context.rib.version
        self._expected: set[str] = set()
        """No member is chosen until each of these switches has sent `pool`."""
        self._considered: set[SwitchPort] = set()
        self._operation: int | None = None
        """This is the number of the selection or search that is under way."""
        self._grafting: str | None = None
        self._to_replace: SwitchPort | None = None
        """The member that a swap is to replace."""
        self._adopted = False

    def expect(self, switches: Iterable[str]) -> None:
        self._expected = {switch for switch in switches if self._pool.version_of(switch) is None}

    def adopt(self, members: Iterable[SwitchPort]) -> None:
        self.expect(switch for switch, _ in members)
        self._adopted = True
        self._gather()

    def _gather(self) -> None:
        """Starts a timer during which no member is chosen, so that more hosts can join first."""
        self._context.start_timer("gather", stamp_period(self._context), lambda: None)

    def on_pool(self, state: Pool) -> None:
        if not self._pool.members() and not self._expected:
            # Hosts that join together should be compared, not served in order of arrival.
            self._gather()
        if self._pool.note(state) and state.switch == self._grafting:
            self._operation = self._grafting = None
        self._expected.discard(state.switch)

    def on_finish(self, finish: Finish) -> None:
        for state in finish.token.admitted:
            self.on_pool(state)
        if finish.token.operation == self._operation:
            self._operation = None
            if finish.stuck is not None:
                self._search_for(finish.stuck)

    def run(self) -> None:
        context, pool = self._context, self._pool
        if self._routes_version != context.rib.version:
            self._routes_version = context.rib.version
            self._operation = self._grafting = None
            self._expected.clear()
            pool.routes_changed()
        self._expected = {switch for switch in self._expected if context.rib.least_delay(switch) is not None}
        while not (self._operation or self._expected or context.timer_is_running("gather")) and pool.current:
            receiving, eligible = pool.receiving(), pool.eligible()
            missing = (context.channel.quorum or 0) - len(receiving)
            # Those who stood by before a restart are not newcomers.
            self._considered = {m for m in pool.members() if self._adopted or m in self._considered}
            self._adopted = False
            newcomers = [member for member in eligible if member not in self._considered]
            if missing < 0:
                extra = max(receiving, key=lambda m: (m == self._to_replace, context.rib.least_delay(m[0])))
                pool.dismissed.add(extra)
                context.send_to(extra[0], Prune(extra[1]))
            elif candidates := eligible if missing else newcomers:
                self._considered.update(candidates)
                self._select(candidates, missing)
            else:
                pool.give_verdicts()
                return

    def _select(self, candidates: list[SwitchPort], missing: int) -> None:
        """Fills the quorum or, if it is full, checks whether a newcomer is worth a swap."""
        context = self._context
        operation = self._operation = context.serial()
        rows = (SelectionRow(context.rib.least_cost(m[0]), m, context.name) for m in candidates)
        join = Join(self._convergecast.new_key(), tuple(rows))

        def decide(reports: dict[int, Report]) -> None:
            if operation != self._operation:
                return
            report = self._report(join, reports)
            best, branch = min(report.selection), report.costliest
            budget = (1 - context.channel.swap_gain) * branch.saving(best.on_tree_node) if branch else 0
            if missing:
                self._hand_on(Token(operation, self._tree.stamp_counter.promise(), missing, report.selection))
            elif branch is not None and best.cost < budget:
                self._to_replace = branch.member
                self._considered -= set(candidates) - {best.member}
                self._hand_on(Token(operation, self._tree.stamp_counter.promise(), 1, (best,), budget=budget))
            else:
                self._operation = None

        self._convergecast.ask(join, self._tree.children, decide)

    def _search_for(self, member: SwitchPort) -> None:
        operation = self._operation = self._context.serial()
        version = self._pool.version_of(member[0])

        def conclude(path_result: PathResult | None) -> None:
            if operation != self._operation:
                return
            if path_result is not None and path_result.path is not None:
                self._grafting = member[0]
                self._extend(
                    Admit(member[0], path_result.path, self._tree.stamp_counter.promise(), port=member[1])
                )
                return
            self._operation = None
            # A newer `pool` from the switch means that a full link has had room since.
            if path_result is not None and version == self._pool.version_of(member[0]):
                self._pool.blocked[member[0]] = path_result.obstacle

        self._search.start(member[0], conclude)
