"""Each paper's experiments. The full mode has the paper's own settings, and the others have fewer."""

from collections.abc import Sequence

from qoscast.controller.model.errors import unknown_name_error
from qoscast.experiments.experiment import Experiment
from qoscast.experiments.papers import acsp, dcmr, mrdc, quorumcast, source_group

EXPERIMENTS = [
    acsp.TREES,
    acsp.FAILURES,
    dcmr.CALLS,
    quorumcast.TREES,
    source_group.FORESTS,
    mrdc.ROUTES,
    mrdc.JOINS,
]


def named(names: Sequence[str]) -> list[Experiment]:
    """Selects experiments by their own names or their papers'. An empty list selects all."""
    known = dict.fromkeys(["all", *(name for each in EXPERIMENTS for name in (each.paper, each.name))])
    wanted = {name.strip().casefold() for name in names} or {"all"}
    for name in names:
        if name.strip().casefold() not in known:
            raise unknown_name_error("experiment", name, known)
    return [each for each in EXPERIMENTS if wanted & {"all", each.paper, each.name}]
