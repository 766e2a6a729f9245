"""Quorumcast at the source: when to fill the quorum, swap a member or dismiss one (section 3.4)."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from controller.model.network import Endpoint
from controller.protocols.common.intake import stamp_period
from controller.protocols.common.search import Finding, Search
from controller.protocols.common.survey import Survey
from controller.protocols.quorum_messages import Admit, Entry, Finish, Join, Prune, Report, Token
from controller.protocols.quorum_pool import Pool, PoolRegister

if TYPE_CHECKING:
    from controller.protocols.quorumcast import Quorumcast


class Chooser:
    def __init__(self, agent: "Quorumcast", survey: Survey[Report], search: Search) -> None:
        station = self._station = agent.station
        self._agent, self._tree, self._survey, self._search = agent, agent.tree, survey, search
        self._pool = PoolRegister(station)
        self._routes_version = station.routes.version
        self._expected: set[str] = set()
        """Switches that must speak before anyone is chosen."""
        self._considered: set[Endpoint] = set()
        self._operation: int | None = None
        """The one selection or search under way."""
        self._grafting: str | None = None
        self._victim: Endpoint | None = None
        """The member that a swap is to replace."""
        self._adopted = False

    def expect(self, switches: Iterable[str]) -> None:
        self._expected = {switch for switch in switches if self._pool.version_of(switch) is None}

    def adopt(self, members: Iterable[Endpoint]) -> None:
        self.expect(switch for switch, _ in members)
        self._adopted = True
        self._gather()

    def _gather(self) -> None:
        """Nobody is chosen while this timer runs."""
        self._station.start_timer("gather", stamp_period(self._station), lambda: None)

    def hear(self, state: Pool) -> None:
        if not self._pool.members() and not self._expected:
            # Hosts that join together should be compared, not served in order of arrival.
            self._gather()
        if self._pool.note(state) and state.switch == self._grafting:
            self._operation = self._grafting = None
        self._expected.discard(state.switch)

    def on_finish(self, finish: Finish) -> None:
        for state in finish.token.admitted:
            self.hear(state)
        if finish.token.operation == self._operation:
            self._operation = None
            if finish.stuck is not None:
                self._search_for(finish.stuck)

    def run(self) -> None:
        station, pool = self._station, self._pool
        if self._routes_version != station.routes.version:
            self._routes_version = station.routes.version
            self._operation = self._grafting = None
            self._expected.clear()
            pool.routes_changed()
        self._expected = {
            switch for switch in self._expected if station.routes.least_delay(switch) is not None
        }
        while not (self._operation or self._expected or station.timer_is_running("gather")) and pool.current:
            receiving, eligible = pool.receiving(), pool.eligible()
            missing = (station.channel.quorum or 0) - len(receiving)
            # Those who stood by before a restart are not newcomers.
            self._considered = {m for m in pool.members() if self._adopted or m in self._considered}
            self._adopted = False
            newcomers = [member for member in eligible if member not in self._considered]
            if missing < 0:
                extra = max(receiving, key=lambda m: (m == self._victim, station.routes.least_delay(m[0])))
                pool.dismissed.add(extra)
                station.send_to(extra[0], Prune(extra[1]))
            elif candidates := eligible if missing else newcomers:
                self._considered.update(candidates)
                self._select(candidates, missing)
            else:
                pool.give_verdicts()
                return

    def _select(self, candidates: list[Endpoint], missing: int) -> None:
        """Fill the quorum or, if it is full, see whether a newcomer is worth a swap."""
        station = self._station
        operation = self._operation = station.outbox.serial()
        rows = (Entry(station.routes.least_cost(m[0]), m, station.name) for m in candidates)
        join = Join(self._survey.new_key(), tuple(rows))

        def decide(reports: dict[int, Report]) -> None:
            if operation != self._operation:
                return
            report = self._agent.report(join, reports)
            best, branch = min(report.selection), report.costliest
            budget = (1 - station.channel.swap_gain) * branch.saving(best.on_tree_node) if branch else 0
            if missing:
                self._agent.hand_on(Token(operation, self._tree.stamper.promise(), missing, report.selection))
            elif branch is not None and best.cost < budget:
                self._victim = branch.member
                self._considered -= set(candidates) - {best.member}
                self._agent.hand_on(Token(operation, self._tree.stamper.promise(), 1, (best,), budget=budget))
            else:
                self._operation = None

        self._survey.ask(join, self._tree.children, decide)

    def _search_for(self, member: Endpoint) -> None:
        operation = self._operation = self._station.outbox.serial()
        version = self._pool.version_of(member[0])

        def conclude(finding: Finding | None) -> None:
            if operation != self._operation:
                return
            if finding is not None and finding.path is not None:
                self._grafting = member[0]
                self._agent.extend(
                    Admit(member[0], finding.path, self._tree.stamper.promise(), port=member[1])
                )
                return
            self._operation = None
            # If the switch has spoken since, room has come already.
            if finding is not None and version == self._pool.version_of(member[0]):
                self._pool.blocked[member[0]] = finding.obstacle

        self._search.start(member[0], conclude)
