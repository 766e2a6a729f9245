"""Decides when each host port gets a general query, so that a join whose reports were lost is found.

A report can be lost where nothing counts it, so all ports are queried in turn, at a small steady rate.
Reports are mostly lost in bursts, so a switch whose reports have changed a membership has all its ports
queried at a much higher rate. If the answers change more memberships, the ports are queried again.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from qoscast.controller.membership.listeners import QUERY_INTERVAL, QUERY_RESPONSE_TIME
from qoscast.controller.model.network import SwitchPort
from qoscast.controller.model.units import MS, SECOND

STEADY_PORTS_PER_SECOND, URGENT_PORTS_PER_SECOND = 50, 400
GROUPS_AS_ONE_PORT = 5
"""Reading this many records costs about as much as asking one more port."""
GROUPS_PER_SECOND = 100
"""Older hosts answer with a packet for each group, and must stay well under their port's meter."""
STEADY_RESPONSE_TIMES = 3
"""The steady round asks a port at most once in this many of its response times."""
REPORTS_REPEATED = SECOND
"""Hosts repeat a report within this time, so a burst of reports has ended by then."""
STALL = 500 * MS
LONGEST_BURST = 100 * MS


@dataclass(frozen=True)
class GeneralQuery:
    """A general query to send on a port, with the time that hosts get to answer it."""

    switch_port: SwitchPort
    response_time: int


class _Pace:
    """Spreads queries evenly over time. Time in which none was sent is not made up for."""

    def __init__(self, ports_per_second: int) -> None:
        self._step, self._next = SECOND // ports_per_second, 0

    def allows(self, now: int) -> bool:
        return self._next <= now

    def spend(self, groups: int, now: int) -> None:
        self._next = max(self._next, now - LONGEST_BURST) + self._step * (1 + groups // GROUPS_AS_ONE_PORT)


class Querier:
    """The schedule of general queries for all host ports."""

    def __init__(self, groups_on: Counter[SwitchPort]) -> None:
        self._groups_on = groups_on
        self._asked_at: dict[SwitchPort, int] = {}
        """The port that has waited longest comes first."""
        self._ports_of: dict[str, dict[SwitchPort, None]] = {}
        self._suspected: dict[str, int] = {}
        """Holds, for each switch that may have lost reports, the time at which its ports become urgent."""
        self._urgent: dict[SwitchPort, None] = {}
        self._steady_pace, self._urgent_pace = _Pace(STEADY_PORTS_PER_SECOND), _Pace(URGENT_PORTS_PER_SECOND)
        self._ticked_at: int | None = None

    def port_up(self, switch_port: SwitchPort, now: int) -> None:
        """Adds a port. The answers to its start-up queries may be lost in a burst, so it is queried again."""
        self._ports_of.setdefault(switch_port[0], {})[switch_port] = None
        self._note_asked(switch_port, now)
        self.suspect(switch_port[0], now)

    def port_down(self, switch_port: SwitchPort) -> None:
        self._asked_at.pop(switch_port, None)
        self._urgent.pop(switch_port, None)
        self._ports_of.get(switch_port[0], {}).pop(switch_port, None)

    def suspect(self, switch: str, now: int) -> None:
        """Notes that reports from this switch's hosts may have been lost."""
        self._suspected.setdefault(switch, now + REPORTS_REPEATED)

    def tick(self, now: int, backlog: bool = False) -> list[GeneralQuery]:
        """While earlier reports wait in a `backlog`, only the queries that keep memberships alive go out."""
        if self._ticked_at is not None and now - self._ticked_at > STALL:
            for switch in self._ports_of:  # Switches drop what the controller does not read.
                self.suspect(switch, now)
        self._ticked_at = now
        for switch in [switch for switch, due in self._suspected.items() if due <= now]:
            del self._suspected[switch]
            self._urgent.update(self._ports_of.get(switch, {}))
        queries = []
        while (oldest := next(iter(self._asked_at), None)) and now - self._asked_at[oldest] >= QUERY_INTERVAL:
            self._note_asked(oldest, now)
            queries.append(GeneralQuery(oldest, QUERY_RESPONSE_TIME))
        if not backlog:
            queries += self._ask(self._urgent, self._urgent_pace, 1, now)
            queries += self._ask(self._asked_at, self._steady_pace, STEADY_RESPONSE_TIMES, now)
        return queries

    def _ask(
        self, switch_ports: Iterable[SwitchPort], pace: _Pace, rest: int, now: int
    ) -> list[GeneralQuery]:
        """Returns the queries that the pace allows. It skips a port asked within `rest` response times."""
        queries = []
        for switch_port in switch_ports:
            if not pace.allows(now):
                break
            groups = self._groups_on[switch_port]
            response_time = min((1 + groups // GROUPS_PER_SECOND) * SECOND, QUERY_RESPONSE_TIME)
            if now - self._asked_at[switch_port] >= rest * response_time:
                pace.spend(groups, now)
                queries.append(GeneralQuery(switch_port, response_time))
        for query in queries:
            self._urgent.pop(query.switch_port, None)
            self._note_asked(query.switch_port, now)
        return queries

    def _note_asked(self, switch_port: SwitchPort, now: int) -> None:
        self._asked_at.pop(switch_port, None)
        self._asked_at[switch_port] = now
