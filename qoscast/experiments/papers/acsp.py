"""Ural and Zhu, figures 2 to 12, on the paper's dense graphs and on sparse ones of degree 4."""

from qoscast.experiments.claims import CLOSE, NEARLY_ALWAYS, RARELY, Claim, gain, in_each
from qoscast.experiments.experiment import Case, Experiment, Figure, Measure, Mode, Panel
from qoscast.experiments.trials import acsp

GRAPHS = "dense", "sparse"
NODES, USUAL_SIZE, USUAL_SLACK = 200, 20, 3
SIZES = list(range(5, 61, 5))
MEASURES = {
    "success": Measure("Success rate", is_share=True),
    "cost": Measure("Tree cost"),
    "messages": Measure("Messages", logarithmic=True),
    "rounds": Measure("Time (rounds)", logarithmic=True),
}


def _tree_cases(mode: Mode) -> list[Case]:
    sizes = mode.pick([5, 20, 40], [5, 20, 40, 60], SIZES)
    slacks = mode.pick([1, 3, 15], [1, 3, 7, 11, 15], list(range(1, 16)))
    points = sorted({(size, USUAL_SLACK) for size in sizes} | {(USUAL_SIZE, slack) for slack in slacks})
    runs = {"dense": mode.pick(3, 10, 100), "sparse": mode.pick(5, 25, 100)}
    return [Case({"graph": graph, "nodes": NODES, "points": points}, runs[graph]) for graph in GRAPHS]


def _failure_cases(mode: Mode) -> list[Case]:
    sizes = mode.pick([5, 20], [5, 20, 40], SIZES)
    runs = {"dense": mode.pick(2, 6, 100), "sparse": mode.pick(4, 20, 100)}
    arguments = {"nodes": NODES, "sizes": sizes, "slack": USUAL_SLACK}
    return [Case({"graph": graph, **arguments}, runs[graph]) for graph in GRAPHS]


TREES = Experiment(
    "acsp-trees",
    "acsp",
    "DCSP against DKPP, DSPH and the least-delay tree",
    acsp.trees,
    _tree_cases,
    {"graph": "Graph", "members": "Members", "slack": "Slack i (eighths of the least bound)"},
    MEASURES,
    [
        Figure(name, title, [[Panel(m, x, {"graph": graph, **fixed}) for m in MEASURES] for graph in GRAPHS])
        for name, title, x, fixed in [
            ("size", "Figures 2-5: by group size", "members", {"slack": USUAL_SLACK}),
            ("bound", "Figures 6-9: by delay bound", "slack", {"members": USUAL_SIZE}),
        ]
    ],
    in_each(
        "graph",
        GRAPHS,
        [
            Claim("DCSP succeeds", "almost 100%", lambda r: r.percent("success", "dcsp"), NEARLY_ALWAYS),
            Claim(
                "DCSP is cheaper than the least-delay tree, i = 3",
                "20%",
                lambda r: r.where(slack=USUAL_SLACK).percent_less("cost", "dcsp", "spt"),
                gain(20),
            ),
            Claim(
                "DCSP is dearer than DKPP",
                "the same cost",
                lambda r: r.percent_more("cost", "dcsp", "dkpp"),
                at_most=CLOSE,
            ),
            Claim(
                "DKPP's messages over DCSP's",
                "409x to 1734x",
                lambda r: r.ratio("messages", "dkpp", "dcsp"),
                gain(409),
                unit="x",
            ),
            Claim(
                "DKPP's time over DCSP's",
                "56x to 364x",
                lambda r: r.ratio("rounds", "dkpp", "dcsp"),
                gain(56),
                unit="x",
            ),
            Claim(
                "DKPP succeeds, i = 1",
                "may fail",
                lambda r: r.where(slack=1).percent("success", "dkpp"),
                at_most=NEARLY_ALWAYS,
            ),
            Claim(
                "DSPH succeeds, i = 3",
                "near 0%",
                lambda r: r.where(slack=USUAL_SLACK).percent("success", "dsph"),
                at_most=RARELY,
            ),
        ],
    )
    # On dense graphs DSPH builds next to no trees to compare.
    + in_each(
        "graph",
        ["sparse"],
        [
            Claim(
                "DSPH is cheaper than DCSP", "cheaper", lambda r: r.percent_less("cost", "dsph", "dcsp"), 0
            ),
            Claim(
                "DSPH takes longer than DCSP", "longer", lambda r: r.percent_more("rounds", "dsph", "dcsp"), 0
            ),
            Claim(
                "DCSP sends more messages than DSPH",
                "about as many",
                lambda r: r.percent_more("messages", "dcsp", "dsph"),
                at_most=CLOSE,
            ),
        ],
    ),
)


def _rebuilding_needs_more(what: str, measure: str, moment: str, claimed: int) -> Claim:
    return Claim(
        f"Rebuilding needs more {what}, failure while {moment}",
        f"up to {claimed}%",
        lambda r: r.where(moment=moment).largest(
            "members", lambda at: at.percent_more(measure, "dcsp", "acsp")
        ),
        gain(claimed),
    )


FAILURES = Experiment(
    "acsp-failures",
    "acsp",
    "ACSP's repair against rebuilding with DCSP",
    acsp.failures,
    _failure_cases,
    {"graph": "Graph", "moment": "Failure while", "members": "Members"},
    MEASURES | {"messages": Measure("Messages"), "rounds": Measure("Time (rounds)")},
    [
        Figure(
            moment,
            f"Figures 10-12: a relay fails while {moment}",
            [
                [
                    Panel(m, "members", {"graph": graph, "moment": moment})
                    for m in ("cost", "messages", "rounds")
                ]
                for graph in GRAPHS
            ],
        )
        for moment in ("building", "streaming")
    ],
    in_each(
        "graph",
        GRAPHS,
        [
            Claim(
                "A repaired tree is dearer than a rebuilt one",
                "the same cost",
                lambda r: r.percent_more("cost", "acsp", "dcsp"),
                at_most=CLOSE,
            ),
            _rebuilding_needs_more("messages", "messages", "building", 28),
            _rebuilding_needs_more("messages", "messages", "streaming", 70),
            _rebuilding_needs_more("time", "rounds", "streaming", 27),
        ],
    ),
)
