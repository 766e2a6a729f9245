"""The rows by name. Their modules are imported only when they run."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import cast

from benchmarks.figures import Figure, Options


@dataclass(frozen=True)
class Row:
    name: str
    module: str
    title: str
    lab: bool = True
    extra: bool = False
    """It has no place in the table of targets, and runs only when asked for."""

    @property
    def measure(self) -> Callable[[Options], list[Figure]]:
        module = import_module(f"benchmarks.rows.{self.module}")
        return cast(Callable[[Options], list[Figure]], getattr(module, self.name.replace("-", "_")))


ROWS = {
    row.name: row
    for row in (
        Row("join-direct", "joins", "IGMP report to first packet, direct signalling"),
        Row("join-wire", "joins", "IGMP report to first packet, wire signalling"),
        Row("repair", "repair", "Unprotected ACSP repair"),
        Row("failover", "failover", "Protected failover"),
        Row("start", "start", "Lab start to first packet"),
        Row("delay", "streams", "Delay error per hop"),
        Row("rate", "streams", "Highest loss-free rate"),
        Row("channels", "channels", "A controller with 1,000 channels"),
        Row("acsp", "planning", "One ACSP tree, tables included", lab=False),
        Row("commands", "commands", "Two commands, as whole processes", lab=False),
        Row("trees", "planning", "Tree cost over the proved optimum", lab=False, extra=True),
        Row("growth", "growth", "The simulator and the agents at ten times the size", lab=False, extra=True),
        Row("growth-lab", "growth_lab", "Memory over a lab run ten times as long", extra=True),
        Row("silent", "failover", "A silent failure, with BFD", extra=True),
        Row("kill", "failover", "The controller is killed", extra=True),
        Row("flood", "scenarios", "A reserved stream under a flood", extra=True),
        Row("demo", "scenarios", "The built-in demo", extra=True),
    )
}
