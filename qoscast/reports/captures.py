"""`lab --capture`: which links, into which files, and what became of them."""

import re
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from qoscast.controller.model.errors import InputError, error_context
from qoscast.controller.model.network import Network, SwitchPort
from qoscast.mininet_topos.scenarios.scenario import links_between
from qoscast.output import new_file

if TYPE_CHECKING:
    from qoscast.mininet_topos.lab.emulation import Emulation

MOST_CAPTURES = 32


@dataclass(frozen=True)
class Captured:
    """One link's capture file. The counts are None until the capture has ended properly."""

    link: tuple[str, str]
    file: str
    packets: int | None = None
    over_limit: int | None = None
    missed: int | None = None

    def summary(self) -> str:
        if self.packets is None:
            return "cut short, since the capturing process died"
        parts = [f"{self.packets:,} packets"]
        parts += [f"{self.over_limit:,} more left out once the file was full"] if self.over_limit else []
        parts += [f"{self.missed:,} missed, since the capture fell behind"] if self.missed else []
        return "; ".join(parts)


def choose_ports(network: Network, pairs: Iterable[tuple[str, str]]) -> dict[SwitchPort, Captured]:
    """A link is captured at the first switch named. Parallel links get a file each."""
    chosen: dict[SwitchPort, Captured] = {}
    for a, b in pairs:
        with error_context("--capture"):
            for switch_port in _ports(network, a, b):
                stem = "-".join(re.sub(r"[^A-Za-z0-9_]", "_", name)[:60] for name in (a, b))
                taken = {each.file.casefold() for each in chosen.values()}
                names = (f"{stem}{f'.{n}' if n > 1 else ''}.pcap" for n in range(1, len(taken) + 2))
                chosen.setdefault(
                    switch_port, Captured((a, b), next(n for n in names if n.casefold() not in taken))
                )
                if len(chosen) > MOST_CAPTURES:
                    raise InputError(f"over the limit of {MOST_CAPTURES} links")
    return chosen


def _ports(network: Network, a: str, b: str) -> list[SwitchPort]:
    for name, other in (a, b), (b, a):
        if (host := network.hosts_by_name.get(name)) and host.switch == other:
            return [host.switch_port]
        if host and name not in network.links_of:
            raise InputError(f"no link between {a} and {b}; {name} is linked to {host.switch}")
    return [arc.switch_port for link in links_between(network, a, b) for arc in link.arcs if arc.switch == a]


class Captures:
    """Records the chosen ports into pcap files until `finish` is called."""

    def __init__(
        self, ports: dict[SwitchPort, Captured], emulation: "Emulation", folder: Path, limit: int
    ) -> None:
        from qoscast.mininet_topos.lab.capture import Capture

        self._planned = list(ports.values())
        with error_context("--capture"), ExitStack() as files:
            places = {
                files.enter_context(new_file(folder / each.file)): (
                    emulation.switches[switch_port[0]].pid,
                    emulation.device(switch_port),
                )
                for switch_port, each in ports.items()
            }
            self._capture = Capture(places, limit)

    def finish(self) -> list[Captured]:
        if (counts := self._capture.finish()) is None:
            return self._planned
        return [
            Captured(each.link, each.file, **vars(own))
            for each, own in zip(self._planned, counts, strict=True)
        ]
