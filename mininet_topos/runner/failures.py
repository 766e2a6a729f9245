"""The failures of a run, each with the protection that the controller claimed just before it."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from qoscast.controller.model.mfib import Protection
from qoscast.controller.model.network import Link, SwitchPort
from qoscast.mininet_topos.runner.backend import Backend
from qoscast.mininet_topos.runner.periods import FOREVER

Claims = dict[tuple[str, SwitchPort], Protection]
"""The protection that the controller claims, by channel and member."""


@dataclass(eq=False)
class Failure:
    """One failure: of links between two switches, of a switch, or, if neither is given, of the controller."""

    text: str
    links: tuple[Link, ...]
    switch: str | None
    silent: bool
    claims: Claims
    moment: int
    """When the first of the failures that were due together began."""
    time: int
    done: int
    """When the failure was complete. The lab takes a while to cut a link or to kill a process."""
    follows_another: bool
    """The controller had not yet recovered from an earlier failure of a link or a switch."""
    restored: int = FOREVER
    recovered: int = FOREVER
    """When the controller was next seen idle, and aware of all that is down."""

    @property
    def of_controller(self) -> bool:
        return not self.links and self.switch is None

    def lies_on(self, path: Sequence[str]) -> bool:
        return self.switch in path or not self._hops.isdisjoint(pairwise(path))

    def lies_on_ports(self, path: Sequence[SwitchPort]) -> bool:
        """For a path that is given as the port by which it leaves each switch."""
        cut = {arc.switch_port for link in self.links for arc in link.arcs}
        return any(switch_port in cut or switch_port[0] == self.switch for switch_port in path)

    @cached_property
    def _hops(self) -> set[tuple[str, str]]:
        return {(arc.switch, arc.peer) for link in self.links for arc in link.arcs}


class FailureLog:
    """Carries failures out, and notes when each was restored and when it was recovered from."""

    def __init__(self, backend: Backend) -> None:
        self.failures: list[Failure] = []
        self._backend = backend
        self._claims: Claims = {}
        self._moment: int | None = None
        self._unrecovered: list[Failure] = []
        self._unrestored: defaultdict[Link | str, list[Failure]] = defaultdict(list)

    def next_moment(self) -> None:
        self._moment = None

    def ask_for_claims(self) -> int:
        """Asks the controller what it protects, and returns the time at which this moment began. It asks only
        once for failures that are due together, so that they follow each other without a pause."""
        if self._moment is None:
            claims = {(each.channel, each.member): each for each in self._backend.protection()}
            if claims != self._claims:  # Failures share what has not changed, to save memory.
                self._claims = claims
            self._moment = self._backend.now()
        return self._moment

    def carry_out(
        self,
        text: str,
        time: int,
        act: Callable[[], None],
        links: tuple[Link, ...] = (),
        switch: str | None = None,
        silent: bool = False,
    ) -> None:
        moment = self.ask_for_claims()
        follows = any(not each.of_controller for each in self._unrecovered)
        act()
        failure = Failure(
            text, links, switch, silent, self._claims, moment, time, self._backend.now(), follows
        )
        self.failures.append(failure)
        self._unrecovered.append(failure)
        for part in links if switch is None else [switch]:
            self._unrestored[part].append(failure)

    def note_restored(self, part: Link | str) -> None:
        for failure in self._unrestored.pop(part, ()):
            failure.restored = self._backend.now()

    @property
    def awaits_recovery(self) -> bool:
        return bool(self._unrecovered) and self._backend.now() > self._unrecovered[-1].done

    def note_recovered(self) -> None:
        for failure in self._unrecovered:
            failure.recovered = self._backend.now()
        self._unrecovered.clear()
