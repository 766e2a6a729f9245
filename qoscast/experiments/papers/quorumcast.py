"""Wang and Hou, figures 7 to 11, and their remark on swapping members."""

from dataclasses import replace
from itertools import product

from qoscast.experiments.claims import CLOSE, RARELY, Claim, Results
from qoscast.experiments.estimates import Estimate
from qoscast.experiments.experiment import Case, Experiment, Figure, Measure, Mode, Panel
from qoscast.experiments.trials import quorumcast

SIZES = [25, 50, 75, 100, 150, 200]
QUORUMS = [(3, 5), (5, 9), (7, 13)]
BOUNDS = [12, 16, 20, 24, 32, 40]
PLOTTED = [(150, (5, 9)), (100, (7, 13)), (200, (7, 13)), (200, (3, 5))]


def _cases(mode: Mode) -> list[Case]:
    compared = mode.pick(PLOTTED, PLOTTED, list(product(SIZES, QUORUMS)))
    counted = [(nodes, (5, 9)) for nodes in SIZES]
    cases = []
    for nodes, (quorum, pool) in dict.fromkeys(compared + counted):
        slow = nodes * quorum > 1000
        runs = mode.pick(2 if slow else 3, 6 if slow else 12, 200)
        rivals = (nodes, (quorum, pool)) in compared
        cases.append(
            Case({"nodes": nodes, "quorum": quorum, "pool": pool, "bounds": BOUNDS, "rivals": rivals}, runs)
        )
    return cases


def _more_messages(results: Results, bound: int, other: int) -> Estimate | None:
    """Compares two bounds in percent, on the same networks, for the paper's quorum of 5."""
    own = results.where(protocol="quorumcast", quorum="5 of 9")
    return replace(own, settings=["nodes"], compared="bound").percent_more("messages", bound, other)


TREES = Experiment(
    "quorumcast",
    "quorumcast",
    "Quorumcast against the optimum, IMP and the best shortest-path tree",
    quorumcast.trees,
    _cases,
    {"nodes": "Switches", "quorum": "Quorum", "bound": "Delay bound (ms)"},
    {
        "feasible": Measure("Runs with a quorum in reach", is_share=True),
        "in_bound": Measure("Trees within the bound", is_share=True),
        "cost": Measure("Tree cost"),
        "messages": Measure("Messages of the paper"),
        "all_messages": Measure("Messages, with those about the pool"),
        "swapped": Measure("Newcomers swapped in", is_share=True),
        "saved_by_swap": Measure("Share of the cost that a newcomer saves"),
    },
    [
        Figure(
            "cost",
            "Figures 7-10",
            [
                [
                    Panel(measure, "bound", {"nodes": n, "quorum": f"{k} of {pool}"})
                    for n, (k, pool) in PLOTTED
                ]
                for measure in ("cost", "in_bound", "feasible")
            ],
        ),
        Figure(
            "messages",
            "Figure 11",
            [
                [
                    Panel(m, "nodes", {"quorum": "5 of 9"}, series="bound")
                    for m in ("messages", "feasible", "swapped")
                ]
            ],
        ),
    ],
    [
        Claim(
            "Quorumcast is dearer than the optimum",
            "close to it",
            lambda r: r.percent_more("cost", "quorumcast", "optimum"),
            at_most=CLOSE,
        ),
        Claim(
            "Quorumcast is cheaper than the best shortest-path tree, where that keeps the bound",
            "cheaper",
            lambda r: r.where(in_bound=1).percent_less("cost", "quorumcast", "best-spt"),
            0,
        ),
        Claim(
            "Quorumcast is cheaper than IMP, 3 of 5 and 40 ms",
            "cheaper",
            lambda r: r.where(quorum="3 of 5", bound=40).percent_less("cost", "quorumcast", "imp"),
            0,
        ),
        Claim("More messages at 24 ms than at 12 ms", "more", lambda r: _more_messages(r, 24, 12), 0),
        Claim(
            "More messages at 24 ms than at 40 ms, with a quorum in reach",
            "more",
            lambda r: _more_messages(r.where(feasible=1), 24, 40),
            0,
        ),
        Claim(
            "A newcomer to the pool is swapped in",
            "very rarely",
            lambda r: r.percent("swapped", "quorumcast"),
            at_most=RARELY,
        ),
    ],
)
