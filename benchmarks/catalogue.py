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
        Row("channels", "channels", "A controller with 1,000 channels"),
    )
}
